"""Array types, and rectangular windows of pixels or cells."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


class Window(NamedTuple):
    """A rectangle of pixels or cells, counted from 0 at the top-left corner."""

    column: int
    row: int
    width: int
    height: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """Rows, then columns, for indexing an array."""
        return slice(self.row, self.row + self.height), slice(self.column, self.column + self.width)

    def split(self, width: int, height: int) -> Iterator["Window"]:
        """Windows of at most this size that tile this one, row by row."""
        right, bottom = self.column + self.width, self.row + self.height
        for row in range(self.row, bottom, height):
            for column in range(self.column, right, width):
                yield Window(column, row, min(width, right - column), min(height, bottom - row))


def position_along(bounds: Floats, coordinate: Floats) -> Floats:
    """The fractional index of each coordinate among (n, 2) bounds; NaN where none holds it."""
    lows = bounds.min(axis=1)
    order = np.argsort(lows)
    index = order[np.maximum(np.searchsorted(lows[order], coordinate, side="right") - 1, 0)]
    start, end = bounds[index, 0], bounds[index, 1]
    share = (coordinate - start) / (end - start)
    return np.where((share >= 0) & (share <= 1), index + share, np.nan)


def overlap(one: Window, other: Window) -> Window | None:
    left, top = max(one.column, other.column), max(one.row, other.row)
    width = min(one.column + one.width, other.column + other.width) - left
    height = min(one.row + one.height, other.row + other.height) - top
    return Window(left, top, width, height) if width > 0 and height > 0 else None


def hull(windows: Sequence[Window]) -> Window:
    left, top = min(w.column for w in windows), min(w.row for w in windows)
    right, bottom = max(w.column + w.width for w in windows), max(w.row + w.height for w in windows)
    return Window(left, top, right - left, bottom - top)


def grown(window: Window, margin: int) -> Window:
    column, row, width, height = window
    return Window(column - margin, row - margin, width + 2 * margin, height + 2 * margin)


def moved(window: Window, columns: int, rows: int = 0) -> Window:
    return Window(window.column + columns, window.row + rows, window.width, window.height)


def inside(part: Window, whole: Window) -> tuple[slice, slice]:
    """Where a part lies in the array of a whole."""
    return moved(part, -whole.column, -whole.row).slices


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`count` numbers in a row from each start, one run after the other."""
    shifts = starts + counts - np.cumsum(counts)
    return np.asarray(shifts.repeat(counts) + np.arange(counts.sum()))
