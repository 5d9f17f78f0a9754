"""A DEM gives the same heights in whatever form it comes."""

import zipfile

import numpy as np
import pytest
import rasterio

from refgrid.core.arrays import Window
from refgrid.core.errors import InputError
from refgrid.place.terrain.surface import Terrain
from refgrid.read.dem import DemFile
from tests.support.netcdf_files import axes, write_netcdf
from tests.support.rasters import north_up, write_raster

LON, LAT = -19.995 + np.arange(40) / 100, 50.295 - np.arange(30) / 100
WEST = north_up(-20, 50.3, 0.01)


def slope(lon, lat):
    return 1000 * (lon + 20) + 3000 * (lat - 50)


HEIGHTS = slope(LON, LAT[:, None])


def netcdf(folder, lon=LON, order="lat lon", **more):
    values = HEIGHTS[::-1] if order == "lat lon" else HEIGHTS[::-1].T
    heights = {"elevation": (order, values, {"units": "m"})}
    return write_netcdf(folder / "dem.nc", axes(lon, LAT[::-1]) | more | heights)


def zipped(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
        archive.write(path, path.name)
    return f"{path.with_suffix('.zip')}/{path.name}"


FORMS = {
    "south-up netCDF": netcdf,
    "0 to 360": lambda folder: netcdf(folder, LON + 360),
    "columns first": lambda folder: netcdf(folder, order="lon lat"),
    "two variables": lambda folder: netcdf(folder, source=("lat lon", HEIGHTS * 0)),
    "named variable": lambda folder: f"NETCDF:{netcdf(folder, z=('lat lon', HEIGHTS))}:elevation",
    "zipped netCDF": lambda folder: zipped(netcdf(folder)),
    "zipped GeoTIFF": lambda folder: zipped(write_raster(folder / "dem.tif", HEIGHTS, WEST)),
}


@pytest.mark.parametrize("form", FORMS)
def test_heights_lie_where_the_file_says(tmp_path, form):
    terrain = Terrain(dem := DemFile(FORMS[form](tmp_path)), dem.cells.crs, (-19.8, 50.1))
    lon, lat = np.array([-19.9, -19.7]), np.array([50.05, 50.25])
    assert terrain.heights(lon, lat) == pytest.approx(slope(lon, lat), abs=0.01)
    part = Window(0, 0, 39, 29)
    assert np.array_equal(dem.read(part, 5), dem.read(part)[2:25:5, 2:35:5])


def test_a_reduced_read_takes_the_overview(tmp_path):
    path = write_raster(tmp_path / "dem.tif", np.full((32, 32), 7.0), WEST)
    with rasterio.open(path, "r+") as file:
        file.build_overviews([4])
        file.write(np.full((1, 32, 32), 9.0))
    dem, whole = DemFile(path), Window(0, 0, 32, 32)
    assert (dem.read(whole, 4) == 7).all() and (dem.read(whole) == 9).all()


def test_a_dem_is_opened_once(tmp_path):
    dem = DemFile(member := zipped(netcdf(tmp_path)))
    (tmp_path / member).parent.unlink()
    assert dem.read(Window(0, 29, 1, 1)) == pytest.approx(HEIGHTS[0, 0])


def test_two_variables_of_heights_are_not_guessed_between(tmp_path):
    with pytest.raises(InputError, match="NETCDF:FILE:VARIABLE"):
        DemFile(netcdf(tmp_path, z=("lat lon", HEIGHTS)))
