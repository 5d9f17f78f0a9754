"""Sums by cell: how pieces and values become them, and how they merge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Floats, Ints
from refgrid.core.errors import InputError
from refgrid.core.jit import native
from refgrid.weigh.buffers import COLUMN, COUNT, LINE, PIXEL, Places
from refgrid.weigh.overlap import Pieces, buffers

TILE = 64  # cells a side; part of the stored format
_TILE_BITS, _ROW_BITS = 6, 25  # of a cell's column in its tile, and of a tile's in the grid
# The columns of `stats`, named as in a layer's table.
CONTINUOUS = ("sum_w", "sum_vw", "m2", "min", "max", "coverage", "scenes")
CATEGORICAL = ("sum_w", "max_w", "coverage")
SUM_W, SUM_VW, M2, MIN, MAX, COVERAGE, SCENES = range(7)
MAX_W, CLASS_COVERAGE = 1, 2
CLASS_BITS = 41
LARGEST_CLASS = 2 ** (CLASS_BITS - 1) - 1

Tile = tuple[int, int]  # (l - 1) // TILE, (k - 1) // TILE
Links = NDArray[np.int32]
Seen = NDArray[np.uint8]  # a row of bits for each row of sums: see `sample_points`


@dataclass(frozen=True)
class Sums:
    """One tile's sums: a row of `stats` for each key. Keys are sorted and unique.

    A key is the cell's index in the tile, line by line, times 2**CLASS_BITS, plus the class.
    """

    keys: Ints
    stats: Floats
    seen: Seen | None = None  # of one scene, in a layer that counts once per pass

    @property
    def cells(self) -> Ints:
        return np.asarray((self.keys + LARGEST_CLASS) >> CLASS_BITS)

    @property
    def classes(self) -> Ints:
        return self.keys - (self.cells << CLASS_BITS)

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.stats.nbytes + (0 if self.seen is None else self.seen.nbytes)

    def addresses(self, tile: Tile) -> tuple[Ints, Ints]:
        """l and k of each row."""
        cells = self.cells
        return tile[0] * TILE + cells // TILE + 1, tile[1] * TILE + cells % TILE + 1


@dataclass(frozen=True)
class CellSums:
    """Sums in no order: a row of `stats` for each cell, or for each cell and class."""

    line: Ints  # from 0
    column: Ints  # from 0
    classes: Ints  # 0 where there are none
    stats: Floats
    pixels: float  # how many pixels went in, parts included
    seen: Seen | None = None

    def by_tile(self) -> Iterator[tuple[Tile, Sums]]:
        if not len(self.line):
            return
        low = TILE - 1
        tiles = (self.line >> _TILE_BITS << _ROW_BITS) + (self.column >> _TILE_BITS)
        cells = ((self.line & low) << _TILE_BITS) + (self.column & low)
        # One key sorts several times as fast as two, and faster still for being nearly in order.
        places = (tiles << 2 * _TILE_BITS) + cells
        has_classes = self.classes.any()
        order = np.lexsort((self.classes, places)) if has_classes else places.argsort(kind="stable")
        tiles, keys = tiles[order], ((cells << CLASS_BITS) + self.classes)[order]
        starts = [0, *(np.flatnonzero(tiles[1:] != tiles[:-1]) + 1).tolist(), len(tiles)]
        for start, end in pairwise(starts):
            tile = divmod(int(tiles[start]), 1 << _ROW_BITS)
            rows = order[start:end]
            seen = None if self.seen is None else self.seen[rows]
            yield tile, Sums(keys[start:end].copy(), self.stats.take(rows, axis=0), seen)


def sum_pieces(pieces: Pieces, values: Floats, categorical: bool = False) -> CellSums:
    """Sum one band over the pieces. `values` is (height, width), with NaN for no value."""
    values = np.ascontiguousarray(values, np.float64).ravel()
    room = len(pieces.shares) + (len(values) if categorical else 0)
    # A cell has several pieces as a rule, and a small table stays in the processor's cache.
    heads = buffers.take("heads", 1 << max(room.bit_length() - 4, 8)).view(np.int32)
    heads[:] = -1
    links = buffers.take("links", room // 2 + 1).view(np.int32)
    found = buffers.take("found", 2 * room).view(np.int64).reshape(room, 2)
    stats = buffers.take("stats", 8 * room).reshape(room, 8)
    # Flat arrays give the compiler constant strides.
    table = heads, links, found.ravel(), stats.ravel()
    arguments = pieces.places.ravel(), pieces.shares, pieces.weights, values, *table
    if categorical:
        count, pixels, refused = _sum_classes(*arguments, pieces.areas)
        if not np.isnan(refused):
            raise InputError(
                f"it holds the value {refused:.9g}, and a categorical layer takes only whole "
                f"numbers within ±{LARGEST_CLASS:.0e}. Use a continuous layer, or check --scale "
                "and --nodata."
            )
    else:
        count, pixels = _sum_values(*arguments, pieces.areas)
    cells = found[:count, 0]
    width = len(CATEGORICAL if categorical else CONTINUOUS)
    return CellSums(
        cells >> 32,
        cells & 0xFFFFFFFF,
        found[:count, 1].copy(),
        stats[:count, :width].copy(),
        pixels,
    )


def merge(parts: Sequence[Sums], same_scene: bool = False) -> Sums:
    """The total of several sums of one tile. Parts of the same scene count it once."""
    if len(parts) == 1:
        return parts[0]
    total = parts[0]
    for part in parts[1:]:
        keys = np.empty(len(total.keys) + len(part.keys), np.int64)
        stats = np.empty((len(keys), total.stats.shape[1]))
        count = _merge(total.keys, total.stats, part.keys, part.stats, same_scene, keys, stats)
        total = Sums(keys[:count], stats[:count])
    seen = None
    for part in parts:
        if same_scene and part.seen is not None:
            if seen is None:
                seen = np.zeros((len(total.keys), part.seen.shape[1]), np.uint8)
            seen[np.searchsorted(total.keys, part.keys)] |= part.seen
    return Sums(total.keys.copy(), total.stats.copy(), seen)


def find_row(heads: Links, links: Links, found: Ints, count: int, cell: int, number: int) -> int:
    """The row of a cell and class in a chained hash table. A new one gets the row `count`.

    `heads` has each bucket's first row, `links` each row's next, and `found` each row's key.
    """
    bucket = np.uint64(((cell >> 32) * 521 + cell + number * 40503) & (len(heads) - 1))
    slot = heads[bucket]
    while slot >= 0:
        if found[2 * np.int64(slot)] == cell and found[2 * np.int64(slot) + 1] == number:
            return int(slot)
        slot = links[np.uint64(slot)]
    found[2 * count], found[2 * count + 1], links[count] = cell, number, heads[bucket]
    heads[bucket] = count
    return count


def at_most_whole(coverage: float) -> float:
    """One scene sees a cell once at most. An exact 1 also costs the ledger nothing to keep."""
    return 1.0 if coverage > 1 - 1e-10 else coverage


@native
def _sum_values(
    places: Places,
    shares: Floats,
    weights: Floats,
    values: Floats,
    heads: Links,
    links: Links,
    found: Ints,
    stats: Floats,
    areas: Floats,
) -> tuple[int, float]:
    """Sums are taken about each cell's first value, so that 1e9 ± 1 keeps its deviation.

    `stats` has 8 items for each cell: those of `CONTINUOUS`, and then that first value.
    """
    count, pixels, origin = 0, 0.0, 7
    for piece in range(len(shares)):
        first, more = np.uint64(places[4 * piece + PIXEL]), places[4 * piece + COUNT] - 1
        while np.isnan(values[first]) and more > 0:
            first, more = first + np.uint64(1), more - 1
        low = high = values[first]
        if np.isnan(low):
            continue
        cell = (np.int64(places[4 * piece + LINE]) << 32) + places[4 * piece + COLUMN]
        slot = find_row(heads, links, found, count, cell, 0)
        sums = stats[8 * slot :]
        if slot == count:
            count += 1
            sums[SUM_W] = sums[SUM_VW] = sums[M2] = sums[COVERAGE] = 0.0
            sums[MIN] = sums[MAX] = sums[origin] = low
        base = sums[origin]
        number, total, area = 1.0, low - base, areas[first]
        squares = total * total
        while more > 0:
            first, more = first + np.uint64(1), more - 1
            value = values[first]
            if not np.isnan(value):
                number += 1
                total += value - base
                squares += (value - base) * (value - base)
                area += areas[first]
                low, high = min(low, value), max(high, value)
        weight, share = weights[piece], shares[piece]
        sums[SUM_W] += weight * number
        sums[SUM_VW] += weight * total
        sums[M2] += weight * squares
        sums[COVERAGE] += share * area
        sums[MIN], sums[MAX] = min(sums[MIN], low), max(sums[MAX], high)
        pixels += share * number
    for slot in range(count):
        sums = stats[8 * slot :]
        weight, total = sums[SUM_W], sums[SUM_VW]
        sums[M2] = max(sums[M2] - total * (total / weight), 0.0)
        sums[SUM_VW] = total + sums[origin] * weight
        sums[COVERAGE], sums[SCENES] = at_most_whole(sums[COVERAGE]), 1.0
    return count, pixels


@native
def _sum_classes(
    places: Places,
    shares: Floats,
    weights: Floats,
    values: Floats,
    heads: Links,
    links: Links,
    found: Ints,
    stats: Floats,
    areas: Floats,
) -> tuple[int, float, float]:
    """Also returns the first value that is no class, or NaN."""
    count, pixels = 0, 0.0
    for piece in range(len(shares)):
        pixel, end = (
            places[4 * piece + PIXEL],
            places[4 * piece + PIXEL] + places[4 * piece + COUNT],
        )
        cell = (np.int64(places[4 * piece + LINE]) << 32) + places[4 * piece + COLUMN]
        while pixel < end:
            first, value = pixel, values[np.uint64(pixel)]
            pixel += 1
            if np.isnan(value):
                continue
            area = areas[np.uint64(first)]
            while pixel < end and values[np.uint64(pixel)] == value:
                area += areas[np.uint64(pixel)]
                pixel += 1
            if value != np.floor(value) or abs(value) > LARGEST_CLASS:
                return count, pixels, value
            slot = find_row(heads, links, found, count, cell, int(value))
            sums = stats[8 * slot :]
            if slot == count:
                count += 1
                sums[SUM_W] = sums[MAX_W] = sums[CLASS_COVERAGE] = 0.0
            sums[SUM_W] += weights[piece] * (pixel - first)
            sums[MAX_W] = max(sums[MAX_W], weights[piece])
            sums[CLASS_COVERAGE] = at_most_whole(sums[CLASS_COVERAGE] + shares[piece] * area)
            pixels += shares[piece] * (pixel - first)
    return count, pixels, np.nan


@native
def _merge(
    a_keys: Ints, a: Floats, b_keys: Ints, b: Floats, same_scene: bool, keys: Ints, out: Floats
) -> int:
    width = out.shape[1]
    i = j = count = 0
    while i < len(a_keys) or j < len(b_keys):
        if j == len(b_keys) or (i < len(a_keys) and a_keys[i] < b_keys[j]):
            keys[count] = a_keys[i]
            for column in range(width):
                out[count, column] = a[i, column]
            i += 1
        elif i == len(a_keys) or b_keys[j] < a_keys[i]:
            keys[count] = b_keys[j]
            for column in range(width):
                out[count, column] = b[j, column]
            j += 1
        else:
            keys[count] = a_keys[i]
            weight = out[count, SUM_W] = a[i, SUM_W] + b[j, SUM_W]
            if width == len(CATEGORICAL):
                coverage = a[i, CLASS_COVERAGE] + b[j, CLASS_COVERAGE]
                out[count, MAX_W] = max(a[i, MAX_W], b[j, MAX_W])
                out[count, CLASS_COVERAGE] = at_most_whole(coverage) if same_scene else coverage
            else:
                # Chan's formula for the second moment of two groups.
                gap = a[i, SUM_VW] / a[i, SUM_W] - b[j, SUM_VW] / b[j, SUM_W]
                between = gap * gap * (a[i, SUM_W] / weight * b[j, SUM_W])
                coverage = a[i, COVERAGE] + b[j, COVERAGE]
                out[count, SUM_VW] = a[i, SUM_VW] + b[j, SUM_VW]
                out[count, M2] = a[i, M2] + b[j, M2] + between
                out[count, MIN] = min(a[i, MIN], b[j, MIN])
                out[count, MAX] = max(a[i, MAX], b[j, MAX])
                out[count, COVERAGE] = at_most_whole(coverage) if same_scene else coverage
                out[count, SCENES] = 1.0 if same_scene else a[i, SCENES] + b[j, SCENES]
            i, j = i + 1, j + 1
        count += 1
    return count
