"""Warnings of a position that is probably not what it seems."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import CRS, Transformer

from refgrid.core.crs import warn_of_datum_shift
from tests.support.rasters import north_up, write_raster

BESSEL = "+proj=tmerc +lon_0=9 +x_0=3500000 +ellps=bessel"
SINUSOIDAL = "+proj=sinu +R=6371007.181"


def warning(caplog, source, target, lon, lat):
    near = Transformer.from_crs(4326, source, always_xy=True).transform(lon, lat)
    warn_of_datum_shift(CRS(source), CRS(target), near)
    return caplog.text


@pytest.mark.parametrize(
    ("source", "target", "lon", "lat"),
    [
        (25832, 4326, 9, 51),
        (4326, 3035, 9, 51),
        (26918, 4326, -75, 40),
        (4326, 5070, -100, 40),
        (4490, 4326, 110, 30),
        (3411, 4326, 0, 80),
        (2056, 4326, 8, 47),
        (2100, 4326, 23, 38),
        (31467, 31468, 10, 51),
        (SINUSOIDAL, 4326, 9, 51),
        (SINUSOIDAL, 3035, 9, 51),
        ("+proj=geos +h=35785831 +a=6378169 +b=6356583.8", 4326, 9, 51),
        ("+proj=geos +h=35786023 +lon_0=-75 +ellps=GRS80 +sweep=x", 4269, -75, 40),
        ("+proj=lcc +lat_1=25 +lat_0=25 +lon_0=-95 +R=6371229", 5070, -100, 40),
        ("+proj=longlat +a=6378160 +b=6356775", 4326, 9, 51),
        ("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +ellps=WGS84", 4326, 9, 51),
        ("+proj=utm +zone=32 +ellps=GRS80", 4326, 9, 51),
        (BESSEL + " +towgs84=598,74,418", 4326, 9, 51),
        (BESSEL, "+proj=longlat +ellps=bessel", 9, 51),
    ],
)
def test_everyday_crss_raise_no_alarm(caplog, source, target, lon, lat):
    assert warning(caplog, source, target, lon, lat) == ""


@pytest.mark.parametrize(
    ("source", "target", "lon", "lat"),
    [
        (BESSEL, 4326, 9, 51),
        (4326, BESSEL, 9, 51),
        ("+proj=longlat +ellps=krass", 3857, 37, 55),
        (SINUSOIDAL, 2100, 23, 38),
        (4230, 4326, 100, -30),
    ],
)
def test_a_guess_is_named(caplog, source, target, lon, lat):
    assert "ballpark" in warning(caplog, source, target, lon, lat)


@pytest.mark.parametrize(
    ("source", "lon", "lat", "grid"), [(27700, -1, 52, "OSTN15"), (4267, -100, 40, "us_noaa_conus")]
)
def test_a_missing_grid_is_named(caplog, source, lon, lat, grid):
    said = warning(caplog, source, 4326, lon, lat)
    assert grid in said and "pyproj sync" in said


def test_each_command_warns_once(db, cli, tmp_path):
    files = [
        write_raster(tmp_path / f"{n}.tif", np.full((9, 9), n), north_up(35e5, 57e5, 10), BESSEL)
        for n in (1.0, 2.0)
    ]
    db.create_grid("g", (8, 50, 10, 52), 1)
    db.create_grid("own", (3.4e6, 5.6e6, 3.6e6, 5.8e6), 1e5, BESSEL)
    for name in ("g", "own"):
        db.create_layer(name, name)
    db.create_layer("masked", "own")
    mask = write_raster(tmp_path / "mask.tif", np.ones((2, 2)), north_up(8, 53, 1))
    zones = tmp_path / "zones.gpkg"
    gpd.GeoSeries([shapely.box(8.9, 51.3, 9.1, 51.5)], crs=4326).to_file(zones)
    for count, call in (
        (1, ("ingest", *files, "--layer", "g")),
        (1, ("ingest", *files)),
        (0, ("ingest", *files, "--layer", "own")),
        (1, ("ortho", files[0], tmp_path / "o.tif", "--to", "EPSG:32632")),
        (1, ("locate", files[0], "--to", "EPSG:4326")),
        (0, ("locate", files[0])),
        (1, ("ingest", files[0], "--layer", "masked", "--with", f"m={mask}", "--keep", "m == 1")),
        (1, ("export", "own", tmp_path / "e.tif", "--to", "EPSG:32632")),
        (0, ("export", "own", tmp_path / "e.tif")),
        (1, ("zonal", "own", zones, tmp_path / "z.csv")),
        (0, ("zonal", "g", zones, tmp_path / "z.csv")),
    ):
        assert cli(*call).err.count("ballpark") == count, call


def test_a_dem_on_an_unknown_datum(db, cli, tmp_path, blank_image):
    dem = write_raster(tmp_path / "d.tif", np.ones((99, 99)), north_up(3495e3, 5705e3, 100), BESSEL)
    (tmp_path / "opk.csv").write_text("x,y,z,omega,phi,kappa\n500000,5699000,1000,0,0,0")
    options = ("--orientation", tmp_path / "opk.csv", "--sensor", "focal=2000", "--dem", dem)
    for command in ("fit", "ingest"):
        said = cli(command, blank_image(200, 150), *options, "--crs", "EPSG:32632").err
        assert said.count("ballpark") == 1


def test_points_beside_a_placed_image_are_not_passed_over_in_silence(cli, tmp_path, write_points):
    path = write_raster(tmp_path / "a.tif", np.ones((40, 40)), north_up(5e5, 57e5, 10), 32632)
    assert cli("fit", path).err == ""
    image = np.array([(0, 0), (40, 0), (0, 40), (40, 40)])
    points = write_points(image, image * (10, -10) + (500_055, 57e5), "a.tif.points")
    assert f"--gcps {points}" in cli("fit", path).err
    assert "--gcps" not in cli("fit", path, "--gcps", points, "--crs", "EPSG:32632").err


def test_degrees_under_a_projected_crs(cli, tmp_path):
    path = write_raster(tmp_path / "a.tif", np.ones((9, 9)), north_up(10, 51, 0.01), 32632)
    assert "look like degrees" in cli("fit", path).err
    assert cli("fit", path, "--crs", "EPSG:4326").err == ""
