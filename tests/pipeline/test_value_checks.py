"""Values that an ingest must take rightly, or else speak up about."""

import re

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from tests.support.netcdf_files import axes, write_netcdf
from tests.support.rasters import north_up, write_raster

CELL = axes([10.25, 10.75], [51.75, 51.25])


@pytest.fixture
def mean(db, sql):
    """Layers v and c on a small grid, and the mean of v."""
    db.create_grid("g", (10, 50, 12, 52), 1)
    db.create_layer("v", "g")
    db.create_layer("c", "g", categorical=True)
    return lambda: sql("SELECT sum(sum_vw) / sum(sum_w) FROM refgrid.v_cells")[0][0]


def raster(path, values, **profile):
    return write_raster(path, values, north_up(10, 52, 1 / np.shape(values)[-1]), **profile)


@pytest.mark.parametrize(
    ("name", "units", "values", "said"),
    [
        ("ctt", "K", [-14890, -14890], "impossible for their unit"),
        ("lst", "kelvin", [14000, 15000], "impossible for their unit"),
        ("cover", "percent", [20, 250], "impossible for their unit"),
        ("red", "reflectance", [300, 4000], "impossible for their unit"),
        ("NDVI", "1", [3e7, 4e7], "impossible for their unit"),
        ("rain", "mm", [-9999, 3], "--nodata -9999"),
        ("rain", "mm", [-99.9, 3], "--nodata -99.9 "),
        ("rain", "mm", [0, 1e20], "--nodata 1e+20 "),
        ("depth", "m", [-999, -800], ""),
        ("dir", "degree", [10, 350], '"Wind and other directions"'),
        ("wind_dir", "", [10, 20], '"Wind and other directions"'),
        ("x", "Degree true", [10, 350], '"Wind and other directions"'),
        ("s0", "dB", [0, -20], '"Decibels"'),
        ("anomaly", "K", [-12, 9], ""),
        ("count", "1", [0, 5000], ""),
        ("zenith", "degree", [10, 170], ""),
        ("direct_flux", "", [10, 350], ""),
        ("t", "degree_Celsius", [-80, 250], ""),
    ],
)
def test_what_is_said_of_values(cli, mean, tmp_path, name, units, values, said):
    variable = ("lat lon", np.float32([values] * 2), {"units": units})
    err = cli(
        "ingest", write_netcdf(tmp_path / "a.nc", CELL | {name: variable}), "--layer", "v"
    ).err
    assert said in err and err.count("\n") == bool(said)


@pytest.mark.parametrize(
    ("values", "said"),
    [([3, 40, 17, 255], True), ([3, 40, 200, 255], False), ([0, 0, 255, 255], False)],
    ids=["fill", "bright", "mask"],
)
def test_a_types_highest_value_is_a_fill_where_it_stands_apart(cli, mean, tmp_path, values, said):
    err = cli("ingest", raster(tmp_path / "a.tif", np.uint8([values])), "--layer", "v").err
    assert ("--nodata 255" in err) == said


@pytest.mark.parametrize(
    ("stored", "said"), [([0.2, 0.8], True), ([2000.5, 8000], False), ([0, 3], False)]
)
def test_a_scale_left_on_scaled_values(cli, mean, tmp_path, stored, said):
    variable = ("lat lon", np.float32([stored] * 2), {"scale_factor": 1e-4})
    path = write_netcdf(tmp_path / "a.nc", CELL | {"x": variable})
    assert ("--scale 1 --offset 0" in cli("ingest", path, "--layer", "v").err) == said
    cli("ingest", path, "--layer", "v", "--scale", 1, "--offset", 0, "--replace")
    assert mean() == pytest.approx(np.mean(stored))


@pytest.mark.parametrize("name", ["MOD13A2.A2021225.h11v06.061.tif", "tile.tif"])
def test_a_mosaic_of_modis_tiles_is_divided_or_spoken_of(cli, mean, tmp_path, name):
    tile = raster(tmp_path / name, np.int16([[2000, 6000]] * 2))
    with rasterio.open(tile, "r+") as file:
        file.scales = [10000]
    rasterio.shutil.copy(tile, tmp_path / "mosaic.vrt", driver="VRT")
    said = cli("ingest", tmp_path / "mosaic.vrt", "--layer", "v").err
    assert ("--scale 0.0001 --replace" in said) == (name == "tile.tif")
    if name == "tile.tif":
        cli("ingest", tmp_path / "mosaic.vrt", "--layer", "v", "--scale", 0.0001, "--replace")
    assert mean() == pytest.approx(0.4)


