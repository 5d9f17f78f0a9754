"""RPC images, beside GDAL's transformer, and the datum of their heights."""

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from refgrid.georeference import vertical_datum
from refgrid.model.options import PlacementOptions
from refgrid.tools.locate import Locator, fit
from tests.support.rasters import north_up, write_raster
from tests.support.simulated_terrain import CRS, EAST, NORTH, write_points

LON, LAT = Transformer.from_crs(CRS, 4326, always_xy=True).transform(EAST, NORTH)


def simulated_rpc(lon=LON):
    """Every term differs, so that no two can be swapped unnoticed."""
    terms = np.random.default_rng(0).uniform(-0.01, 0.01, (4, 20))
    terms[0, 1], terms[0, 3], terms[2, 2], terms[1, 0], terms[3, 0] = 1, 0.1, -1, 1, 1
    return RPC(
        long_off=lon, long_scale=0.02, lat_off=LAT, lat_scale=0.01, height_off=400,
        height_scale=300, samp_off=150, samp_scale=150, line_off=100, line_scale=100,
        samp_num_coeff=terms[0].tolist(), samp_den_coeff=terms[1].tolist(),
        line_num_coeff=terms[2].tolist(), line_den_coeff=terms[3].tolist(),
    )  # fmt: skip


def write_scene(folder, rpc=None, **profile):
    values = np.ones((200, 300), "uint8")
    return write_raster(
        folder / "scene.tif", values, None, None, rpcs=rpc or simulated_rpc(), **profile
    )


def by_gdal(rpc, lon, lat, z):
    with RPCTransformer(rpc) as transformer:
        row, column = transformer.rowcol(lon, lat, z, op=lambda value: value)
    return np.array([column, row])


def ground_points(rpc, count):
    shares = np.random.default_rng(1).uniform(-0.9, 0.9, (3, count))
    middle = np.array([[rpc.long_off], [rpc.lat_off], [rpc.height_off]])
    return middle + shares * [[rpc.long_scale], [rpc.lat_scale], [rpc.height_scale]]


@pytest.mark.parametrize("sidecar", [None, "RPB", "RPCTXT"])
def test_tags_and_sidecars_agree_with_gdal(tmp_path, land, sidecar):
    profile = {"PROFILE": "BASELINE", sidecar: "YES"} if sidecar else {}
    locator = Locator(write_scene(tmp_path, **profile), PlacementOptions(dem=land.path))
    points = ground_points(simulated_rpc(), 200)
    np.testing.assert_allclose(
        locator.to_image(*points), by_gdal(simulated_rpc(), *points), atol=1e-6
    )

    pixels = np.random.default_rng(2).uniform(0, 200, (2, 200))
    lon, lat, z = locator.to_ground(*pixels)
    np.testing.assert_allclose(by_gdal(simulated_rpc(), lon, lat, z), pixels, atol=1e-5)
    x, y = Transformer.from_crs(4326, CRS, always_xy=True).transform(lon, lat)
    np.testing.assert_allclose(z, land(x, y), atol=0.01)


def test_quickbird_agrees_with_gdal_over_its_dem(tmp_path, data):
    with rasterio.open(data / "rpc" / "qb2_basic1b.tif") as file:
        rpc, values = file.rpcs, file.read()
    with rasterio.open(data / "frame" / "dem.tif") as file:
        crs = rasterio.CRS.from_dict(proj="tmerc", lon_0=25, datum="WGS84")
        dem = write_raster(tmp_path / "dem.tif", file.read(), file.transform, crs)
    scene = write_raster(tmp_path / "scene.tif", values, None, None, rpcs=rpc)
    locator = Locator(scene, PlacementOptions(dem=dem))
    pixels = np.random.default_rng(0).uniform(0, 1, (2, 300)) * [[850], [1450]]
    lon, lat, z = locator.to_ground(*pixels)
    with RPCTransformer(rpc, RPC_DEM=str(dem)) as transformer:
        row, column = transformer.rowcol(lon, lat, op=lambda value: value)
    assert np.abs(pixels - (column, row)).max() < 0.001
    assert np.abs(locator.to_image(lon, lat, z) - by_gdal(rpc, lon, lat, z)).max() < 1e-6


