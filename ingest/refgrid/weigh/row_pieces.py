"""Cuts one row of small pixels into the pieces that lie in each cell of a rectangle of cells.

A small pixel lies within 2 by 2 cells. Item i of a row's pieces is the part of pixel i in the
north-west one of those. The parts in the other three follow the last pixel's.

`corners` has u of the row's upper and lower corners, in either order, and then v.
"""

import numpy as np

from refgrid.core.arrays import Floats
from refgrid.weigh.buffers import SLIVER, Places
from refgrid.weigh.density import edge_ground, mean_density
from refgrid.weigh.geometry import area_beyond, edge_in_quadrant, span

# The rows of `amounts`: a piece's share of its pixel, its area in cells, and its share of its
# cell's ground; then a whole pixel's signed area, and u and v of its north-west cell's far edges.
SHARE, AREA, GROUND, _WHOLE, _EDGE_U, _EDGE_V = range(6)
# The rows of `indexes`: a piece's cell and pixel; the first pixel of each run in one cell; which
# edges a pixel crosses; and the pixels that cross any.
CELL, PIXEL, RUN_START, _CROSSES, _CROSSING = range(5)
AMOUNTS, INDEXES = 6, 5
_EAST, _SOUTH = 1, 2
_ROUNDING = 1e-9  # a share further than this outside 0 to 1 is of a twisted pixel
_ONE = np.uint64(1)  # an unsigned index is not tested for being negative


def locate(
    corners: Floats, top: int, left: int, lines: int, columns: int, amounts: Floats, indexes: Places
) -> bool:
    """Take each pixel for one whole piece. False if any is not small, or not in the rectangle."""
    ua, ub, va, vb = corners[0], corners[1], corners[2], corners[3]
    shares, areas, whole = amounts[SHARE], amounts[AREA], amounts[_WHOLE]
    edge_u, edge_v, cells, crosses = (
        amounts[_EDGE_U],
        amounts[_EDGE_V],
        indexes[CELL],
        indexes[_CROSSES],
    )
    first_u, last_u, first_v, last_v = (
        float(left),
        float(left + columns),
        float(top),
        float(top + lines),
    )
    fitting = 0
    for i in range(len(ua) - 1):
        u0, u1, u2, u3 = ua[i], ua[i + 1], ub[i + 1], ub[i]
        v0, v1, v2, v3 = va[i], va[i + 1], vb[i + 1], vb[i]
        west, east = span(u0, u1, u2, u3)
        north, south = span(v0, v1, v2, v3)
        k, l = np.floor(west), np.floor(north)
        signed = ((u2 - u0) * (v3 - v1) - (u3 - u1) * (v2 - v0)) / 2
        fitting += (
            (k >= first_u) & (east <= last_u) & (east - k <= 2) & (abs(signed) > 0)
            & (l >= first_v) & (south <= last_v) & (south - l <= 2)
        )  # fmt: skip
        shares[i], areas[i], whole[i], edge_u[i], edge_v[i] = 1.0, abs(signed), signed, k + 1, l + 1
        cells[i] = np.int32((l - first_v) * columns + (k - first_u))
        crosses[i] = np.int32((_EAST if east > k + 1 else 0.0) + (_SOUTH if south > l + 1 else 0.0))
    return fitting == len(ua) - 1


def cut_crossing(
    corners: Floats, columns: int, spare: int, amounts: Floats, indexes: Places
) -> int:
    """Cut the pixels that cross an edge. Returns the number of pieces, or -1 if one is twisted.

    A pixel with nothing in its north-west cell is given the `spare` one there.
    """
    width = corners.shape[1] - 1
    crosses, crossing, cells = indexes[_CROSSES], indexes[_CROSSING], indexes[CELL]
    found = np.uint64(0)
    for i in range(width):
        crossing[found] = i
        found += np.uint64(crosses[i] != 0)
    count = np.uint64(width)
    for number in range(found):
        at = np.uint64(np.uint32(crossing[number]))
        u0, u1, u2, u3 = _quad(corners[0], corners[1], at)
        v0, v1, v2, v3 = _quad(corners[2], corners[3], at)
        u, v, whole = amounts[_EDGE_U, at], amounts[_EDGE_V, at], amounts[_WHOLE, at]
        cell, area = cells[at], abs(whole)
        if crosses[at] == _EAST:
            beyond = _share_beyond(u0 - u, u1 - u, u2 - u, u3 - u, v0, v1, v2, v3, whole)
            count = _put(amounts, indexes, count, at, cell + 1, beyond, area)
        elif crosses[at] == _SOUTH:
            beyond = _share_beyond(v0 - v, v1 - v, v2 - v, v3 - v, u0, u1, u2, u3, -whole)
            count = _put(amounts, indexes, count, at, cell + columns, beyond, area)
        else:
            if not _is_convex(u0, u1, u2, u3, v0, v1, v2, v3):
                return -1
            east = area_beyond(u0, u1, u2, u3, v0, v1, v2, v3, u) / whole
            south = -area_beyond(v0, v1, v2, v3, u0, u1, u2, u3, v) / whole
            both = (
                edge_in_quadrant(u0 - u, v0 - v, u1 - u, v1 - v)
                + edge_in_quadrant(u1 - u, v1 - v, u2 - u, v2 - v)
                + edge_in_quadrant(u2 - u, v2 - v, u3 - u, v3 - v)
                + edge_in_quadrant(u3 - u, v3 - v, u0 - u, v0 - v)
            ) / whole
            count = _put(amounts, indexes, count, at, cell + 1, east - both, area)
            count = _put(amounts, indexes, count, at, cell + columns, south - both, area)
            count = _put(amounts, indexes, count, at, cell + columns + 1, both, area)
            beyond = east + south - both
        if not abs(beyond - 0.5) < 0.5 + _ROUNDING:
            return -1
        amounts[SHARE, at], amounts[AREA, at] = 1 - beyond, (1 - beyond) * area
        cells[at] = cell if 1 - beyond > SLIVER else spare
    return int(np.int64(count))


