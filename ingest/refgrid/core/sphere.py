"""Longitudes and latitudes as vectors, which know no seam and no pole."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Floats

Degrees = NDArray[np.floating[Any]]


def to_vectors(lon: Degrees, lat: Degrees, out: Floats | None = None) -> Floats:
    """Unit vectors, along a new last axis."""
    lon, lat = np.radians(lon, dtype=np.float64), np.radians(lat, dtype=np.float64)
    out = np.empty((*lon.shape, 3)) if out is None else out
    with np.errstate(invalid="ignore"):
        radius = np.cos(lat)
        np.multiply(radius, np.cos(lon), out=out[..., 0])
        np.multiply(radius, np.sin(lon), out=out[..., 1])
        np.sin(lat, out=out[..., 2])
    return out


def to_degrees(points: Floats) -> tuple[Floats, Floats]:
    """The longitude and latitude that vectors of any length point at."""
    x, y, z = np.moveaxis(points, -1, 0).copy()
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))
