"""A swath's longitudes and latitudes: in degrees, and without undeclared fill."""

import numpy as np

from refgrid.core.units import radians_in
from refgrid.read.coordinate_axes import Coordinates
from refgrid.read.source import Positions


def in_degrees(angles: Coordinates, units: str | None) -> Coordinates:
    """Longitudes or latitudes, which a few models write in radians."""
    return np.degrees(angles) if radians_in(units or "") == 1 else angles


def checked_positions(
    lon: Coordinates,
    lat: Coordinates,
    corner_lon: Coordinates | None = None,
    corner_lat: Coordinates | None = None,
) -> Positions:
    """Positions with NaN for whatever cannot be one. The arrays are changed in place."""
    _blank(lon, lat, _is_impossible(lon, lat) | _is_zero_fill(lon, lat))
    if corner_lon is None or corner_lat is None:
        return Positions(lon, lat)
    _blank(corner_lon, corner_lat, _is_impossible(corner_lon, corner_lat))
    # Corners that are all one point are fill, be it 0 or -99.
    point = (corner_lon[..., 0] == corner_lon[..., 2]) & (corner_lat[..., 0] == corner_lat[..., 2])
    _blank(corner_lon, corner_lat, point | np.isnan(lon))
    return Positions(lon, lat, (corner_lon, corner_lat))


def _blank(lon: Coordinates, lat: Coordinates, where: np.ndarray) -> None:
    lon[where] = lat[where] = np.nan


def _is_impossible(lon: Coordinates, lat: Coordinates) -> np.ndarray:
    return ~((np.abs(lat) <= 90) & (np.abs(lon) <= 720))


def _is_zero_fill(lon: Coordinates, lat: Coordinates) -> np.ndarray:
    """One pixel may truly lie at 0° N 0° E, if its neighbours lead up to it."""
    zero: np.ndarray = (lon == 0) & (lat == 0)
    if np.count_nonzero(zero) == 1:
        row, column = np.argwhere(zero)[0]
        near = np.s_[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
        distances = np.hypot((lon[near] + 180) % 360 - 180, lat[near])
        distances = distances[distances > 0]
        if distances.size and distances.max() > 1.3 * distances.min():
            zero[row, column] = False
    return zero
