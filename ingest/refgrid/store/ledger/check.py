"""Proves a layer's cells against its ledger, and can write them again from it."""

from psycopg import sql

from refgrid.core.progress import Progress, no_progress
from refgrid.model.layer import Layer
from refgrid.model.scene import CheckReport
from refgrid.store.ledger import entries, pg_binary
from refgrid.store.ledger.fold import folding
from refgrid.store.server.connection import Server
from refgrid.store.snapshot import begin_reading

_EXAMPLES = 5
# Sums taken in another order differ by rounding. Nothing else may differ at all.
_SAME_WEIGHT = "abs(cell.sum_w - given.sum_w) <= 1e-12::float8 * given.sum_w"
# NaN equals NaN in PostgreSQL.
_SAME_COVERAGE = """(cell.coverage = given.coverage OR (given.coverage <> 'NaN'
    AND abs(cell.coverage - given.coverage) <= 1e-12::float8 * (1 + given.coverage)))"""
_SAME_CLASS = f"{_SAME_WEIGHT} AND cell.max_w = given.max_w AND {_SAME_COVERAGE}"
_SIZE = "greatest(abs(given.min), abs(given.max), 1e-100::float8)"
_SAME_VALUES = f"""{_SAME_WEIGHT}
    AND (cell.min, cell.max, cell.scenes) = (given.min, given.max, given.scenes)
    AND {_SAME_COVERAGE}
    AND abs(cell.sum_vw - given.sum_vw) <= 1e-12::float8 * given.sum_w * {_SIZE}
    AND abs(cell.m2 - given.m2)
        <= 1e-11::float8 * given.sum_w * {_SIZE} * (given.max - given.min + 1e-12::float8 * {_SIZE})
"""
_COMPARE = """
    SELECT count(*) FILTER (WHERE cell.l IS NULL), count(cell.l),
           (array_agg(format('l=%%s k=%%s', given.l, given.k)))[:{examples}]
    FROM ({given}) AS given LEFT JOIN {table} AS cell ON {same_key}
    WHERE ({same}) IS NOT TRUE
"""


def check(server: Server, layer: Layer, progress: Progress = no_progress) -> CheckReport:
    """Compare every column of every cell, in one snapshot, while ingests go on."""
    compare = sql.SQL(_COMPARE).format(
        examples=_EXAMPLES,
        given=pg_binary.unnested(layer),
        table=pg_binary.cells_table(layer),
        same_key=pg_binary.same_key(layer),
        same=sql.SQL(_SAME_CLASS if layer.categorical else _SAME_VALUES),
    )
    expected = missing = different = done = 0
    examples: list[str] = []
    with server.connect() as connection:
        pg_binary.accept_arrays(connection)
        begin_reading(connection, [layer])
        count = sql.SQL("SELECT count(*) FROM {}").format(pg_binary.cells_table(layer))
        ((stored,),) = connection.execute(count).fetchall()
        places = entries.places_of(connection, entries.counted_entries(connection, layer))
        connection.execute(pg_binary.KEY_LOOKUPS_ONLY)
        for tiles in entries.totals(connection, layer, places, counted=True):
            columns = pg_binary.as_columns(layer, tiles)
            found = connection.execute(compare, pg_binary.array_arguments(columns), prepare=False)
            ((absent, unequal, named),) = found.fetchall()
            expected += len(columns["l"])
            missing, different, done = missing + absent, different + unequal, done + len(tiles)
            examples = (examples + (named or []))[:_EXAMPLES]
            progress(f"Checking {layer.name}", done, len(places))
    return CheckReport(
        layer=layer.name,
        rows=expected,
        missing=missing,
        extra=stored - (expected - missing),
        different=different,
        examples=tuple(examples),
    )


def repair(server: Server, layer: Layer) -> None:
    """Replace the layer's cells with the sum of its ledger, in one transaction."""
    with server.connect() as side, folding(server, side) as fold:
        fold.lock([layer])
        fold.connection.execute(sql.SQL("DELETE FROM {}").format(pg_binary.cells_table(layer)))
        fold.connection.execute(
            "DELETE FROM refgrid.ledger_entry AS entry WHERE layer_id = %s AND run IS NULL "
            "AND NOT EXISTS (SELECT FROM refgrid.scene WHERE entry_id = entry.id)",
            [layer.id],
        )
        fold.refill(layer)
