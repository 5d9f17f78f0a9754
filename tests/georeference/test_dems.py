"""DEMs as they come, hidden ground, and the corners that ingest takes."""

import pickle

import numpy as np
import pytest
import rasterio
from pyproj import CRS as Crs
from pyproj import Transformer

from refgrid.core.arrays import Window
from refgrid.model.options import PlacementOptions
from refgrid.place.placement import Target
from refgrid.place.terrain import rays
from refgrid.read.dem import DemFile
from refgrid.tools.locate import Locator, placed_image
from tests.support.rasters import north_up, write_raster
from tests.support.simulated_terrain import (
    CRS,
    EAST,
    NORTH,
    Land,
    Photo,
    flags,
    hills,
    pixel_error,
    wall,
)

SAME = Target(lambda x, y: (x, y))
WHOLE = Window(0, 0, 600, 400)


def place(folder, photo, dem, **more):
    options = PlacementOptions(dem=dem, **photo.files(folder), **more)
    with placed_image(photo.write(folder), options) as (_, placement):
        return placement


def ingest(cli, folder, photo, land, values, cell):
    half = land.x[-1] - EAST + 20
    bounds = (EAST - half, NORTH - half, EAST + half, NORTH + half)
    cli("grid", "create", "g", "--bounds", *np.round(bounds, -1), "--cell", cell, "--crs", CRS)
    cli("layer", "create", "v", "--grid", "g")
    options = flags(photo.files(folder) | {"dem": land.path})
    return cli("ingest", photo.write(folder, values), "--layer", "v", *options)


def cells(sql):
    centre = "ST_X(ST_Centroid(geom)), ST_Y(ST_Centroid(geom))"
    return np.array(sql(f"SELECT {centre}, mean, weight, coverage FROM refgrid.v_mean")).T


