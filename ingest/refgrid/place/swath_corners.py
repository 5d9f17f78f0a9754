"""Derives the corners of a swath's pixels from their centres, as vectors on the unit sphere.

Two neighbouring centres are *linked* unless the step between them stands out from the steps
before and after it, as it does at a gap in a row or where one scan overlaps the next. Linked
pixels share corners, so they tile the ground. Across a broken link a pixel mirrors its other side,
so it keeps its own size.

`centres` is always (height, width, 3), with NaN for an unknown position. A direction is a pair
(down, across): (0, 1) along a row, or (1, 0) along a column.
"""

import math

import numpy as np

from refgrid.core.arrays import Bools, Floats, Ints
from refgrid.core.jit import native

Vector = tuple[float, float, float]

# A corner depends on the centres within this many pixels, and on no others.
MARGIN = 6
_GROWTH = 0.35  # by which share a step may outgrow the one before, towards the edge of a scan
_PLAINLY_REGULAR = 0.02  # a share of the step, well below any break
_LONGEST_STEP = 4.0  # times the steps two before and two after


def _step(centres: Floats, i: int, j: int, down: int, across: int) -> Vector:
    return (
        centres[i + down, j + across, 0] - centres[i, j, 0],
        centres[i + down, j + across, 1] - centres[i, j, 1],
        centres[i + down, j + across, 2] - centres[i, j, 2],
    )


def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _plus(a: Vector, times: float, b: Vector) -> Vector:
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@native
def irregularity(centres: Floats, down: int, across: int, out: Floats) -> None:
    """How far the step from each pixel to the next lies outside the range of the steps beside it.

    It is a share of the shorter of those steps, or -1 if there is nothing to compare it with.
    `out` is left as it is where there is no step, or an absurd one, and within 3 of the ends.
    """
    for i in range(2 * down, centres.shape[0] - 3 * down):
        for j in range(2 * across, centres.shape[1] - 3 * across):
            step = _step(centres, i, j, down, across)
            size = _dot(step, step)
            if not size > 0:
                continue
            before = _step(centres, i - down, j - across, down, across)
            after = _step(centres, i + down, j + across, down, across)
            back, on = _plus(step, -1.0, before), _plus(step, -1.0, after)
            if _dot(back, back) + _dot(on, on) < _PLAINLY_REGULAR**2 * size:
                out[i, j] = 0.0
                continue
            early = _step(centres, i - 2 * down, j - 2 * across, down, across)
            late = _step(centres, i + 2 * down, j + 2 * across, down, across)
            first, last, least = _dot(early, early), _dot(late, late), size / _LONGEST_STEP**2
            if (first > 0 or last > 0) and not (first > least or last > least):
                continue
            one_sided = not (_dot(before, before) > 0 and _dot(after, after) > 0)
            if one_sided:
                before, after = (before, early) if _dot(before, before) > 0 else (after, late)
            out[i, j] = _standing_out(step, before, after, one_sided)


def _standing_out(step: Vector, near: Vector, other: Vector, one_sided: bool) -> float:
    if not _dot(near, near) > 0:
        return -1.0
    if not _dot(other, other) > 0:
        # Of two steps that differ, the longer is the suspect.
        return max(math.sqrt(_dot(step, step) / _dot(near, near)) - 1 - _GROWTH, 0.0)
    span, off = _plus(other, -1.0, near), _plus(step, -1.0, near)
    off = _plus(off, -min(max(_dot(off, span) / (_dot(span, span) + 1e-300), 0.0), 1.0), span)
    shorter = min(_dot(near, near), _dot(other, other))
    allowed = min(3 * math.sqrt(_dot(span, span) / shorter), 2 * _GROWTH) if one_sided else 0.0
    return max(math.sqrt(_dot(off, off) / shorter) - allowed, 0.0)


def _own_step(centres: Floats, links: Bools, i: int, j: int, axis: int, side: int) -> Vector:
    """A pixel's forward step along an axis, taken on `side` (0 or 1) if it is linked there.

    Failing that it is the step on its other side, or of a pixel nearby, or NaN.
    """
    down, across = 1 - axis, axis
    for shift in (0, -1, 1, -2, 2):
        for back in (1 - side, side, 2, -1, 3, -2):
            row, column = i - back * down + shift * across, j - back * across + shift * down
            if links[axis, row, column]:
                return _step(centres, row, column, down, across)
    return np.nan, np.nan, np.nan


