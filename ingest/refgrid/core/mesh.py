"""Pixel corners in the short form that placements hand to the kernels."""

import numpy as np

from refgrid.core.arrays import Floats, Ints
from refgrid.core.jit import native


class Mesh:
    """The pixel corners of a window, as some of their rows. The others lie evenly in between."""

    def __init__(self, rows: Ints, points: Floats, sides: Floats, step: int = 1) -> None:
        self.rows = rows  # rising, from 0 to the height
        self.points = points  # x and y in those rows, as (2, rows, width + 1)
        self.sides = sides  # x and y at both ends of every row, as (2, height + 1, 2)
        self.step = step  # pixels between the nodes that the points were interpolated from
        low = np.minimum(points.min(axis=(1, 2)), sides.min(axis=(1, 2))).tolist()
        high = np.maximum(points.max(axis=(1, 2)), sides.max(axis=(1, 2))).tolist()
        self.bounds = low[0], high[0], low[1], high[1]  # of x, then of y; NaN if a corner is

    @classmethod
    def of_corners(cls, x: Floats, y: Floats) -> "Mesh":
        points = np.stack([x, y], dtype=np.float64)
        return cls(np.arange(len(x)), points, np.ascontiguousarray(points[:, :, [0, -1]]))

    def corners(self) -> tuple[Floats, Floats]:
        """x and y as (height + 1, width + 1)."""
        if len(self.rows) > self.rows[-1]:
            return self.points[0], self.points[1]
        out = np.empty((2, self.rows[-1] + 1, self.points.shape[2]))
        _fill_rows(self.rows, self.points, self.sides, out)
        return out[0], out[1]


def mesh_row(rows: Ints, points: Floats, sides: Floats, row: int, below: int, out: Floats) -> None:
    """One row of one axis of a `Mesh`. `rows[below]` is the first at or after it."""
    upper, lower = points[max(below - 1, 0)], points[below]
    if rows[below] == row:
        for column in range(len(out)):
            out[column] = lower[column]
    else:
        share = (row - rows[below - 1]) / (rows[below] - rows[below - 1])
        for column in range(len(out)):
            out[column] = upper[column] + share * (lower[column] - upper[column])
    out[0], out[-1] = sides[row, 0], sides[row, 1]


@native
def _fill_rows(rows: Ints, points: Floats, sides: Floats, out: Floats) -> None:
    for axis in range(2):
        below = 0
        for row in range(out.shape[1]):
            below += row > rows[below]
            mesh_row(rows, points[axis], sides[axis], row, below, out[axis, row])
