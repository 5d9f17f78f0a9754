"""The way from a map's CRS to a placement's."""

import numpy as np
from pyproj import CRS

from refgrid.adjust.fitting_plane import convert
from refgrid.core.arrays import Floats
from refgrid.core.crs import full_turn
from refgrid.place.mesh import Locate
from refgrid.place.placement import Placement
from refgrid.place.reproject.to_grid import same_plane

_ROUND_TRIP = 10_000.0  # map units


def onto_placement(crs: CRS | None, placement: Placement, size: tuple[int, int]) -> Locate:
    """Converts x, y in `crs`. Longitudes are counted as the image counts them, past 180° too."""
    own = placement.crs
    source = None if crs is None or own is None or same_plane(own, crs) else crs
    turn = full_turn(own) if own else None
    middle = placement.to_ground(np.array([size[0] / 2]), np.array([size[1] / 2]))[0][0]

    def onto(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        given = x + 1j * y
        x, y = convert(source, own, x, y)
        if source is not None and source.is_projected:
            # Past the outline of a world map, PROJ answers with a place from the other side.
            back_x, back_y = convert(own, source, x, y)
            x = np.where(abs(back_x + 1j * back_y - given) < _ROUND_TRIP, x, np.nan)
        return (x - turn * np.rint((x - middle) / turn) if turn and np.isfinite(middle) else x), y

    return onto
