"""Rational polynomial coefficients: a satellite image's own model, and its correction."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from refgrid.core.arrays import Floats
from refgrid.core.jit import native
from refgrid.place.sensors.sensor import Sensor, flattened


@dataclass(frozen=True, eq=False)
class Rpc(Sensor):
    """x and y are WGS 84 longitude and latitude, and z is above the ellipsoid."""

    # Both in the order longitude, latitude, height, sample, line.
    offsets: Floats
    scales: Floats
    coefficients: Floats  # (4, 20): the sample's numerator and denominator, then the line's
    # (2, 3): takes the model's column, row and 1 to the true column and row.
    correction: Floats = field(default_factory=lambda: np.eye(2, 3))

    def project(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> tuple[Floats, Floats]:
        shape, (x, y, z) = flattened(x, y, z)
        column, row = np.empty(len(x)), np.empty(len(x))
        _project(
            x, y, z, self.offsets, self.scales, self.coefficients, self.correction, column, row
        )
        return column.reshape(shape), row.reshape(shape)

    def depth(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Floats:
        return -np.asarray(z, dtype=np.float64)

    def reach(self, column: Floats, row: Floats, z: ArrayLike) -> Floats:
        return np.zeros_like(column) - np.asarray(z, dtype=np.float64)

    def along(self, column: Floats, row: Floats, depth: ArrayLike) -> tuple[Floats, Floats, Floats]:
        shape, (column, row, z) = flattened(column, row, np.negative(depth))
        x, y = np.full_like(z, self.offsets[0]), np.full_like(z, self.offsets[1])
        nudge_x, nudge_y = self.scales[:2] * 1e-5
        with np.errstate(all="ignore"):
            for _ in range(20):
                at_column, at_row = self.project(x, y, z)
                across, down = column - at_column, row - at_row
                miss = np.abs(across) + np.abs(down)
                if not (miss > 1e-6).any():
                    break
                (a, c), (b, d) = self.project(x + nudge_x, y, z), self.project(x, y + nudge_y, z)
                a, b, c, d = a - at_column, b - at_column, c - at_row, d - at_row
                x = x + nudge_x * (d * across - b * down) / (a * d - b * c)
                y = y + nudge_y * (a * down - c * across) / (a * d - b * c)
        x, y, z = (np.where(miss < 1e-4, part, np.nan).reshape(shape) for part in (x, y, z))
        return x, y, z


def _cubic(c: Floats, k: int, l: float, p: float, h: float) -> float:
    """In the standard order: 1 L P H LP LH PH LL PP HH LPH LLL LPP LHH LLP PPP PHH LLH PPH HHH."""
    with_ll = c[k, 7] + c[k, 11] * l + c[k, 14] * p + c[k, 17] * h
    with_pp = c[k, 8] + c[k, 12] * l + c[k, 15] * p + c[k, 18] * h
    with_hh = c[k, 9] + c[k, 13] * l + c[k, 16] * p + c[k, 19] * h
    with_l = c[k, 1] + p * (c[k, 4] + c[k, 10] * h) + c[k, 5] * h + l * with_ll
    with_p = c[k, 2] + c[k, 6] * h + p * with_pp
    total: float = c[k, 0] + l * with_l + p * with_p + h * (c[k, 3] + h * with_hh)
    return total


@native
def _project(
    x: Floats, y: Floats, z: Floats, offsets: Floats, scales: Floats, terms: Floats, fix: Floats,
    column: Floats, row: Floats,
) -> None:  # fmt: skip
    per_x, per_y, per_z = 1 / scales[0], 1 / scales[1], 1 / scales[2]
    for n in range(len(x)):
        east = x[n] - offsets[0]
        l = (east - 360 * np.rint(east * (1 / 360))) * per_x
        p, h = (y[n] - offsets[1]) * per_y, (z[n] - offsets[2]) * per_z
        # The coefficients count from the first pixel's centre.
        sample = (
            _cubic(terms, 0, l, p, h) / _cubic(terms, 1, l, p, h) * scales[3] + offsets[3] + 0.5
        )
        line = _cubic(terms, 2, l, p, h) / _cubic(terms, 3, l, p, h) * scales[4] + offsets[4] + 0.5
        column[n] = fix[0, 0] * sample + fix[0, 1] * line + fix[0, 2]
        row[n] = fix[1, 0] * sample + fix[1, 1] * line + fix[1, 2]
