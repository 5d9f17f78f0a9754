"""Answers questions about places, from the SQL functions and the ledger."""

import math
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, date
from typing import Any

import numpy as np

from refgrid.core.arrays import Floats
from refgrid.core.logs import get_logger
from refgrid.model.layer import Layer
from refgrid.model.series import SceneStep, SeriesStep
from refgrid.store.ledger.entries import read_passes
from refgrid.store.server.connection import Connection
from refgrid.weigh.sums import M2, MAX, MIN, SUM_VW, SUM_W, TILE, Sums, merge

log = get_logger(__name__)

_LAYER_AND_ZONES = """refgrid.named_layer(%(layer)s), ARRAY(
    SELECT ST_GeomFromEWKB(shape) FROM unnest(%(zones)b::bytea[])
    WITH ORDINALITY AS given (shape, n) ORDER BY n)"""
# Only compaction gives an entry several scenes.
_ENTRIES_IN_TILE = """
    SELECT entry_id, periods, count(*), min(id), min(name), min(time)
    FROM refgrid.scene JOIN (
        SELECT entry_id, array_agg(DISTINCT period) AS periods FROM refgrid.ledger_tile
        WHERE (layer_id, tile_l, tile_k) = (%s, %s, %s) GROUP BY entry_id
    ) AS tiles USING (entry_id)
    GROUP BY entry_id, periods ORDER BY min(time), min(id)
"""


def series(connection: Connection, layer: Layer, x: float, y: float) -> list[SeriesStep]:
    """The periods of the cell at a position in the grid's CRS."""
    query = "SELECT * FROM refgrid.series(%s, ST_MakePoint(%s, %s))"
    return [SeriesStep(*row) for row in connection.execute(query, [layer.name, x, y])]


def scene_series(connection: Connection, layer: Layer, l: int, k: int) -> list[SceneStep]:
    """What each scene saw in a cell. Those that are compacted are left out, with a warning."""
    (tile_l, line), (tile_k, column) = divmod(l - 1, TILE), divmod(k - 1, TILE)
    connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
    entries = connection.execute(_ENTRIES_IN_TILE, [layer.id, tile_l, tile_k]).fetchall()
    places = [(period, (tile_l, tile_k)) for period in {p for row in entries for p in row[1]}]
    parts = defaultdict(list)
    for _, members in read_passes(connection, layer, places, counted=True):
        for entry, sums in members.items():
            if (here := sums.cells == line * TILE + column).any():
                parts[entry].append(Sums(sums.keys[here], sums.stats[here]))
    steps, compacted = [], False
    for entry, _, scenes, scene, name, time in entries:
        if entry in parts and scenes > 1:
            compacted = True
        elif entry in parts:
            (cell,) = merge(parts[entry]).stats.tolist()
            weight = cell[SUM_W]
            stddev = 0.0 if cell[MIN] == cell[MAX] else math.sqrt(cell[M2] / weight)
            time = time and time.astimezone(UTC)
            steps.append(SceneStep(scene, name, time, cell[SUM_VW] / weight, stddev, weight))
    if compacted:
        log.warning(
            "some scenes of %s that saw this place have been compacted, and are left out: their "
            "own values are gone. The series by period still counts them.",
            layer.name,
        )
    return steps


def zonal(
    connection: Connection,
    layer: Layer,
    zones: Sequence[bytes | None],
    first: int,
    days: tuple[date, date] | None,
    by_period: bool,
) -> list[tuple[Any, ...]]:
    """The rows of `values_in_zones` or `classes_in_zones`, for EWKB numbered from `first`."""
    function = "classes_in_zones" if layer.categorical else "values_in_zones"
    query = f"SELECT * FROM refgrid.{function}({_LAYER_AND_ZONES}, %(since)s, %(until)s, %(by)s)"
    since, until = days or (None, None)
    given = {"layer": layer.name, "zones": zones, "since": since, "until": until, "by": by_period}
    rows = connection.execute(query, given, binary=True)
    return [(zone - 1 + first, *rest) for zone, *rest in rows]


def zone_runs(
    connection: Connection, layer: Layer, zones: Sequence[bytes | None], first: int
) -> Floats:
    """The rows of `zone_areas`, for EWKB numbered from `first`.

    Each has the zone, the line, the first column and the one after the last, all from 0; then the
    share, and the area with its slope and bend. A point has the whole of its cell.
    """
    query = f"""
        SELECT zone - 1 + %(first)s, l - 1, first_k - 1, last_k, coalesce(share, 1),
               area, slope, bend
        FROM refgrid.zone_areas({_LAYER_AND_ZONES})"""
    given = {"layer": layer.name, "zones": zones, "first": first}
    return np.array(connection.execute(query, given, binary=True).fetchall(), float).reshape(-1, 8)
