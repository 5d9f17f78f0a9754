"""Weighs a block of pixels that are no larger than cells, in one pass.

Each row's corners are worked out, cut and summed for every band while they are in the processor's
cache. The shapes are those of the general kernel, so the sums are too.
"""

import math
from collections.abc import Sequence

import numpy as np

from refgrid.core.arrays import Floats, Ints, Window
from refgrid.core.jit import native
from refgrid.core.mesh import Mesh, mesh_row
from refgrid.weigh.buffers import NORTH_POLE, SNAP, Places
from refgrid.weigh.geometry import snapped
from refgrid.weigh.overlap import CellPlane, buffers
from refgrid.weigh.row_pieces import (
    AMOUNTS,
    AREA,
    CELL,
    GROUND,
    INDEXES,
    PIXEL,
    RUN_START,
    SHARE,
    cut_crossing,
    find_ground,
    find_runs,
    locate,
)
from refgrid.weigh.sums import (
    CATEGORICAL,
    CLASS_COVERAGE,
    CONTINUOUS,
    COVERAGE,
    LARGEST_CLASS,
    M2,
    MAX,
    MAX_W,
    MIN,
    SCENES,
    SUM_VW,
    SUM_W,
    CellSums,
    Links,
    at_most_whole,
    find_row,
)

_ROOM = 2**18 + 2**16  # rows of sums in one pass
# A row of sums has 8 items: those of `CONTINUOUS` or `CATEGORICAL`, and these.
_PIXELS, _ORIGIN = SCENES, 7
_ONE = np.uint64(1)


