"""An image placed by the bounds of each column and row, which need not be evenly spaced."""

import numpy as np
from pyproj import CRS

from refgrid.core.arrays import Floats, Window, position_along
from refgrid.core.crs import full_turn
from refgrid.core.sphere import wrap
from refgrid.place.placement import Corners, Placement, Target


class Rectilinear(Placement):
    """Column i spans x_bounds[i, 0] to x_bounds[i, 1], and rows likewise. There may be gaps."""

    model = "axes"

    def __init__(self, x_bounds: Floats, y_bounds: Floats, crs: CRS | None) -> None:
        self.x_bounds, self.y_bounds, self.crs = x_bounds, y_bounds, crs

    def to_ground(self, column: Floats, row: Floats) -> tuple[Floats, Floats]:
        return _coordinate(self.x_bounds, column), _coordinate(self.y_bounds, row)

    def to_image(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        middle = (self.x_bounds.min() + self.x_bounds.max()) / 2
        x = wrap(x, full_turn(self.crs), middle)
        column, row = position_along(self.x_bounds, x), position_along(self.y_bounds, y)
        return column + 0 * row, row + 0 * column

    def corners(
        self, window: Window, size: tuple[int, int], target: Target, tolerance: float
    ) -> Corners:
        rows, columns = window.slices
        x, y = self.x_bounds[columns], self.y_bounds[rows]
        if np.array_equal(x[1:, 0], x[:-1, 1]) and np.array_equal(y[1:, 0], y[:-1, 1]):
            edges = np.append(x[:, 0], x[-1, 1]), np.append(y[:, 0], y[-1, 1])
            return Corners(*target.convert(*np.meshgrid(*edges)))
        x, y = np.broadcast_arrays(x[None, :, [0, 1, 1, 0]], y[:, None, [0, 0, 1, 1]])
        return Corners(*target.convert(x.copy(), y.copy()))


def _coordinate(bounds: Floats, position: Floats) -> Floats:
    index = np.clip(np.nan_to_num(position), 0, len(bounds) - 1).astype(np.int64)
    start, end = bounds[index, 0], bounds[index, 1]
    return np.asarray(start + (position - index) * (end - start))
