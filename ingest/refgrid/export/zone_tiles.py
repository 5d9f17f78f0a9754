"""Zones cut along the ledger's tiles."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from refgrid.core.arrays import Floats, Ints, Window, hull, ranges
from refgrid.weigh.sums import TILE, Tile


class ZoneCells(NamedTuple):
    """The cells of one tile that lie in zones, zone by zone. A cell may come several times."""

    zones: Ints
    starts: Ints  # of each zone's part of the arrays below
    cells: Ints  # indexes in the tile
    shares: Floats  # of each cell that lies in the zone
    areas: Floats  # of those parts, in m²


class ZoneTiles:
    """`runs` are the rows of `queries.zone_runs`, in the order of their zones."""

    def __init__(self, runs: Floats) -> None:
        self._runs = runs
        line, start, stop = runs[:, 1:4].T.astype(np.int64)
        counts = (stop - 1) // TILE - start // TILE + 1
        run = np.repeat(np.arange(len(runs)), counts)
        tiles = np.stack([line[run] // TILE, ranges(start // TILE, counts)], axis=1)
        order = np.lexsort(tiles.T[::-1])
        run, tiles = run[order], tiles[order]
        starts = np.flatnonzero(np.diff(tiles, axis=0, prepend=-1).any(axis=1))
        self._of_tile: dict[Tile, Ints] = {
            (int(tiles[first, 0]), int(tiles[first, 1])): run[first:end]
            for first, end in pairwise([*starts, len(run)])
        }
        self.tiles = list(self._of_tile)  # line by line

    @property
    def window(self) -> Window:
        """Round all the tiles. There must be one."""
        return hull([Window(k * TILE, l * TILE, TILE, TILE) for l, k in self.tiles])

    @property
    def last_zone(self) -> int:
        return int(self._runs[-1, 0])

    def zones_in(self, tile: Tile) -> list[int]:
        return [int(zone) for zone in np.unique(self._runs[self._of_tile[tile], 0])]

    def cells_in(self, tile: Tile) -> ZoneCells:
        runs, left = self._runs[self._of_tile[tile]], tile[1] * TILE
        start, stop = runs[:, 2:4].T.clip(left, left + TILE).astype(np.int64)
        each = runs.repeat(stop - start, axis=0).T
        zone, line, first = each[:3].astype(np.int64)
        share, area, slope, bend = each[4:]
        column = ranges(start, stop - start)
        zones, starts = np.unique(zone, return_index=True)
        along = column - first
        cells = line % TILE * TILE + column - left
        return ZoneCells(zones, starts, cells, share, area + along * (slope + along * bend))
