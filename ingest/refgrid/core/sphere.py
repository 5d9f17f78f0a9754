"""Longitudes and latitudes: wrapping them, and turning them into Earth-centred vectors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Floats

EARTH_RADIUS = 6_371_000.0  # metres
METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180

Degrees = NDArray[np.floating[Any]]


def wrap(lon: Floats, turn: float | None = 360.0, near: Floats | float = 0.0) -> Floats:
    """Longitudes moved by whole turns to within half a turn of `near`.

    `turn` is the length of 360° in their unit. With 0 or None, as on most maps, nothing moves.
    """
    return lon - turn * np.rint((lon - near) / turn) if turn else lon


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
