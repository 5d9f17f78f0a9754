"""A layer's values as arrays, a window at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from refgrid.core.arrays import Floats, Window, grown, hull, overlap
from refgrid.model.grid import Grid

NOWHERE = Window(0, 0, 0, 0)


class Cells(Protocol):
    """Stored cells, or what filling or regridding makes of them. Threads may share it."""

    grid: Grid
    periods: int
    extent: Window  # no cell outside it has a value

    @property
    def columns(self) -> Sequence[str]: ...

    def may_hold(self, window: Window) -> bool:
        """False only if the window surely has no value. Quick, since a sparse grid may be vast."""

    def read(self, window: Window) -> Floats | None:
        """Values as (periods, columns, height, width), NaN where there is none; None if all are.

        The window may reach off the grid, and round the globe.
        """


def blank(cells: Cells, window: Window) -> Floats:
    return np.full((cells.periods, len(cells.columns), window.height, window.width), np.nan)


def block_side(planes: int, most_values: int = 2**20) -> int:
    """The side, a power of two up to 512, of a square with so many values in each cell."""
    return 1 << min(9, max(0, int(math.log2(most_values / planes) / 2)))


def widened(window: Window, margin: int, grid: Grid) -> Window:
    """The part of the grid within a margin of a window, also the other way round the globe."""
    if not window.width:
        return window
    parts = wrapped(grown(window, margin), whole_grid(grid), columns_per_turn(grid))
    return hull([part for part, _ in parts])


def whole_grid(grid: Grid) -> Window:
    return Window(0, 0, grid.columns, grid.lines)


def columns_per_turn(grid: Grid) -> float:
    """How many columns go round the globe; 0 if they never do."""
    period = (grid.turn or 0.0) / grid.cell_width
    return round(period) if abs(period - round(period)) < 1e-6 else period


def wrapped(window: Window, extent: Window, period: float) -> Iterator[tuple[Window, float]]:
    """The parts of an extent that a window shows, each with the columns by which it is moved."""
    turns = range(1)
    if period:
        first = math.floor((window.column - extent.column - extent.width) / period) + 1
        turns = range(first, math.ceil((window.column + window.width - extent.column) / period))
    for turn in turns:
        shift = turn * period
        left = math.floor(window.column - shift)
        width = math.ceil(window.column + window.width - shift) - left
        if part := overlap(Window(left, window.row, width, window.height), extent):
            yield part, shift
