"""Finds the pixels whose sides may be curved on a grid, from the bends in a lattice over them."""

import numpy as np

from refgrid.core.arrays import Bools, Floats
from refgrid.core.jit import native

_UNEVEN = 0.2  # of a step; a second difference this large hints at a pole or a seam
_MARGIN = 0.8  # of the tolerance, since a bend at a corner only estimates that of a side


def curved_quads(
    u: Floats, v: Floats, tolerance: float, period: float, steps: tuple[float, float] = (1.0, 1.0)
) -> Bools:
    """Where a pixel's side may leave its chord by `tolerance` pixels, or span much of the globe.

    `u` and `v` are a lattice of at least 3 by 3 grid positions, which lie `steps` rows and
    columns of the image apart. The answer is for the quadrilaterals between them. One beside an
    unknown position counts as curved.
    """
    nodes = np.empty((u.shape[0] - 2, u.shape[1] - 2), bool)
    u, v = np.ascontiguousarray(u), np.ascontiguousarray(v)
    _find_curved(u, v, *steps, _MARGIN * tolerance, float(period), nodes)
    nodes = np.pad(nodes, 1, "edge")
    return np.asarray(nodes[:-1, :-1] | nodes[:-1, 1:] | nodes[1:, 1:] | nodes[1:, :-1])


@native
def _find_curved(
    u: Floats, v: Floats, rows: float, columns: float, tolerance: float, period: float, out: Bools
) -> None:
    for i in range(1, u.shape[0] - 1):
        for j in range(1, u.shape[1] - 1):
            down = _differences(u, v, i, j, 1, 0, period)
            across = _differences(u, v, i, j, 0, 1, period)
            # A parabola leaves its chord by an eighth of its second difference.
            limit = 8 * tolerance * abs(down[0] * across[1] - down[1] * across[0])
            out[i - 1, j - 1] = not (
                _is_straight(down, limit * rows**2 / columns, period / 8 * rows)
                and _is_straight(across, limit * columns**2 / rows, period / 8 * columns)
            )


def _differences(
    u: Floats, v: Floats, i: int, j: int, down: int, across: int, period: float
) -> tuple[float, float, float, float]:
    """The first difference of u and v at a node, and then the second."""
    before, after = u[i, j] - u[i - down, j - across], u[i + down, j + across] - u[i, j]
    if period:
        before -= period * np.rint(before / period)
        after -= period * np.rint(after / period)
    above, below = v[i, j] - v[i - down, j - across], v[i + down, j + across] - v[i, j]
    return (before + after) / 2, (above + below) / 2, after - before, below - above


def _is_straight(differences: tuple[float, float, float, float], limit: float, span: float) -> bool:
    du, dv, ddu, ddv = differences
    even = ddu * ddu + ddv * ddv <= _UNEVEN**2 * (du * du + dv * dv)
    return even and abs(du * ddv - dv * ddu) <= limit and not 0 < span < abs(du)