def sum_small_pixels(
    mesh: Mesh, bands: Sequence[Floats], plane: CellPlane, categorical: bool, by_area: bool
) -> list[CellSums] | None:
    """Each band's sums, or None if the block needs the general kernel.

    A band is (height, width), with NaN for no value.
    """
    box = _cells_under(mesh, plane)
    if box is None:
        return None
    cells = box.width * box.height + 1  # the last is the spare one of `cut_crossing`
    if cells > min(_ROOM, 2 * bands[0].size + 64):
        return None
    at_once = max(_ROOM // (bands[0].size if categorical else cells), 1)
    found: list[CellSums] = []
    for start in range(0, len(bands), at_once):
        some = bands[start : start + at_once]
        values = np.stack(some) if len(some) > 1 else some[0][None]
        sums = _sum_box(mesh, np.ascontiguousarray(values), plane, box, categorical, by_area)
        if sums is None:
            return None
        found += sums
    return found


def _cells_under(mesh: Mesh, plane: CellPlane) -> Window | None:
    """The rectangle of cells round the corners. None at a pole, or if it may meet itself."""
    west, east, north, south = mesh.bounds
    near, period = plane.snap, plane.period
    if not (plane.poles[0] + near < north and south < plane.poles[1] - near):
        return None
    if not all(abs(bound) < 2**31 for bound in mesh.bounds):
        return None
    left, top = math.floor(west + near / 2), math.floor(north + near / 2)
    right, bottom = math.ceil(east - near / 2), math.ceil(south - near / 2)
    if period and (period <= 4 or right - left > period):
        return None
    # Where 360° is no whole number of cells, the next turn's edges lie elsewhere.
    if period % 1 and (left < min(plane.columns - period, 0) or right > period):
        return None
    return Window(left, top, right - left, bottom - top)


def _sum_box(
    mesh: Mesh, values: Floats, plane: CellPlane, box: Window, categorical: bool, by_area: bool
) -> list[CellSums] | None:
    bands, _, width = values.shape
    cells = box.width * box.height + 1
    room = _ROOM if categorical else bands * cells
    table = buffers.take("stats", 8 * room)
    keys = buffers.take("found", 2 * room).view(np.int64)
    links = buffers.take("links", room // 2 + 1).view(np.int32)
    heads = buffers.take("heads", 1 << (bands * cells).bit_length() if categorical else 0)
    heads.view(np.int32)[:] = -1
    fits = np.full((box.height + 1, 8), np.nan)
    scratch = (
        np.empty((4, width + 1)),
        np.empty((AMOUNTS, 4 * width + 72)),
        np.empty((INDEXES, 4 * width + 72), np.int32),
    )
    count = _sum_rows(
        mesh.rows, mesh.points, mesh.sides, values, plane.frame, *box, categorical, by_area,
        table, heads.view(np.int32), links, keys, fits, *scratch,
    )  # fmt: skip
    if count < 0:
        return None
    period = 0 if plane.period % 1 else int(plane.period)
    found = []
    for band in range(bands):
        rows = count if categorical else cells
        places = np.empty((3, rows), np.int64)
        stats = np.empty((rows, len(CATEGORICAL if categorical else CONTINUOUS)))
        kept, pixels = _collect(
            table, keys, count, band, *box, plane.lines, plane.columns, period, places, stats
        )
        line, column, classes = places[:, :kept]
        found.append(CellSums(line, column, classes, stats[:kept], pixels))
    return found


@native
def _sum_rows(
    rows: Ints, points: Floats, sides: Floats, values: Floats, frame: Floats,
    left: int, top: int, columns: int, lines: int, categorical: bool, by_area: bool,
    table: Floats, heads: Links, links: Links, keys: Ints,
    fits: Floats, corners: Floats, amounts: Floats, indexes: Places,
) -> int:  # fmt: skip
    """Fill the table, and return its number of rows, or -1 to give up.

    It has a row for each band and cell in turn; or for classes, those that `find_row` gives out.
    """
    bands, height, width = values.shape
    cells, below, snap = lines * columns + 1, 0, frame[SNAP]
    count = 0 if categorical else bands * cells
    for index in range(count):
        sums = table[8 * index :]
        sums[SUM_W] = sums[SUM_VW] = sums[M2] = sums[COVERAGE] = sums[_PIXELS] = 0.0
        sums[MIN], sums[MAX], sums[_ORIGIN] = np.inf, -np.inf, np.nan
    uneven = by_area and np.isfinite(frame[NORTH_POLE])
    weights = amounts[GROUND if uneven else AREA if by_area else SHARE]

    for row in range(height + 1):
        below += row > rows[below]
        for axis in range(2):
            edge = corners[2 * axis + (row & 1)]
            mesh_row(rows, points[axis], sides[axis], row, below, edge)
            for i in range(len(edge)):
                edge[i] = snapped(edge[i], snap)
        if row == 0:
            continue
        if not locate(corners, top, left, lines, columns, amounts, indexes):
            return -1
        pieces = cut_crossing(corners, columns, cells - 1, amounts, indexes)
        if pieces < 0:
            return -1
        if uneven:
            find_ground(corners, pieces, top, left, columns, frame, fits, amounts, indexes)
        runs = find_runs(width, indexes)
        for band in range(bands):
            line = values[band, row - 1]
            if not categorical:
                _add_runs(line, runs, weights, amounts, indexes, table[8 * band * cells :])
                _add_rest(line, pieces, weights, amounts, indexes, table[8 * band * cells :])
                continue
            if 8 * (count + pieces) > len(table):
                return -1
            count = _add_classes(
                line,
                pieces,
                weights,
                amounts,
                indexes,
                band * cells,
                table,
                heads,
                links,
                keys,
                count,
            )
            if count < 0:
                return -1
    return count


def _add_runs(
    values: Floats, runs: int, weights: Floats, amounts: Floats, indexes: Places, table: Floats
) -> None:
    """Sums are taken about each cell's first value, so that 1e9 ± 1 keeps its deviation."""
    shares, areas, cells, starts = amounts[SHARE], amounts[AREA], indexes[CELL], indexes[RUN_START]
    for run in range(runs):
        at, end = np.uint64(starts[run]), np.uint64(starts[run + 1])
        sums = table[8 * np.int64(np.uint32(cells[at])) :]
        while at < end and np.isnan(values[at]):
            at += _ONE
        if at == end:
            continue
        origin = values[at] if np.isnan(sums[_ORIGIN]) else sums[_ORIGIN]
        weight = total = squares = area = pixels = 0.0
        low, high = sums[MIN], sums[MAX]
        while at < end:
            value = values[at]
            if not np.isnan(value):
                weighted = weights[at] * (value - origin)
                weight, total = weight + weights[at], total + weighted
                squares += weighted * (value - origin)
                area, pixels = area + areas[at], pixels + shares[at]
                low, high = low if low < value else value, high if high > value else value
            at += _ONE
        sums[SUM_W] += weight
        sums[SUM_VW] += total
        sums[M2] += squares
        sums[COVERAGE] += area
        sums[_PIXELS] += pixels
        sums[MIN], sums[MAX], sums[_ORIGIN] = low, high, origin


def _add_rest(
    values: Floats, pieces: int, weights: Floats, amounts: Floats, indexes: Places, table: Floats
) -> None:
    """`_add_runs` for the pieces that follow the last pixel's."""
    shares, areas, cells, pixels = amounts[SHARE], amounts[AREA], indexes[CELL], indexes[PIXEL]
    for at in range(np.uint64(len(values)), np.uint64(pieces)):
        value = values[np.uint32(pixels[at])]
        if np.isnan(value):
            continue
        sums = table[8 * np.int64(np.uint32(cells[at])) :]
        origin = value if np.isnan(sums[_ORIGIN]) else sums[_ORIGIN]
        weighted, low, high = weights[at] * (value - origin), sums[MIN], sums[MAX]
        sums[SUM_W] += weights[at]
        sums[SUM_VW] += weighted
        sums[M2] += weighted * (value - origin)
        sums[COVERAGE] += areas[at]
        sums[_PIXELS] += shares[at]
        sums[MIN], sums[MAX] = low if low < value else value, high if high > value else value
        sums[_ORIGIN] = origin


def _add_classes(
    values: Floats, pieces: int, weights: Floats, amounts: Floats, indexes: Places,
    first_cell: int, table: Floats, heads: Links, links: Links, keys: Ints, count: int,
) -> int:  # fmt: skip
    """Returns the new number of rows, or -1 at a value that is no class."""
    shares, areas, cells = amounts[SHARE], amounts[AREA], indexes[CELL]
    at, width = np.uint64(0), np.uint64(len(values))
    while at < np.uint64(pieces):
        value, cell = values[at if at < width else np.uint64(indexes[PIXEL, at])], cells[at]
        weight = heaviest = weights[at]
        area, pixels = areas[at], shares[at]
        at += _ONE
        if np.isnan(value):
            continue
        while at < width and (cells[at] == cell) & (values[at] == value):
            weight, area, pixels = weight + weights[at], area + areas[at], pixels + shares[at]
            heaviest = heaviest if heaviest > weights[at] else weights[at]
            at += _ONE
        if value != np.floor(value) or abs(value) > LARGEST_CLASS:
            return -1
        index = find_row(heads, links, keys, count, first_cell + cell, int(value))
        sums = table[8 * index :]
        if index == count:
            count += 1
            sums[SUM_W] = sums[MAX_W] = sums[CLASS_COVERAGE] = sums[_PIXELS] = 0.0
        sums[SUM_W] += weight
        sums[MAX_W] = sums[MAX_W] if sums[MAX_W] > heaviest else heaviest
        sums[CLASS_COVERAGE] += area
        sums[_PIXELS] += pixels
    return count


@native
def _collect(
    table: Floats, keys: Ints, count: int, band: int, left: int, top: int, columns: int, lines: int,
    grid_lines: int, grid_columns: int, period: int, places: Ints, stats: Floats,
) -> tuple[int, float]:  # fmt: skip
    """One band's rows that lie on the grid: their line, column and class, and finished sums.

    Returns their number, and how many pixels went into them.
    """
    cells, categorical = lines * columns + 1, stats.shape[1] == len(CATEGORICAL)
    kept, pixels = 0, 0.0
    for index in range(
        0 if categorical else band * cells, count if categorical else (band + 1) * cells
    ):
        sums, cell = table[8 * index :], (keys[2 * index] if categorical else index) - band * cells
        if not (0 <= cell < cells - 1 and sums[SUM_W] > 0):
            continue
        inner_line = int((cell + 0.5) / columns)
        line, column = top + inner_line, left + cell - inner_line * columns
        if period and not 0 <= column < period:
            column %= period
        if not (0 <= line < grid_lines and 0 <= column < grid_columns):
            continue
        places[0, kept], places[1, kept] = line, column
        places[2, kept] = keys[2 * index + 1] if categorical else 0
        out, weight = stats[kept], sums[SUM_W]
        out[SUM_W] = weight
        if categorical:
            out[MAX_W], out[CLASS_COVERAGE] = sums[MAX_W], at_most_whole(sums[CLASS_COVERAGE])
        else:
            out[SUM_VW] = sums[SUM_VW] + sums[_ORIGIN] * weight
            out[M2] = max(sums[M2] - sums[SUM_VW] * (sums[SUM_VW] / weight), 0.0)
            out[MIN], out[MAX] = sums[MIN], sums[MAX]
            out[COVERAGE], out[SCENES] = at_most_whole(sums[COVERAGE]), 1.0
        kept, pixels = kept + 1, pixels + sums[_PIXELS]
    return kept, pixels
