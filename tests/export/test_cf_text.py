import json
import re
import shutil
import subprocess

import pytest
import xarray

from refgrid.export.formats.cf_text import cf_units

NAMES = {0: "Forêt dense", 1: "Łąka", 2: "Лес", 3: "Straße <5 m", 4: "Laka", 5: "水"}


@pytest.fixture
def exported(db, sql, put, tmp_path):
    put("cover", [range(7)], categorical=True)
    for name, units in (("_heat", "º C"), ("level", "número")):
        put(name, [range(7)], time="2024-05-01", period="month")
        sql("UPDATE refgrid.layer SET units = %s WHERE name = %s", units, name)
    for number, name in NAMES.items():
        sql("INSERT INTO refgrid.legend VALUES ('cover', %s, %s)", number, name)
    return db.export(["cover", "_heat", "level"], tmp_path / "out.nc").path


def test_names_and_units_take_cf_forms_and_the_true_ones_are_kept(exported):
    dataset = xarray.load_dataset(exported)
    assert all(re.fullmatch(r"[A-Za-z]\w*", name) for name in dataset.variables)
    assert dataset["cover"].flag_meanings == (
        "Foret_dense Laka_1 class_2 Strasse_lt_5_m Laka_4 class_5 class_6"
    )
    assert json.loads(dataset["cover"].class_names) == {str(n): name for n, name in NAMES.items()}
    assert (dataset["layer_heat"].units, dataset["layer_heat"].original_units) == ("degC", "º C")
    assert "units" not in dataset["level"].attrs and dataset["level"].original_units == "número"


@pytest.mark.skipif(not shutil.which("compliance-checker"), reason="needs compliance-checker")
def test_the_cf_checker_passes_it(exported):
    command = ["compliance-checker", "--test", "cf:1.9", "--criteria", "strict", exported]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_units_that_udunits_knows_stay_as_they_are():
    known = "K|°C|degrees_Celsius|m s**-1|kg m-2 s-1|W/(m^2 sr µm)|mg m^-3|1e-3|%|mm/day|mol/m²"
    assert [cf_units(units) for units in known.split("|")] == known.split("|")
    respelled = {"m s⁻¹": "m s-1", "deg C": "degC", "unitless": "1", "t/ha": "t/hectare"}
    assert {units: cf_units(units) for units in respelled} == respelled
    assert {cf_units(units) for units in ("DN", "NDVI", "psu", "mm/día", "dB")} == {None}
