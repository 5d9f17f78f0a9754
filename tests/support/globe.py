"""Images that lie awkwardly on the globe. Each pixel holds the x, y and z of its own centre."""

import numpy as np
from pyproj import CRS, Transformer

from tests.support.netcdf_files import LAT, LON, along_track, axes, write_netcdf
from tests.support.rasters import north_up, write_raster

GEOSTATIONARY = "+proj=geos +h=35785831 +lon_0=140.7 +ellps=WGS84"
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 6.55,
    "grid_north_pole_longitude": 0.0,
}


def vectors(lon, lat):
    with np.errstate(invalid="ignore"):
        lon, lat = np.radians(lon), np.radians(lat)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _raster(crs, west, north, size, width, height):
    def write(folder):
        row, column = np.mgrid[:height, :width] + 0.5
        way = Transformer.from_crs(crs, 4326, always_xy=True)
        x, y = west + size * column, north - size * row
        values = vectors(*way.transform(x, y))
        if CRS(crs).is_projected:
            # Some inverse projections answer for places that are not on the map.
            back = way.transform(*way.transform(x, y), direction="INVERSE")
            values[:, ~(np.hypot(back[0] - x, back[1] - y) < size)] = np.nan
        stored = np.nan_to_num(values, nan=99)  # space is not masked
        return write_raster(folder / "a.tif", stored, north_up(west, north, size), crs), values

    return write


def _netcdf(variables, dimensions, lon, lat, **attributes):
    def write(folder):
        values = vectors(lon, lat)
        named = {f"b{n}": (dimensions, v, attributes) for n, v in enumerate(values, 1)}
        return write_netcdf(folder / "a.nc", variables | named), values

    return write


def _axes(lon, lat):
    return _netcdf(axes(lon, lat), "lat lon", *np.meshgrid(lon, lat))


def _swath(start, azimuth, length, wrap=-180):
    lon, lat = along_track(start, azimuth, *np.mgrid[0:length:100, -1000:1001:100])
    lon = (lon - wrap) % 360 + wrap
    return _netcdf({"lon": ("j i", lon, LON), "lat": ("j i", lat, LAT)}, "j i", lon, lat)


def _rotated():
    x, y = np.arange(-28.0, 22), np.arange(-24.0, 31)
    way = Transformer.from_crs(CRS.from_cf(ROTATED), 4326, always_xy=True)
    variables = {"rlon": ("x", x), "rlat": ("y", y), "pole": ("", 0, ROTATED)}
    return _netcdf(variables, "y x", *way.transform(*np.meshgrid(x, y)), grid_mapping="pole")


_GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(96)[0]))

# Each writes its file into a folder, and returns the path and the values.
WHOLE_GLOBE = {
    "degrees_0_to_360": _raster(4326, 0, 90, 2, 180, 90),
    "rows_centred_on_the_poles": _raster(4326, -1, 91, 2, 180, 91),
    "axes_that_straddle_0": _axes(np.arange(0.0, 360, 2), np.arange(-89.0, 90, 2)),
    "axes_with_both_ends": _axes(np.arange(-180.0, 181, 2), np.arange(90.0, -91, -2)),
    "gaussian_axes": _axes(np.arange(192) * 1.875, _GAUSSIAN),
}
PARTS = {
    "degrees_across_180": _raster(4326, 160.5, 20, 1, 40, 40),
    "axes_out_of_order": _axes(np.array([1.0, *range(331, 360, 2)]), np.arange(0.0, 20, 2)),
    "utm_across_180": _raster(32660, 2e5, 6e6, 5e4, 20, 20),
    "pole_in_a_pixel": _raster(3413, -20.3e5, 20.6e5, 1e5, 41, 41),
    "pole_on_a_corner": _raster(3031, -20e5, 20e5, 1e5, 40, 40),
    "pole_on_an_edge": _raster(3413, -20.5e5, 20e5, 1e5, 41, 40),
    "mercator_world": _raster(
        3857, -20037508.342789244, 20037508.342789244, 313086.0678560819, 128, 128
    ),
    "ease_world": _raster(6933, -17367530.445161372, 7314540.83, 217094.13056451714, 160, 67),
    "rotated_pole": _rotated(),
    "swath_over_the_pole": _swath((10, 60), 1, 7000),
    "swath_centred_on_the_pole": _swath((0, -90), 0, 3000),
    "orbit_0_to_360": _swath((350, 0), -8.7, 40000, wrap=0),
}
WITH_SPACE = {
    "geostationary": _raster(GEOSTATIONARY, -55e5, 55e5, 1e5, 110, 110),
    "sinusoidal_world": _raster(
        "+proj=sinu +R=6371007.181", -20015109.354, 10007554.677, 222390.1039, 180, 90
    ),
    "mollweide_world": _raster("ESRI:54009", -181e5, 91e5, 2e5, 181, 91),
}
