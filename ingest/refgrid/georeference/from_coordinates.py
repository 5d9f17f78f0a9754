"""Places an image by the coordinate arrays of its file: uneven axes, or a swath's positions."""

import numpy as np
from pyproj import CRS

from refgrid.core.crs import given_crs
from refgrid.core.errors import InputError
from refgrid.model.options import PlacementOptions
from refgrid.place.geotransform import Geotransform
from refgrid.place.placement import Placement
from refgrid.place.rectilinear import Rectilinear
from refgrid.place.swath import Swath
from refgrid.read.coordinate_axes import georeference_axes, is_even
from refgrid.read.source import AxisBounds, Image, Positions


def place_by_arrays(image: Image, options: PlacementOptions) -> Placement:
    """The placement of an image whose `georeferencing.arrays` is set."""
    arrays, crs = image.georeferencing.arrays, image.georeferencing.crs
    if options.crs is not None:
        crs = given_crs(options.crs)
    elif crs is None:
        raise InputError("it has no CRS. Give one with --crs, such as --crs EPSG:4326.")
    if isinstance(arrays, AxisBounds):
        return Rectilinear(arrays.x, arrays.y, crs)
    assert arrays is not None
    if crs is None or not crs.is_geographic:
        raise InputError(
            f"it is placed by latitudes and longitudes, which --crs {options.crs} does not have. "
            "Leave --crs out, or give a geographic CRS."
        )
    positions = arrays()
    return _as_lattice(positions, crs) or Swath(
        positions.lon, positions.lat, crs, positions.corners
    )


def _as_lattice(positions: Positions, crs: CRS) -> Placement | None:
    """Arrays that only repeat two even axes have pixels bounded by meridians and parallels."""
    lon, lat = positions.lon, positions.lat
    if positions.corners is not None or min(lon.shape) < 2:
        return None
    if not (is_even(lon[0]) and is_even(lat[:, 0])):
        return None
    if not (np.all(lon == lon[:1]) and np.all(lat == lat[:, :1])):
        return None
    found = georeference_axes(lon[0], lat[:, 0], crs)
    if found.geotransform is not None:
        return Geotransform(found.geotransform, crs)
    assert isinstance(found.arrays, AxisBounds)
    return Rectilinear(found.arrays.x, found.arrays.y, crs)
