"""Interior orientation: from directions in the camera to image positions, and back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from refgrid.core.arrays import Floats
from refgrid.core.jit import native
from refgrid.place.sensors.sensor import flattened


@dataclass(frozen=True)
class Lens:
    """Focal lengths and principal point in pixels, with Brown's or a fisheye's distortion.

    A direction is x right and y down at a depth of 1.
    """

    focal_x: float = 1.0
    focal_y: float = 1.0
    column: float = 0.0
    row: float = 0.0
    radial: tuple[float, ...] = ()  # k1, k2, ... of r², r⁴, ...
    divisor: tuple[float, ...] = ()  # k4, k5, k6 of OpenCV's rational model
    tangential: tuple[float, float] = (0.0, 0.0)  # p1, p2
    fisheye: bool = False  # the radial terms act on the angle, not on its tangent

    @property
    def distorts(self) -> bool:
        return self.fisheye or any((*self.radial, *self.divisor, *self.tangential))

    def scaled(self, across: float, down: float) -> "Lens":
        """The lens of a resized copy of the image."""
        return replace(
            self,
            focal_x=self.focal_x * across,
            focal_y=self.focal_y * down,
            column=self.column * across,
            row=self.row * down,
        )

    def to_image(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The column and row of each direction."""
        if self.distorts:
            x, y = self._distorted(x, y)
        column, row = x * self.focal_x, y * self.focal_y
        column += self.column
        row += self.row
        return column, row

    def to_direction(self, column: Floats, row: Floats) -> tuple[Floats, Floats]:
        """The inverse of `to_image`, by Newton's method."""
        goal_x, goal_y = (column - self.column) / self.focal_x, (row - self.row) / self.focal_y
        if not self.distorts:
            return goal_x, goal_y
        x, y = np.zeros_like(goal_x), np.zeros_like(goal_y)
        at_x, at_y, nudge = x, y, 1e-7
        stride = np.ones_like(x)
        with np.errstate(all="ignore"):
            for _ in range(60):
                miss_x, miss_y = goal_x - at_x, goal_y - at_y
                miss = np.hypot(miss_x, miss_y)
                if not (miss > 1e-13).any():
                    break
                (a, c), (b, d) = self._distorted(x + nudge, y), self._distorted(x, y + nudge)
                a, b, c, d = a - at_x, b - at_x, c - at_y, d - at_y
                scale = stride * nudge / (a * d - b * c)
                next_x = x + scale * (d * miss_x - b * miss_y)
                next_y = y + scale * (a * miss_y - c * miss_x)
                seen_x, seen_y = self._distorted(next_x, next_y)
                better = np.hypot(goal_x - seen_x, goal_y - seen_y) <= miss
                x, y = np.where(better, next_x, x), np.where(better, next_y, y)
                at_x, at_y = np.where(better, seen_x, at_x), np.where(better, seen_y, at_y)
                stride = np.where(better, 1.0, stride / 2)
        found = miss < 1e-9
        return np.where(found, x, np.nan), np.where(found, y, np.nan)

    def _distorted(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        if self.fisheye:
            radius = np.hypot(x, y).clip(1e-30)
            shrink = np.arctan(radius) / radius
            x, y = x * shrink, y * shrink
        shape, (x, y) = flattened(x, y)
        terms = np.zeros(9)
        terms[: len(self.radial)] = self.radial
        terms[4 : 4 + len(self.divisor)] = self.divisor
        terms[7:] = self.tangential
        out_x, out_y = np.empty(len(x)), np.empty(len(x))
        _distort(x, y, terms, self._widest, out_x, out_y)
        return out_x.reshape(shape), out_y.reshape(shape)

    @cached_property
    def _widest(self) -> float:
        """The squared radius past which the polynomial turns back into the picture."""
        top, bottom = Polynomial((1, *self.radial)), Polynomial((1, *self.divisor))
        square = Polynomial((0, 1))
        slope = top * bottom + 2 * square * (top.deriv() * bottom - top * bottom.deriv())
        roots = np.concatenate([slope.trim().roots(), bottom.trim().roots()])
        return float(min(roots.real[(roots.imag == 0) & (roots.real > 0)], default=math.inf))


@native
def _distort(
    xs: Floats, ys: Floats, terms: Floats, widest: float, out_x: Floats, out_y: Floats
) -> None:
    k1, k2, k3, k4 = terms[0], terms[1], terms[2], terms[3]
    d1, d2, d3, p1, p2 = terms[4], terms[5], terms[6], terms[7], terms[8]
    for n in range(len(xs)):
        x, y = xs[n], ys[n]
        q = x * x + y * y
        gain = (1 + q * (k1 + q * (k2 + q * (k3 + q * k4)))) / (1 + q * (d1 + q * (d2 + q * d3)))
        if not q < widest:
            gain = np.nan
        out_x[n] = x * gain + 2 * p1 * x * y + p2 * (q + 2 * x * x)
        out_y[n] = y * gain + 2 * p2 * x * y + p1 * (q + 2 * y * y)
