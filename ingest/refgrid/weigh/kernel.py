"""Cuts rows of pixels into the pieces that lie in each cell. Cells are unit squares.

Most pixels lie in one cell or cross one edge, and are classified and cut by vector loops.
"""

import numpy as np

from refgrid.core.arrays import Bools, Floats
from refgrid.core.jit import native
from refgrid.weigh.buffers import (
    COLUMNS,
    COUNT,
    EXACT,
    JOINS,
    LINES,
    NORTH_POLE,
    PERIOD,
    SLIVER,
    SNAP,
    SOUTH_POLE,
    Places,
    put_piece,
)
from refgrid.weigh.density import FITTED_LINE, mean_density
from refgrid.weigh.geometry import area_beyond, edge_in_quadrant, snapped, span, stand_in, turn
from refgrid.weigh.polygon import DENSITY, cut_any

# Kinds of pixel. _SAME_CELL is inside the cell of the one before; _CORNER lies in 2 by 2 cells.
_SKIPPED, _OTHER, _INSIDE, _SAME_CELL, _CORNER, _EAST, _SOUTH = range(7)


@native
def cut_pixels(
    u: Floats,
    v: Floats,
    own_corners: bool,
    live: Bools,
    start: int,
    method: int,
    frame: Floats,
    places: Places,
    shares: Floats,
    weights: Floats,
    areas: Floats,
    ring: Floats,
    corners: Floats,
    extents: Floats,
    cells: Places,
) -> tuple[int, int, int]:
    """Cut the live pixels from `start` on, until they end or the next one does not fit.

    Returns the next pixel, the number of pieces, and the number of live pixels with no place.
    A piece's share is of its pixel; `areas` gets each pixel's area in cells. Unless `weights` is
    empty, it gets each piece's share of its cell's ground. The rest is scratch:

    - `ring`, 7 by 8: the pixel at hand, as `refgrid.weigh.polygon` describes.
    - `corners`, 8 by the width + 1: a row's snapped corners, with u in rows 0-3 and v in 4-7.
    - `extents`, 5 by the width: each pixel's share beyond the edge that it crosses, then the west,
      east, north and south of its `stand_in`.
    - `cells`, 4 by the width: each pixel's kind, line and column, and its kind taken alone.
    """
    height, width = live.shape
    by_area = len(weights) > 0
    kinds, lines, columns, beyond = cells[0], cells[1], cells[2], extents[0]
    count = unplaced = 0
    ring[DENSITY, FITTED_LINE] = np.nan

    for row in range(start // width, height):
        if own_corners:
            for corner in range(4):
                first = 4 * row * width + corner
                _snap_row(u[first::4], frame[SNAP], corners[corner, :width])
                _snap_row(v[first::4], frame[SNAP], corners[4 + corner, :width])
            u0, u1, u2, u3 = corners[0], corners[1], corners[2], corners[3]
            v0, v1, v2, v3 = corners[4], corners[5], corners[6], corners[7]
        else:
            # One row's lower corners are the next one's upper corners.
            for edge in range(row + (row > start // width), row + 2):
                _snap_row(u[edge * (width + 1) :], frame[SNAP], corners[edge & 1])
                _snap_row(v[edge * (width + 1) :], frame[SNAP], corners[4 + (edge & 1)])
            u0, u3 = corners[row & 1], corners[~row & 1]
            v0, v3 = corners[4 + (row & 1)], corners[4 + (~row & 1)]
            u1, u2, v1, v2 = u0[1:], u3[1:], v0[1:], v3[1:]
        row_areas = areas[row * width : (row + 1) * width]
        _classify(
            u0, u1, u2, u3, v0, v1, v2, v3, live[row], method, frame, row_areas, extents, cells
        )

        column = max(start - row * width, 0)
        while column < width:
            if not by_area:
                column, count = _cut_simple(
                    cells, beyond, column, row * width, places, shares, count
                )
                if column == width:
                    break
            pixel, kind, line, cell = (
                row * width + column,
                kinds[column],
                lines[column],
                columns[column],
            )
            if count + 4 > len(shares):
                return pixel, count, unplaced
            at, column = column, column + 1
            if kind == _SKIPPED:
                continue
            ring[0, 0], ring[0, 1], ring[0, 2], ring[0, 3] = u0[at], u1[at], u2[at], u3[at]
            ring[1, 0], ring[1, 1], ring[1, 2], ring[1, 3] = v0[at], v1[at], v2[at], v3[at]
            if not areas[pixel] < np.inf:
                unplaced += 1
            elif _INSIDE <= kind <= _SAME_CELL:
                north, south = span(ring[1, 0], ring[1, 1], ring[1, 2], ring[1, 3])
                put_piece(places, shares, count, pixel, line, cell, 1.0)
                if by_area:
                    weights[count] = areas[pixel] * mean_density(
                        ring[DENSITY], frame, line, north, south
                    )
                count += 1
            else:
                after = -1
                if kind == _CORNER and method == EXACT and not by_area:
                    after = _cut_in_four(ring, pixel, line, cell, places, shares, count)
                if after < 0:
                    after = cut_any(
                        ring, pixel, method, frame, places, shares, weights, areas, count
                    )
                if after < 0:
                    return pixel, count, unplaced
                unplaced += areas[pixel] < 0
                count = after
    return height * width, count, unplaced


def _snap_row(values: Floats, tolerance: float, out: Floats) -> None:
    """Put coordinates that rounding has moved off a cell's edge back on it."""
    for i in range(len(out)):
        out[i] = snapped(values[i], tolerance)


def _cut_simple(
    cells: Places, beyond: Floats, start: int, first_pixel: int,
    places: Places, shares: Floats, count: int,
) -> tuple[int, int]:  # fmt: skip
    """Cut pixels that cross one edge at most. Returns the next column, and the number of pieces."""
    kinds, lines, columns, room = cells[0], cells[1], cells[2], len(shares) - 4
    column, end = np.uint64(start), np.uint64(len(beyond))
    while column < end:
        kind, line, cell, first = kinds[column], lines[column], columns[column], np.int64(column)
        if count > room or kind in (_OTHER, _CORNER):
            break
        share = beyond[column]
        column += np.uint64(1)
        if kind >= _EAST:
            put_piece(places, shares, count, first_pixel + first, line, cell, 1 - share)
            line, cell = line + (kind == _SOUTH), cell + (kind == _EAST)
            put_piece(places, shares, count + 1, first_pixel + first, line, cell, share)
            count += 2
        elif kind != _SKIPPED:
            while column < end and kinds[column] == _SAME_CELL:
                column += np.uint64(1)
            put_piece(places, shares, count, first_pixel + first, line, cell, 1.0)
            places[4 * count + COUNT] = np.int64(column) - first
            count += 1
    return int(np.int64(column)), count


def _classify(
    u0: Floats, u1: Floats, u2: Floats, u3: Floats, v0: Floats, v1: Floats, v2: Floats, v3: Floats,
    live: Bools, method: int, frame: Floats, areas: Floats, extents: Floats, cells: Places,
) -> None:  # fmt: skip
    """Find each pixel's area and kind. These loops have no branches, so they run as vectors."""
    for i in range(len(live)):
        areas[i] = abs((u2[i] - u0[i]) * (v3[i] - v1[i]) - (u3[i] - u1[i]) * (v2[i] - v0[i])) / 2
    if method == EXACT:
        _find_kinds(u0, u1, u2, u3, v0, v1, v2, v3, frame, extents[0], cells)
    else:
        west, east, north, south = extents[1], extents[2], extents[3], extents[4]
        snap, seam = frame[SNAP], frame[PERIOD] / 2 if frame[JOINS] else np.inf
        for i in range(len(live)):
            low, high = span(u0[i], u1[i], u2[i], u3[i])
            west[i], east[i], north[i], south[i] = stand_in(
                u0[i], u1[i], u2[i], u3[i], v0[i], v1[i], v2[i], v3[i], method, snap
            )
            west[i] = west[i] if high - low < seam else np.nan
        _find_kinds(west, east, east, west, north, north, south, south, frame, extents[0], cells)
    kinds, lines, columns, own = cells[0], cells[1], cells[2], cells[3]
    for i in range(len(live)):
        kind, has_area = own[i], areas[i] > 0
        own[i] = (kind if has_area else _OTHER) * live[i]  # _SKIPPED is 0
    kinds[0] = own[0]
    for i in range(len(live) - 1):
        kind = own[i + 1]
        same = (lines[i + 1] == lines[i]) & (columns[i + 1] == columns[i])
        kinds[i + 1] = _SAME_CELL if same & (kind == _INSIDE) & (own[i] == _INSIDE) else kind


def _find_kinds(
    u0: Floats, u1: Floats, u2: Floats, u3: Floats, v0: Floats, v1: Floats, v2: Floats, v3: Floats,
    frame: Floats, beyond: Floats, cells: Places,
) -> None:  # fmt: skip
    """Each pixel's kind and first cell; and if it crosses one edge, its share beyond that."""
    kinds, lines, columns = cells[3], cells[1], cells[2]
    widest = min(frame[PERIOD] / 2 if frame[JOINS] else np.inf, 2.0)
    first_line, last_line = max(frame[NORTH_POLE], -1e-300), min(frame[SOUTH_POLE], frame[LINES])
    last_column = frame[COLUMNS]
    for i in range(len(beyond)):
        a0, a1, a2, a3, b0, b1, b2, b3 = u0[i], u1[i], u2[i], u3[i], v0[i], v1[i], v2[i], v3[i]
        west, east = span(a0, a1, a2, a3)
        north, south = span(b0, b1, b2, b3)
        line, cell = np.floor(north), np.floor(west)
        twice = (a2 - a0) * (b3 - b1) - (a3 - a1) * (b2 - b0)
        near = (
            (west >= 0) & (east < last_column) & (north > first_line) & (south < last_line)
            & (east - cell < widest) & (south - line < 2) & (abs(twice) < np.inf)
        )  # fmt: skip
        in_line, in_column = south <= line + 1, east <= cell + 1
        # Swapping the axes turns a cut along a line into a cut along a column.
        edge = (cell if in_line else line) + 1
        share = 2 * area_beyond(
            a0 if in_line else b0, a1 if in_line else b1,
            a2 if in_line else b2, a3 if in_line else b3,
            b0 if in_line else a0, b1 if in_line else a1,
            b2 if in_line else a2, b3 if in_line else a3,
            edge,
        ) / (twice if in_line else -twice)  # fmt: skip
        split = (
            (_EAST if in_line else _SOUTH) if (share > SLIVER) & (share < 1 - SLIVER) else _OTHER
        )
        kind = _INSIDE if in_line & in_column else split if in_line | in_column else _CORNER
        kinds[i], beyond[i] = kind if near else _OTHER, share
        lines[i], columns[i] = np.int32(line if near else 0.0), np.int32(cell if near else 0.0)


def _cut_in_four(
    ring: Floats, pixel: int, line: int, cell: int, places: Places, shares: Floats, count: int
) -> int:
    """Cut a pixel within 2 by 2 cells. Returns the new number of pieces, or -1 if it is twisted."""
    u, v = ring[0], ring[1]
    first, second = turn(u, v, 0, 1, 2), turn(u, v, 0, 2, 3)
    if first * second <= 0 or turn(u, v, 0, 1, 3) * turn(u, v, 1, 2, 3) <= 0:
        return -1
    signed = (first + second) / 2
    east = area_beyond(u[0], u[1], u[2], u[3], v[0], v[1], v[2], v[3], cell + 1.0) / signed
    south = -area_beyond(v[0], v[1], v[2], v[3], u[0], u[1], u[2], u[3], line + 1.0) / signed
    both = 0.0
    for i in range(4):
        ua, va = u[i] - cell - 1, v[i] - line - 1
        ub, vb = u[(i + 1) & 3] - cell - 1, v[(i + 1) & 3] - line - 1
        both += edge_in_quadrant(ua, va, ub, vb) / signed
    for i, share in enumerate((1 - east - south + both, east - both, south - both, both)):
        put_piece(places, shares, count, pixel, line + (i >> 1), cell + (i & 1), share)
        count += share > SLIVER
    return count
