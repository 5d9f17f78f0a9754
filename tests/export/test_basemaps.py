import zipfile

import numpy as np
import pytest
import rasterio
import xarray
from rasterio.warp import Resampling, reproject

from refgrid import Grid
from refgrid.export.maps.basemap import read_basemap
from tests.support.rasters import north_up, write_raster

MAP = Grid.from_bounds("map", (-40, 0, 40, 20), 1)


def test_it_is_drawn_where_gdal_puts_it_whether_zipped_or_not(tmp_path):
    row, column = np.mgrid[:500, :3500]
    waves = np.uint8([128 + 100 * np.sin(row / 40), 128 + 100 * np.cos(column / 90), row // 2])
    path = write_raster(tmp_path / "a.tif", waves, north_up(-1e6, 1.5e6, 1000), "EPSG:3857")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, "a.tif")
    drawn = read_basemap(path, MAP)
    np.testing.assert_array_equal(read_basemap(tmp_path / "a.zip" / "a.tif", MAP), drawn)
    expected, onto = np.zeros((3, *drawn.shape[:2])), north_up(-40, 20, 80 / drawn.shape[1])
    with rasterio.open(path) as source:
        bands = rasterio.band(source, [1, 2, 3])
        reproject(
            bands, expected, dst_transform=onto, dst_crs="EPSG:4326", resampling=Resampling.bilinear
        )
    seen = drawn[..., 3] > 0
    assert seen.sum() == pytest.approx((expected[0] > 0).sum(), rel=0.01)
    assert np.percentile(np.abs(drawn[seen][:, :3] * 255 - expected[:, seen].T), 99) < 4


@pytest.mark.parametrize("step", [1, -1])
def test_a_netcdf_is_the_right_way_up_and_wraps(tmp_path, step):
    lat, lon = np.arange(-89.5, 90)[::step], np.arange(0.5, 360)
    bright = ((lat[:, None] > 10) & (lon > 180)).astype(float)
    axes = {"lat": ("lat", lat, {"units": "degrees_north"})}
    axes["lon"] = ("lon", lon, {"units": "degrees_east"})
    xarray.Dataset({"v": (("lat", "lon"), bright)}, axes).to_netcdf(tmp_path / "a.nc")
    drawn = read_basemap(tmp_path / "a.nc", MAP)
    assert drawn[..., 3].all()
    assert drawn[::374, ::1499, 0].tolist() == [[1, 0], [0, 0]]


def test_a_palette_is_never_blended(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.uint8([[0, 2]]), north_up(-40, 20, 40, 20))
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {0: (255, 0, 0), 1: (0, 255, 0), 2: (0, 0, 255)})
    colours = np.unique(read_basemap(path, MAP)[0], axis=0)
    assert colours.tolist() == [[0, 0, 1, 1], [1, 0, 0, 1]]
