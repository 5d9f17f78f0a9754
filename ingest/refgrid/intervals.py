"""Finds coordinates among the bounds of an uneven axis."""

import numpy as np

from refgrid.core.arrays import Floats


def position_along(bounds: Floats, coordinate: Floats) -> Floats:
    """The fractional index of each coordinate among (n, 2) bounds; NaN where none holds it."""
    lows = bounds.min(axis=1)
    order = np.argsort(lows)
    index = order[np.maximum(np.searchsorted(lows[order], coordinate, side="right") - 1, 0)]
    start, end = bounds[index, 0], bounds[index, 1]
    share = (coordinate - start) / (end - start)
    return np.where((share >= 0) & (share <= 1), index + share, np.nan)