def test_the_first_empty_steps_are_named(cli, mean, tmp_path):
    values = np.full((40, 2, 2), np.nan)
    values[30:] = -5000
    time = ("time", np.arange(40.0), {"units": "days since 2024-06-01"})
    path = write_netcdf(
        tmp_path / "a.nc", CELL | {"time": time, "t": ("time lat lon", values, {"units": "K"})}
    )
    err = cli("ingest", path, "--layer", "v").err
    assert "step 2024-06-01T00:00:00 is empty" in err and "adds nothing" not in err
    assert err.count("is empty") == 4 and err.count("impossible") == 1


def test_a_band_that_an_expression_uses_is_no_alpha(cli, db, mean, tmp_path):
    path = raster(tmp_path / "a.tif", np.uint8([[[20, 100]] * 2] * 3 + [[[0, 200]] * 2]))
    with rasterio.open(path) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
    db.create_layer("red", "g")
    cli("ingest", path, "--layer", "v=(b4-b1)/(b4+b1)", "--layer", "red=1")
    assert mean() == pytest.approx(-1 / 3)
    assert {scene.layer: scene.pixels for scene in db.scenes()} == {"v": 4, "red": 2}


@pytest.mark.parametrize(("nodata", "value", "count"), [(0, 200, 3), (255, 60, 1)])
def test_the_remedy_for_a_noisy_collar_works(cli, mean, tmp_path, nodata, value, count):
    row, column = np.mgrid[:64, :64]
    values = np.uint8([np.where(row + column / 2 > 30, value, nodata)] * count)
    path = raster(tmp_path / "a.tif", values, nodata=nodata, compress="jpeg")
    keep = re.search(r"lossy.*--keep '(.+)'", cli("ingest", path, "--layer", "v").err)[1]
    assert abs(mean() - value) > 3
    assert cli("ingest", path, "--layer", "v", "--keep", keep, "--replace").err == ""
    assert mean() == pytest.approx(value, abs=0.5)


@pytest.mark.parametrize("dtype", ["complex64", "complex_int16"])
def test_complex_numbers(cli, mean, tmp_path, dtype):
    path = raster(tmp_path / "a.tif", np.complex64([[3 + 4j, 0]] * 2), dtype=dtype, nodata=0)
    for text, value in {
        "abs(b1)": 5,
        "real(b1*b1)": -7,
        "imag(b1)": 4,
        "tan(arg(b1))": 4 / 3,
    }.items():
        cli("ingest", path, "--layer", f"v={text}", "--replace")
        assert mean() == pytest.approx(value)
    for text in ("1", "b1 * 2", "b1 > 2", "floor(b1)", "b1 & 1"):
        assert "abs(b1)" in cli("ingest", path, "--layer", f"v={text}", code=1).err


@pytest.mark.parametrize(
    ("name", "hinted"),
    [
        ("categorical/clc2018_v2020_20u1.tif", True),
        ("categorical/nlcd2011.tif", True),
        ("optical/mosaic_cog1.tif", False),
        ("matching/landsat8_byte.tif", False),
    ],
)
def test_real_classes_get_a_hint(db, cli, data, name, hinted):
    db.create_grid("world", (-180, -90, 180, 90), 1)
    db.create_layer("v", "world")
    assert ("--categorical" in cli("ingest", data / name, "--layer", "v").err) == hinted


def test_smooth_or_scattered_integers_get_no_hint(cli, mean, tmp_path):
    row, column = np.mgrid[:200, :200]
    random = np.random.default_rng(1)
    patches = np.kron(random.choice([111, 211, 312, 523], (20, 20)), np.ones((10, 10)))
    rasters = {
        "plain": 8 + 6 * np.sin(row / 30) * np.cos(column / 20),
        "slope": row // 5 + column // 7,
        "counts": random.poisson(0.2, (200, 200)),
        "classes": patches,
    }
    for name, values in rasters.items():
        path = raster(tmp_path / f"{name}.tif", values.astype("int16"))
        assert ("--categorical" in cli("ingest", path, "--layer", "v").err) == (name == "classes")
    assert cli("ingest", path, "--layer", "c").err == ""


@pytest.mark.parametrize(
    ("name", "values", "said"),
    [
        ("aspect.tif", [10, 350], "Wind and other directions"),
        ("aspect_ratio.tif", [1, 2], ""),
        ("Sigma0_VV_db.tif", [-20, -3], "Decibels"),
        ("soil_db.tif", [3, 20], ""),
    ],
)
def test_what_a_rasters_name_says_of_its_values(cli, mean, tmp_path, name, values, said):
    path = write_raster(tmp_path / name, np.float32([values]), north_up(10, 52, 0.5))
    err = cli("ingest", path, "--layer", "v").err
    assert said in err if said else not err
