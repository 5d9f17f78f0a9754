"""Calls that were right before tags, names and GRIB variables were read still are."""

import numpy as np
import pytest
import rasterio

from tests.support.grib_files import message, write
from tests.support.netcdf_files import axes, write_netcdf
from tests.support.rasters import north_up, write_raster
from tests.support.simulated_products import read
from tests.support.totals import count_and_mean, world_layer


@pytest.fixture
def tagged(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.int16([[1000, 3000]]), north_up(10, 52, 1))
    with rasterio.open(path, "r+") as file:
        file.update_tags(1, scale_factor=0.0001, add_offset=1)
    return path


@pytest.mark.parametrize(
    "formula", ["b1 * 0.0001 + 1", "1 + 1e-4 * b1", "(b1 + 10000) / 10000", "1"]
)
def test_a_scale_in_a_tag_applies_once(tagged, formula):
    assert read(tagged, formula)[0] == pytest.approx([1.1, 1.3])


def test_a_test_beside_a_scale_by_hand_is_of_stored_numbers(tagged):
    found = read(tagged, "b1 * 0.0001", keep="b1 == 3000")[0]
    assert found == pytest.approx([np.nan, 0.3], nan_ok=True)


def test_another_expression_over_it_is_told_of(tagged, caplog):
    assert read(tagged, "b1 * 2")[0] == pytest.approx([2.2, 2.6])
    assert "--scale 1" in caplog.text
    assert read(tagged, "b1 * 2", scale=1)[0] == pytest.approx([2000, 6000])


def test_a_layer_named_for_another_band_takes_the_first_with_a_warning(db, cli, tmp_path):
    path = write_raster(tmp_path / "a.tif", np.int16([[[50]], [[10]]]), north_up(10, 52, 1))
    with rasterio.open(path, "r+") as file:
        file.descriptions = "nir", "red"
    world_layer(db, "red"), world_layer(db, "nir")
    assert "--layer red=red" in cli("ingest", path, "--layer", "red").err
    assert count_and_mean(db, "red") == pytest.approx((1, 50))
    assert not cli("ingest", path, "--layer", "nir").err


@pytest.mark.parametrize("offset, mean", [(None, 11.85), (273.15, 285)])
def test_a_grib_file_with_no_variable_named_keeps_gdals_units(db, tmp_path, offset, mean):
    path = write(tmp_path / "a.grib2", message(280, step=24), message(290, step=72))
    world_layer(db)
    db.ingest(path, "v", offset=offset).raise_for_failures()
    assert count_and_mean(db) == pytest.approx((24, mean))


def test_those_units_are_not_averaged_with_kelvin(db, tmp_path):
    path = write(tmp_path / "a.grib2", message(280, step=24), message(290, step=72))
    kelvin = {"t2m": ("lat lon", np.full((2, 2), 280.0), {"units": "K"})}
    other = write_netcdf(tmp_path / "b.nc", axes([10.5, 11.5], [51.5, 50.5]) | kelvin)
    world_layer(db)
    (failure,) = db.ingest([other, path], "v").failures
    assert "'degC'" in failure.error
    assert count_and_mean(db) == pytest.approx((4, 280))
