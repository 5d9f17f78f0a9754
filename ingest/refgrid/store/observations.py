"""Reads what each scene, or each pass, saw in a tile: the stuff of medians and audits."""

from collections.abc import Iterator
from datetime import date, datetime
from itertools import groupby
from typing import NamedTuple

import numpy as np

from refgrid.core.arrays import Floats, Window
from refgrid.store.ledger.entries import TileKey, read_observations
from refgrid.store.snapshot import Selection, Snapshot
from refgrid.weigh.sums import COVERAGE, SUM_VW, SUM_W, TILE, Sums, Tile

_SELECTED = f"""
    layer_id = %(layer)s AND period BETWEEN %(first)s AND %(last)s
    AND tile_l BETWEEN %(top)s / {TILE} AND (%(bottom)s - 1) / {TILE}
    AND tile_k BETWEEN %(left)s / {TILE} AND (%(right)s - 1) / {TILE}"""
_PERIODS = f"SELECT DISTINCT period FROM refgrid.ledger_tile WHERE {_SELECTED} ORDER BY 1"
_TILES = f"""
SELECT tile_l, tile_k, count(DISTINCT entry_id) FROM refgrid.ledger_tile WHERE {_SELECTED}
GROUP BY 1, 2 ORDER BY 1, 2
"""
_MAY_READ = """
SELECT bool_and(has_table_privilege('refgrid.' || name, 'SELECT'))
FROM unnest(ARRAY['ledger_tile', 'ledger_entry', 'scene']) AS name
"""
_SIZE = f"""
SELECT coalesce(sum(rows), 0), coalesce(sum(periods), 0), count(*) FROM (
    SELECT count(*), count(DISTINCT period) FROM refgrid.ledger_tile WHERE {_SELECTED}
    GROUP BY tile_l, tile_k
) AS tile (rows, periods)
"""
_SCENES = """
SELECT id, name, time, overpass FROM refgrid.scene
WHERE layer = %(name)s AND id = entry_id ORDER BY time, id
"""
# Only compaction gives an entry several scenes.
_COMPACTED = f"""
SELECT sum(scenes), max(latest) FROM (
    SELECT entry_id, count(*), max(time)::date FROM refgrid.scene WHERE layer = %(name)s
    GROUP BY entry_id HAVING count(*) > 1
) AS merged (entry, scenes, latest)
WHERE EXISTS (SELECT FROM refgrid.ledger_tile WHERE entry_id = entry AND {_SELECTED})
"""


class Observation(NamedTuple):
    """One scene or pass in one period of one tile."""

    period: date
    entry: int
    sums: Floats  # Σ weight and Σ value·weight as (2, TILE²), line by line; 0 where it saw nothing


class ObservedScene(NamedTuple):
    id: int  # which its entry has too
    name: str
    time: datetime | None
    overpass: str | None


class LedgerSize(NamedTuple):
    rows: int
    places: int  # tiles in one period
    tiles: int


def ledger_size(snapshot: Snapshot, selection: Selection, window: Window) -> LedgerSize | None:
    """None for a role that may not read the ledger."""
    arguments = selection.arguments(window) | {"layer": selection.layer.id}
    with snapshot.connection() as connection:
        if connection.execute(_MAY_READ).fetchall() != [(True,)]:
            return None
        return LedgerSize(*map(int, connection.execute(_SIZE, arguments).fetchall()[0]))


class Observations:
    """The ledger of a layer of values, in some periods and a window. Threads may share it."""

    def __init__(self, snapshot: Snapshot, selection: Selection, window: Window) -> None:
        self._snapshot, self._layer = snapshot, selection.layer
        self._arguments = selection.arguments(window)
        self._arguments |= {"layer": self._layer.id, "name": self._layer.name}
        with snapshot.connection() as connection:
            self._periods = [period for (period,) in connection.execute(_PERIODS, self._arguments)]

    def compacted(self) -> tuple[int, date | None]:
        """How many of the scenes can no longer be told apart, and the day of the last."""
        with self._snapshot.connection() as connection:
            ((scenes, latest),) = connection.execute(_COMPACTED, self._arguments)
        return int(scenes or 0), latest

    def scenes(self) -> list[ObservedScene]:
        """All of the layer's that have not been compacted, by time."""
        with self._snapshot.connection() as connection:
            return [ObservedScene(*row) for row in connection.execute(_SCENES, self._arguments)]

    def tiles(self) -> dict[Tile, int]:
        """The most observations that each tile can have."""
        with self._snapshot.connection() as connection:
            return {(l, k): count for l, k, count in connection.execute(_TILES, self._arguments)}

    def of_tile(self, tile: Tile) -> Iterator[Observation]:
        """In the order of their periods. It holds a connection until it ends."""
        for (period, _), entry, sums in self._read(tile):
            dense, cells = np.zeros((2, TILE * TILE)), sums.cells
            dense[0, cells], dense[1, cells] = sums.stats[:, SUM_W], sums.stats[:, SUM_VW]
            yield Observation(period, entry, dense)

    def totals_of_tile(self, tile: Tile, by_period: bool) -> Iterator[tuple[date | None, Floats]]:
        """Σ weight, Σ value·weight and coverage as (3, TILE²): of each period, or of all."""
        found = groupby(self._read(tile), lambda one: one[0][0] if by_period else None)
        for period, group in found:
            dense = np.zeros((3, TILE * TILE))
            for _, _, sums in group:
                cells = sums.cells if len(sums.keys) < TILE * TILE else slice(None)
                for row, column in zip(dense, (SUM_W, SUM_VW, COVERAGE), strict=True):
                    row[cells] += sums.stats[:, column]
            yield period, dense

    def _read(self, tile: Tile) -> Iterator[tuple[TileKey, int, Sums]]:
        places = [(period, tile) for period in self._periods]
        with self._snapshot.connection() as connection:
            yield from read_observations(connection, self._layer, places, counted=True)