def _share_beyond(
    u0: float, u1: float, u2: float, u3: float, v0: float, v1: float, v2: float, v3: float,
    whole: float,
) -> float:  # fmt: skip
    """The share where u > 0 of a pixel that u = 0 crosses. Mostly that is on opposite sides."""
    if (u0 * u3 > 0) & (u1 * u2 > 0):
        return _share_across(u0, u1, u2, u3, v0, v1, v2, v3, whole)
    if (u0 * u1 > 0) & (u2 * u3 > 0):
        return _share_across(u1, u2, u3, u0, v1, v2, v3, v0, whole)
    return area_beyond(u0, u1, u2, u3, v0, v1, v2, v3, 0.0) / whole


def _share_across(
    u0: float, u1: float, u2: float, u3: float, v0: float, v1: float, v2: float, v3: float,
    whole: float,
) -> float:  # fmt: skip
    """`_share_beyond` where corners 1 and 2 lie on one side, in a quadrilateral of their own."""
    first, second, side = u1 - u0, u2 - u3, v2 - v1
    # Twice that area is side·(u1 + u2) + u1²·(v1 - v0) / first - u2²·(v2 - v3) / second.
    slopes = u1 * u1 * (v1 - v0) * second - u2 * u2 * (v2 - v3) * first
    share = (side * (u1 + u2) * (first * second) + slopes) / (2 * whole * (first * second))
    return share if u1 > 0 else 1 - share


def find_runs(width: int, indexes: Places) -> int:
    """Returns the number of runs. The width stands after the last one's start."""
    cells, starts = indexes[CELL], indexes[RUN_START]
    runs, before = np.uint64(0), -1
    for i in range(width):
        starts[runs] = i
        runs += np.uint64(cells[i] != before)
        before = cells[i]
    starts[runs] = width
    return int(np.int64(runs))


def find_ground(
    corners: Floats, count: int, top: int, left: int, columns: int, frame: Floats, fits: Floats,
    amounts: Floats, indexes: Places,
) -> None:  # fmt: skip
    """Fill in `GROUND`. `fits` has one for each line of the rectangle, and one more."""
    width, per_column = corners.shape[1] - 1, 1 / columns
    for piece in range(count):
        at = np.uint64(piece if piece < width else indexes[PIXEL, piece])
        cell = indexes[CELL, piece]
        inner_line = np.uint64((cell + 0.5) * per_column)
        line, fit = float(top) + inner_line, fits[inner_line]
        v0, v1, v2, v3 = _quad(corners[2], corners[3], at)
        north, south = span(v0, v1, v2, v3)
        ground = amounts[AREA, piece] * mean_density(fit, frame, line, north, south)
        if indexes[_CROSSES, at]:
            u0, u1, u2, u3 = _quad(corners[0], corners[1], at)
            # Mirrored, a piece west of the edge is one east of it.
            u = amounts[_EDGE_U, at]
            sign = 1.0 if left + cell - np.int64(inner_line) * columns >= u else -1.0
            u0, u1, u2, u3 = sign * (u0 - u), sign * (u1 - u), sign * (u2 - u), sign * (u3 - u)
            v0, v1, v2, v3 = v0 - line, v1 - line, v2 - line, v3 - line
            ground = abs(
                _ground_in_line(fit, u0, v0, u1, v1) + _ground_in_line(fit, u1, v1, u2, v2)
                + _ground_in_line(fit, u2, v2, u3, v3) + _ground_in_line(fit, u3, v3, u0, v0)
            )  # fmt: skip
        amounts[GROUND, piece] = max(ground, 1e-30)


def _ground_in_line(fit: Floats, ua: float, va: float, ub: float, vb: float) -> float:
    """`edge_ground` of the part of an edge where v is from 0 to 1."""
    top, bottom = min(max(va, 0.0), 1.0), min(max(vb, 0.0), 1.0)
    if top == bottom or (ua <= 0 and ub <= 0):
        return 0.0
    slope = (ub - ua) / (vb - va)
    return edge_ground(fit, ua + slope * (top - va), ub + slope * (bottom - vb), top, bottom)


def _quad(upper: Floats, lower: Floats, at: np.uint64) -> tuple[float, float, float, float]:
    return upper[at], upper[at + _ONE], lower[at + _ONE], lower[at]


def _is_convex(
    u0: float, u1: float, u2: float, u3: float, v0: float, v1: float, v2: float, v3: float
) -> bool:
    """Whether each diagonal has the other's ends on its two sides."""
    a, b, c, d = u2 - u0, v2 - v0, u3 - u1, v3 - v1
    first = (a * (v1 - v0) - b * (u1 - u0)) * (a * (v3 - v0) - b * (u3 - u0))
    second = (c * (v0 - v1) - d * (u0 - u1)) * (c * (v2 - v1) - d * (u2 - u1))
    return (first < 0) & (second < 0)


def _put(
    amounts: Floats, indexes: Places, count: np.uint64, pixel: np.uint64, cell: int,
    share: float, area: float,
) -> np.uint64:  # fmt: skip
    """Add a piece unless it is a sliver, and return the new count."""
    indexes[CELL, count], indexes[PIXEL, count] = cell, pixel
    amounts[SHARE, count], amounts[AREA, count] = share, share * area
    return count + np.uint64(share > SLIVER)
