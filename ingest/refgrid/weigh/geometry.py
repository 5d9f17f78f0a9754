"""Small pieces of plane geometry for the kernels.

No polygon is ever clipped. By Green's theorem, the area of a polygon east of the line u = c is the
sum over its edges of ∫ max(u - c, 0) dv, and a cell's part is the difference of two such areas.
"""

import math
from typing import Any

import numpy as np

from refgrid.core.arrays import Floats
from refgrid.weigh.buffers import SEPARABLE


def snapped(value: float, tolerance: float) -> float:
    nearest = np.rint(value)
    return nearest if abs(value - nearest) <= tolerance else value


def span(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    low, high = a if a < b else b, a if a > b else b
    other_low, other_high = c if c < d else d, c if c > d else d
    return low if low < other_low else other_low, high if high > other_high else other_high


def _positive_part(a: float, b: float) -> tuple[float, float]:
    """The mean of max(t, 0) as t runs from a to b, as a numerator and a denominator."""
    length = abs(a) + abs(b)
    twice_positive = length + (a + b)
    return twice_positive * twice_positive, 8 * length + 1e-60


def mean_positive(a: float, b: float) -> float:
    numerator, denominator = _positive_part(a, b)
    return numerator / denominator


def area_beyond(
    u0: float, u1: float, u2: float, u3: float, v0: float, v1: float, v2: float, v3: float, c: float
) -> float:
    """The signed area of a small quadrilateral where u > c. Four fractions share one division."""
    n0, d0 = _positive_part(u0 - c, u1 - c)
    n1, d1 = _positive_part(u1 - c, u2 - c)
    n2, d2 = _positive_part(u2 - c, u3 - c)
    n3, d3 = _positive_part(u3 - c, u0 - c)
    first = n0 * (v1 - v0) * d1 + n1 * (v2 - v1) * d0
    second = n2 * (v3 - v2) * d3 + n3 * (v0 - v3) * d2
    return (first * (d2 * d3) + second * (d0 * d1)) / ((d0 * d1) * (d2 * d3))


def edge_in_quadrant(ua: float, va: float, ub: float, vb: float) -> float:
    """One edge's term of a polygon's signed area where u > 0 and v > 0."""
    crossing = ua + (ub - ua) * va / (va - vb) if va * vb < 0 else (ua if va >= 0 else ub)
    ua, ub = ua if va >= 0 else crossing, ub if vb >= 0 else crossing
    return mean_positive(ua, ub) * (max(vb, 0.0) - max(va, 0.0))


def stand_in(
    u0: float, u1: float, u2: float, u3: float, v0: float, v1: float, v2: float, v3: float,
    method: int, snap: float,
) -> tuple[float, float, float, float]:  # fmt: skip
    """West, east, north, south of what stands for a pixel: its centre, or an upright rectangle
    with the same spread along each axis."""
    u, v = (u0 + u1 + u2 + u3) / 4, (v0 + v1 + v2 + v3) / 4
    half_width = half_height = 0.0
    if method == SEPARABLE:
        half_width = math.sqrt(((u2 - u0) ** 2 + (u3 - u1) ** 2) / 8)
        half_height = math.sqrt(((v2 - v0) ** 2 + (v3 - v1) ** 2) / 8)
    return (
        snapped(u - half_width, snap),
        snapped(u + half_width, snap),
        snapped(v - half_height, snap),
        snapped(v + half_height, snap),
    )


def turn(u: Floats, v: Floats, a: int, b: int, c: int) -> Any:
    return (u[b] - u[a]) * (v[c] - v[a]) - (v[b] - v[a]) * (u[c] - u[a])