def _square_to(centre: Vector, other: Vector, length: float) -> Vector:
    """A step of this length along the ground, at right angles to another."""
    x = centre[1] * other[2] - centre[2] * other[1]
    y = centre[2] * other[0] - centre[0] * other[2]
    z = centre[0] * other[1] - centre[1] * other[0]
    scale = length / math.sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale


def _own_corner(
    centres: Floats, links: Bools, usual: Floats, i: int, j: int, below: int, right: int
) -> Vector:
    """Where one pixel would put its corner, from its own steps alone."""
    centre = centres[i, j, 0], centres[i, j, 1], centres[i, j, 2]
    down = across = (np.nan, np.nan, np.nan)
    for axis in range(2):
        step = _own_step(centres, links, i, j, axis, right if axis else below)
        down, across = (down, step) if axis else (step, across)
    if math.isnan(down[0]) and math.isnan(across[0]):
        across = _square_to(centre, (1e-9, 0.0, -1.0), usual[1])
    if math.isnan(down[0]):
        down = _square_to(centre, across, -usual[0])
    elif math.isnan(across[0]):
        across = _square_to(centre, down, usual[1])
    return _plus(_plus(centre, below - 0.5, down), right - 0.5, across)


@native
def derive_corners(
    centres: Floats, links: Bools, usual: Floats, points: Floats, index: Ints, scratch: Ints
) -> int:
    """Write corners as vectors of about unit length, and return their number. Corner 0 is NaN.

    `index` gets the four corners of each pixel that is more than `MARGIN` inside `centres`. `links`
    is (2, height, width): whether each pixel is linked to the next below it, and to the next on its
    right. `usual` holds the lengths of steps in those two directions, for pixels with no link.
    `points` has room for four corners a node and one more, and `scratch` is (2, 4).
    """
    height, width = index.shape[0], index.shape[1]
    points[0, 0] = points[0, 1] = points[0, 2] = np.nan
    # The four pixels round a node, clockwise from the upper left, and their links in turn.
    group, joined = scratch[0], scratch[1]
    count = 1
    for i in range(MARGIN - 1, MARGIN + height):
        for j in range(MARGIN - 1, MARGIN + width):
            joined[0], joined[1] = links[1, i, j], links[0, i, j + 1]
            joined[2], joined[3] = links[1, i + 1, j], links[0, i, j]
            if joined[0] and joined[1] and joined[2] and joined[3]:
                for axis in range(3):
                    points[count, axis] = 0.25 * (
                        centres[i, j, axis] + centres[i, j + 1, axis]
                        + centres[i + 1, j, axis] + centres[i + 1, j + 1, axis]
                    )  # fmt: skip
                group[0] = group[1] = group[2] = group[3] = count
                count += 1
            else:
                count = _split_node(centres, links, usual, i, j, joined, group, points, count)
            for turn in range(4):
                row, column = i + turn // 2 - MARGIN, j + (turn + 1) // 2 % 2 - MARGIN
                if 0 <= row < height and 0 <= column < width:
                    index[row, column, (turn + 2) % 4] = group[turn]
    return count


def _split_node(
    centres: Floats,
    links: Bools,
    usual: Floats,
    i: int,
    j: int,
    joined: Ints,
    group: Ints,
    points: Floats,
    count: int,
) -> int:
    """Give each run of linked pixels round a node the mean of their own corners."""
    first = 0
    while joined[(first + 3) & 3]:
        first += 1
    total, members = (0.0, 0.0, 0.0), 0
    for offset in range(4):
        turn = (first + offset) & 3
        below, right = turn // 2, (turn + 1) // 2 % 2
        group[turn] = 0
        if math.isnan(centres[i + below, j + right, 0]):
            continue
        corner = _own_corner(centres, links, usual, i + below, j + right, 1 - below, 1 - right)
        total, members = _plus(total, 1.0, corner), members + 1
        group[turn] = count
        if not joined[turn]:
            for axis in range(3):
                points[count, axis] = total[axis] / members
            total, members, count = (0.0, 0.0, 0.0), 0, count + 1
    return count