@pytest.mark.parametrize(
    ("tilt", "brown", "tolerance"),
    [(0, 0, 0.1), (45, 0, 0.1), (20, -0.25, 0.1), (20, -0.25, 0.002)],
)
def test_corners_keep_the_tolerance_whichever_window_asks(tmp_path, land, tilt, brown, tolerance):
    photo = Photo.tilted(tilt, brown=(brown, 0, 0, 0, 0))
    placement = pickle.loads(pickle.dumps(place(tmp_path, photo, land.path)))
    degrees = Transformer.from_crs(CRS, 4326, always_xy=True)
    target = Target(degrees.transform, 360)
    corners = placement.corners(WHOLE, photo.size, target, tolerance)
    x, y = degrees.transform(corners.x, corners.y, direction="INVERSE")
    row, column = np.indices(x.shape)
    assert np.abs(np.subtract(photo.project(x, y, land(x, y)), (column, row))).max() < tolerance
    assert corners.placed is None or corners.placed.all()

    part = placement.corners(Window(45, 70, 101, 90), photo.size, target, tolerance)
    np.testing.assert_allclose(part.x, corners.x[70:161, 45:147], rtol=0, atol=1e-11)
    np.testing.assert_allclose(part.y, corners.y[70:161, 45:147], rtol=0, atol=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_rays_meet_the_first_surface_of_jagged_ground(tmp_path, seed):
    random = np.random.default_rng(seed)
    land = Land(tmp_path / "dem.tif", lambda x, y: 400 + 60 * random.random(x.shape), 20, 200)
    photo = Photo.tilted(30 + 20 * seed, distance=900, kappa=70 * seed)
    placement = place(tmp_path, photo, land.path)
    column, row = random.integers(0, 400, (2, 500))
    x, y, z = placement.to_surface(column, row)
    met = np.isfinite(land(x, y))
    assert met.mean() > 0.5
    np.testing.assert_allclose(z[met], land(x, y)[met], atol=2e-3)
    assert photo.sees(land, x[met], y[met]).all()
    corners = placement.corners(WHOLE, photo.size, SAME, 0.1)
    np.testing.assert_allclose(corners.x[row, column], x, rtol=0, atol=1e-3)

    x, y = np.add((EAST, NORTH), random.uniform(-150, 150, (500, 2))).T
    seen, truly = np.isfinite(placement.to_image(x, y)[0]), photo.sees(land, x, y)
    assert not truly.all()
    # Stepping along a ray can miss the very tip of a peak.
    assert not (seen & ~truly).any()
    assert (seen != truly).mean() < 0.02


def test_ground_behind_a_wall_gets_no_value_and_no_second_wall(tmp_path, cli, sql):
    land = Land(tmp_path / "dem.tif", wall, cell=2, count=600)
    photo = Photo.tilted(45, distance=700, kappa=10)
    foot, crest = (NORTH - 11, 400), (NORTH + 9, 440)

    def row_of(y, z):
        return np.interp(np.arange(600) + 0.5, *photo.project(land.x, y, z))

    rows = np.arange(400)[:, None] + 0.5
    values = ((rows < row_of(*foot)) & (rows > row_of(*crest))).astype("uint8")
    assert "left out" in ingest(cli, tmp_path, photo, land, values, 2).err

    x, y, mean, weight, coverage = cells(sql)
    back, up = NORTH - photo.centre[1], photo.centre[2] - 400
    shadow_end = NORTH - back + (back + 9) * up / (up - 40)
    assert not ((y > NORTH + 11) & (y < shadow_end - 1)).any()
    assert (mean[(y > NORTH + 11) | (y < NORTH - 14)] == 0).all()
    assert (mean[abs(y - NORTH) < 7] == 1).all()
    assert weight.sum() == pytest.approx(600 * 399, abs=300)
    open_ground = (abs(x - EAST) < 100) & (y > shadow_end + 4) & (y < shadow_end + 44)
    assert open_ground.sum() == 100 * 20
    np.testing.assert_allclose(coverage[open_ground], 1, atol=1e-6)


@pytest.mark.parametrize(
    ("fill", "declared"), [(np.nan, None), (0, 0), (-9999, None), (-32768, None)]
)
def test_pixels_over_holes_or_off_the_dem_are_left_out_and_counted(
    tmp_path, cli, sql, fill, declared
):
    def in_hole(x, y, margin=0):
        return np.maximum(abs(x - EAST - 100), abs(y - NORTH)) < 150 + margin

    def holed(x, y):
        return np.where(in_hole(x, y), fill, hills(x, y))

    land = Land(tmp_path / "dem.tif", holed, cell=10, count=120, nodata=declared)
    photo = Photo.tilted(25, size=(300, 200), focal=450)
    columns = np.tile(np.arange(300, dtype="f4") + 0.5, (200, 1))
    notes = ingest(cli, tmp_path, photo, land, columns, 20).err
    x, y, mean, weight, coverage = cells(sql)
    assert not in_hole(x, y, -10).any()
    assert np.abs([x - EAST, y - NORTH]).max() < 600
    assert f"{60_000 - round(weight.sum()):,} of its valid pixels" in notes
    # Nothing has fallen through a hole, or past the edge, to land somewhere else.
    whole = coverage > 0.999
    assert whole.sum() > 2000
    assert np.abs(mean - photo.project(x, y, hills(x, y))[0])[whole].max() < 0.3
    assert np.abs(mean - photo.project(x, y, hills(x, y))[0]).max() < 3


@pytest.mark.parametrize(
    ("crs", "cell", "metres"),
    [("EPSG:4326", 2e-4, 1), ("EPSG:3035", 15, 1), ("EPSG:32632+6360", 15, 1200 / 3937)],
)
def test_a_dem_in_another_crs_or_unit(tmp_path, land, crs, cell, metres):
    there = Transformer.from_crs(CRS, Crs(crs).to_2d(), always_xy=True)
    x, y = there.transform(EAST, NORTH)
    transform = north_up(x - 200 * cell, y + 200 * cell, cell)
    centres = transform * np.meshgrid(*[np.arange(0.5, 400)] * 2)
    heights = hills(*there.transform(*centres, direction="INVERSE")) / metres
    dem = write_raster(tmp_path / "other.tif", heights, transform, crs)
    photo = Photo.tilted(35)
    options = PlacementOptions(dem=dem, crs=CRS, **photo.files(tmp_path))
    assert pixel_error(Locator(photo.write(tmp_path), options), photo, land) < 0.05


def test_a_packed_dem_that_is_upside_down(tmp_path, land):
    transform = land.transform * rasterio.Affine(1, 0, 0, 0, -1, len(land.y))
    packed = np.rint((land.z[::-1] - 100) * 50).astype("int16")
    dem = write_raster(tmp_path / "packed.tif", packed, transform, CRS)
    with rasterio.open(dem, "r+") as file:
        file.scales, file.offsets = [0.02], [100]
    photo = Photo.tilted(35)
    options = PlacementOptions(dem=dem, **photo.files(tmp_path))
    assert pixel_error(Locator(photo.write(tmp_path), options), photo, land) < 0.01


@pytest.mark.parametrize(("west", "columns"), [(-180, 3600), (0, 3600), (175, 100), (-185, 100)])
def test_a_photo_across_the_antimeridian(tmp_path, west, columns):
    def ramp(lon):
        return 500 + 3000 * np.sin(np.radians(lon - 180) * 20)

    heights = np.tile(ramp(west + (np.arange(columns) + 0.5) / 10), (20, 1))
    dem = write_raster(tmp_path / "dem.tif", heights, north_up(west, 1, 0.1))
    photo = Photo((833_978.0, 0.0, 40_000.0))
    placement = place(tmp_path, photo, dem, crs="EPSG:32660")
    x, y, z = placement.to_surface(np.linspace(0, 600, 50), np.full(50, 200.0))
    lon, _ = Transformer.from_crs(32660, 4326, always_xy=True).transform(x, y)
    assert lon[0] > 0 > lon[-1]
    np.testing.assert_allclose(z, ramp(lon), atol=0.1)


def test_only_the_dem_under_the_photo_is_read(tmp_path, land, monkeypatch):
    (tmp_path / "huge.vrt").write_text(f"""
        <VRTDataset rasterXSize="40320" rasterYSize="40320"><SRS>{CRS}</SRS>
        <GeoTransform>{EAST - 504_000}, 25, 0, {NORTH + 504_000}, 0, -25</GeoTransform>
        <VRTRasterBand dataType="Float32" band="1"><NoDataValue>nan</NoDataValue><SimpleSource>
        <SourceFilename>{land.path}</SourceFilename>
        <SrcRect xOff="0" yOff="0" xSize="320" ySize="320"/>
        <DstRect xOff="20000" yOff="20000" xSize="320" ySize="320"/>
        </SimpleSource></VRTRasterBand></VRTDataset>""")
    sizes, read = [], DemFile.read

    def watched(dem, window, shrink=1):
        sizes.append(window.width * window.height)
        return read(dem, window, shrink)

    monkeypatch.setattr(DemFile, "read", watched)
    photo = Photo.tilted(10)
    options = PlacementOptions(dem=tmp_path / "huge.vrt", **photo.files(tmp_path))
    assert pixel_error(Locator(photo.write(tmp_path), options), photo, land) < 1e-3
    assert 0 < max(sizes) < 200**2


def test_a_dem_past_the_limit_is_read_coarser(tmp_path, land, monkeypatch, caplog):
    monkeypatch.setattr(rays, "_PREVIEW_CELLS", 500)
    photo = Photo.tilted(30)
    options = PlacementOptions(dem=land.path, **photo.files(tmp_path))
    assert pixel_error(Locator(photo.write(tmp_path), options), photo, land) < 1e-3
    monkeypatch.setattr(rays, "MAX_CELLS", 2000)
    assert pixel_error(Locator(tmp_path / "photo.tif", options), photo, land) < 1
    assert "3 times coarser" in caplog.text


def test_a_camera_in_a_valley_sees_slopes_above_it_and_sky(tmp_path, land):
    photo = Photo((EAST - 800, NORTH, float(land(EAST - 800, NORTH)) + 30), (90, -90, 0), focal=400)
    placement = place(tmp_path, photo, land.path)
    x, y, z = placement.to_surface(np.full(401, 300.0), np.arange(401.0))
    assert np.isnan(z[:100]).all()
    assert np.isfinite(z[200:]).all()
    assert np.nanmax(z) > photo.centre[2] + 50
    np.testing.assert_allclose(z, land(x, y), atol=1e-3)


def test_positions_outside_the_image_are_located_too(tmp_path, land):
    photo = Photo.tilted(10)
    placement = place(tmp_path, photo, land.path)
    column, row = np.array([[-300.0, 10, 900, 1e9], [-150, 10, 500, 0]])
    x, y, z = placement.to_surface(column, row)
    assert np.isnan(x[3])
    np.testing.assert_allclose(z[:3], land(x[:3], y[:3]), atol=1e-3)
    np.testing.assert_allclose(placement.to_image(x[:3], y[:3]), (column[:3], row[:3]), atol=1e-3)


def test_dems_that_cannot_serve(tmp_path, cli, land):
    photo = Photo.tilted(10)
    call = ("fit", photo.write(tmp_path), *flags(photo.files(tmp_path)), "--dem")
    away = write_raster(tmp_path / "away.tif", land.z, north_up(0, 0, 25), CRS)
    empty = write_raster(tmp_path / "empty.tif", land.z * np.nan, land.transform, CRS)
    no_crs = write_raster(tmp_path / "no_crs.tif", land.z, land.transform, None)
    degrees = write_raster(tmp_path / "degrees.tif", land.z, north_up(14, 46, 0.01))
    (tmp_path / "short.tif").write_bytes(land.path.read_bytes()[:100_000])
    for dem, words in [
        (away, "no ground"),
        (empty, "no ground"),
        (no_crs, "--crs"),
        (degrees, "--crs"),
        (tmp_path / "photo.tif", "no geotransform"),
        (tmp_path / "short.tif", "truncated"),
        (tmp_path / "absent.tif", "no such file"),
    ]:
        assert words in cli(*call, dem, code=1).err
    cli(*call, no_crs, "--crs", CRS)
    cli(*call, no_crs, "--crs", "local")
