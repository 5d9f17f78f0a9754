"""Writes netCDF files and simulated swaths for tests, and reads them back through the product."""

import netCDF4
import numpy as np
from pyproj import Geod

from refgrid.core.arrays import Window
from refgrid.model.options import IngestOptions
from refgrid.read.open import open_source

RADIUS = 6371e3
SPHERE = Geod(a=RADIUS, b=RADIUS)
LAT, LON = {"units": "degrees_north"}, {"units": "degrees_east"}


def write_netcdf(path, variables, form="NETCDF4", unlimited=None, **attributes):
    """`variables` maps a path to (dimensions, stored values[, attributes])."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts(attributes)
        for name, (dimensions, values, *more) in variables.items():
            dimensions, values, own = dimensions.split(), np.asarray(values), dict(*more)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, None if dimension == unlimited else size)
            fill = own.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dimensions, fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[...] = values
    return path


def axes(lon, lat):
    return {"lon": ("lon", lon, LON), "lat": ("lat", lat, LAT)}


def write_row(path, values, form="NETCDF4", **attributes):
    """One variable `v` of one row."""
    variables = axes(np.arange(len(values)) + 0.5, [0.5])
    return write_netcdf(path, variables | {"v": ("lat lon", [values], attributes)}, form)


def write_swath(path, lon, lat, values=None, **more):
    values = np.ones(np.shape(lon)) if values is None else values
    variables = {
        "lon": ("line pixel", lon, LON),
        "lat": ("line pixel", lat, LAT),
        "v": ("line pixel", values, {"coordinates": "lon lat"}),
    }
    return write_netcdf(path, variables | more)


def whole(image):
    return Window(0, 0, image.width, image.height)


def first_image(path, *bands, **options):
    """The description of a file's first image; its pixels can no longer be read."""
    with open_source(str(path), bands or None, IngestOptions(**options)) as source:
        return source.images[0]


def read(path, band="1", **options):
    """The values of a file's first image."""
    with open_source(str(path), [band], IngestOptions(**options)) as source:
        return source.images[0].read(whole(source.images[0]))[0]


def along_track(start, azimuth, along, across):
    """Longitude and latitude at distances in km along a great circle, and to the right of it."""
    along, across = (np.array(km, float) * 1e3 for km in np.broadcast_arrays(along, across))
    origin = (np.full(along.shape, float(value)) for value in (*start, azimuth))
    lon, lat, back = SPHERE.fwd(*origin, along)
    return SPHERE.fwd(lon, lat, back - 90, across)[:2]


def true_corners(start, azimuth, along, across, length, width):
    """The corners of pixels of this length and width in km, as (rows, columns, 4)."""
    along, across, length, width = (
        np.asarray(km, float)[..., None] for km in (along, across, length, width)
    )
    down, right = np.array([-0.5, -0.5, 0.5, 0.5]), np.array([-0.5, 0.5, 0.5, -0.5])
    return along_track(start, azimuth, along + length * down, across + width * right)