def test_quickbird_is_refined_by_its_points(data):
    scene = data / "rpc" / "qb2_basic1b.tif"
    for points, shift in ((None, (-3.5, -2.6)), (data / "rpc" / "gcps.geojson", (-3.0, -2.1))):
        report = fit(scene, PlacementOptions(dem=data / "frame" / "dem.tif", gcps=points))
        assert (report["model"], report["rejected"]) == ("rpc", [])
        assert max(point["check_pixels"] for point in report["points"]) < 0.2
        found = [report["correction"][axis][2] for axis in ("column", "row")]
        assert found == pytest.approx(shift, abs=0.05)


@pytest.mark.parametrize(
    ("count", "drift", "turn", "form"),
    [(1, 0, 0, "shift"), (8, 0, 0, "shift"), (8, 0.02, 0, "drift"), (12, 0.02, 0.02, "affine")],
)
def test_the_correction_is_as_rich_as_the_points_show(tmp_path, land, count, drift, turn, form):
    def truly(*points):
        column, row = by_gdal(simulated_rpc(), *points)
        return np.array([column + 4 + drift * row, row - 3 + turn * column])

    ground = ground_points(simulated_rpc(), count)
    image = truly(*ground) + np.random.default_rng(3).normal(0, 0.02, (2, count))
    if count > 1:
        image[0, 2] += 9
    points = write_points(tmp_path, np.vstack((image, ground)).T, "column,row,lon,lat,z")
    options = PlacementOptions(dem=land.path, gcps=points)
    report = fit(write_scene(tmp_path), options)
    assert form in report["reason"]
    assert report["rejected"] == ([3] if count > 1 else [])
    checks = ground_points(simulated_rpc(), 50)
    found = Locator(tmp_path / "scene.tif", options).to_image(*checks)
    np.testing.assert_allclose(found, truly(*checks), atol=0.1)


def test_without_a_dem_it_takes_its_mean_height_and_warns(tmp_path, cli):
    outcome = cli("locate", write_scene(tmp_path), stdin="10 20\n")
    lon, lat, z = map(float, outcome.out.split())
    assert z == 400
    assert by_gdal(simulated_rpc(), lon, lat, z) == pytest.approx((10, 20), abs=1e-5)
    assert "mean height of 400 m" in outcome.err
    assert not cli("locate", tmp_path / "scene.tif", "--height", 10, stdin="10 20\n").err


def test_across_the_antimeridian(tmp_path):
    locator = Locator(write_scene(tmp_path, simulated_rpc(179.999)), PlacementOptions(height=0))
    lon, lat, _ = locator.to_ground(290, 50)
    assert lon > 180
    assert locator.to_image(lon - 360, lat) == pytest.approx((290, 50))


def height_in_the_middle(cli, folder, crs, *more):
    dem = write_raster(folder / "dem.tif", np.full((9, 9), 300.0), north_up(14.9, 45.2, 0.02), crs)
    outcome = cli("locate", write_scene(folder), "--dem", dem, *more, stdin="150 100\n")
    return float(outcome.out.split()[2]), outcome.err


@pytest.fixture
def geoid_grid(tmp_path, monkeypatch):
    """A grid of 45 m under the name of EGM96's, where PROJ looks for a user's own."""
    monkeypatch.setattr(vertical_datum.pyproj.datadir, "get_user_data_dir", lambda: str(tmp_path))
    values = np.full((20, 20), 45, "float32")
    return write_raster(tmp_path / "us_nga_egm96_15.tif", values, north_up(10, 50, 0.5))


def test_geoid_heights_are_converted_where_proj_has_the_grid(tmp_path, cli, geoid_grid):
    assert height_in_the_middle(cli, tmp_path, "EPSG:4326+5773") == (pytest.approx(345), "")
    for geoid, height in ((geoid_grid, 345), (-20, 280), (0, 300)):
        found = height_in_the_middle(cli, tmp_path, "EPSG:4326", "--geoid", geoid)
        assert found == (pytest.approx(height), "")
    assert height_in_the_middle(cli, tmp_path, "EPSG:4979") == (pytest.approx(300), "")


@pytest.mark.parametrize("crs", ["EPSG:4326+5703", "EPSG:4326"])
def test_geoid_heights_with_no_grid_warn_of_the_likely_shift(tmp_path, cli, geoid_grid, crs):
    height, notes = height_in_the_middle(cli, tmp_path, crs)
    assert height == pytest.approx(300)
    assert "--geoid 45.0" in notes
    # 45 m of a height scale of 300 m, times 0.1, times 150 pixels, and the small terms.
    assert float(notes.partition(" pixels)")[0].rpartition("(")[2]) == pytest.approx(2.25, abs=0.7)
