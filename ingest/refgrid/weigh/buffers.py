"""The arrays that the kernels pass between them."""

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Floats

EXACT, SEPARABLE = range(2)  # indexes into `OVERLAPS`; any other method takes the centre
# Each piece has four items in `places`: it is `count` pixels in a row, from `pixel`, in one cell.
PIXEL, COUNT, LINE, COLUMN = range(4)
# The items of `frame`, which describes the plane.
LINES, COLUMNS, PERIOD, JOINS, NORTH_POLE, SOUTH_POLE, SNAP, ECCENTRICITY2 = range(8)
SLIVER = 1e-12  # of a pixel or cell, whichever is smaller: rounding, not overlap

Places = NDArray[np.int32]


def put_piece(
    places: Places, shares: Floats, index: int,
    pixel: int | np.int64, line: int, column: int, share: float,
) -> None:  # fmt: skip
    at = 4 * (index & 0x7FFFFFFF)  # known not to be negative, an index needs no test
    places[at + PIXEL], places[at + COUNT] = pixel, 1
    places[at + LINE], places[at + COLUMN], shares[at >> 2] = line, column, share
