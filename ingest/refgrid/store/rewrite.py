"""Moves the cells of a layer made under schema 0001 into partitions, in one transaction."""

import time
from contextlib import suppress
from itertools import count, islice

import psycopg
from psycopg import sql

from refgrid.core.errors import DatabaseError
from refgrid.core.logs import get_logger
from refgrid.core.progress import Progress
from refgrid.model.layer import Layer
from refgrid.store import dependents
from refgrid.store.ledger import bounds
from refgrid.store.ledger.locks import lock_layers
from refgrid.store.ledger.partitions import Table, is_packed
from refgrid.store.ledger.pg_binary import cells_table, key_names
from refgrid.store.server.connection import Connection, Server
from refgrid.weigh.sums import TILE

log = get_logger(__name__)

_STATE = """
    SELECT relkind = 'r' AND refgrid.partition_column(%s) IS NOT NULL,
           pg_has_role(relowner, 'USAGE'), pg_get_userbyid(relowner)
    FROM pg_class WHERE oid = %s::regclass
"""
_IN_DAYS = "period >= DATE '0001-01-01' + {} - 1 AND period < DATE '0001-01-01' + {} - 1"
_IN_BLOCK = "l >= {} AND l < {} AND k >= {} AND k < {}"
_ROWS_PER_WRITE = 4096
_QUIET_ATTEMPTS = 3


def rewrite(server: Server, layer: Layer, progress: Progress) -> bool:
    """False if the layer has its layout already. Ingests wait; readers only at the very end."""
    name = f"refgrid.{layer.name}_cells"
    with server.connect() as side, server.connect() as connection, connection.transaction():
        connection.execute("SET LOCAL lock_timeout = 0")
        lock_layers(connection, [layer])
        ((outdated, allowed, owner),) = connection.execute(_STATE, [layer.name, name])
        if not outdated:
            return False
        if not allowed:
            raise DatabaseError(f"only its owner may rewrite a layer. Connect as {owner}.")
        dependents.require_replaceable(connection, name)
        tables = _plan(side, layer)
        for done, table in enumerate(tables):
            progress(f"Rewriting {layer.name}", done, len(tables))
            _load(side, connection, table)
        _swap(connection, layer, name, tables)
    return True


def _plan(connection: Connection, layer: Layer) -> list[Table]:
    """The partitions that the cells would have, had they come in one fold."""
    side = bounds.block_side(layer.grid) if layer.period == "all" else bounds.ANY[-1]
    query = sql.SQL(
        "SELECT period, (l - 1) / {0}, (k - 1) / {0}, count(*) FROM {1} "
        "GROUP BY 1, 2, 3 ORDER BY 1, 2, 3"
    )
    groups = connection.execute(query.format(side, cells_table(layer))).fetchall()
    tables: list[Table] = []
    for period, line, column, rows in groups:
        wider = None
        if tables and layer.period != "all":
            others = [table.extent for table in tables[:-1]]
            wider = bounds.extended(layer, tables[-1].extent, period.toordinal(), others)
        if wider:
            tables[-1].bounds = wider
        else:
            place = period, (line * side // TILE, column * side // TILE)
            packed = is_packed(layer, period, groups[-1][0])
            tables.append(Table(layer, bounds.least_bounds(layer, place), packed))
        tables[-1].rows += rows
    for table in tables:
        others = [other.extent for other in tables if other is not table]
        table.bounds = bounds.with_room(layer, table.extent, others)
    return tables


def _load(source: Connection, target: Connection, table: Table) -> None:
    """Frozen rows show to snapshots older than the rewrite, which would else find no cells."""
    days, lines, columns = table.bounds
    within = sql.SQL(_IN_BLOCK).format(lines.start, lines.stop, columns.start, columns.stop)
    if days != bounds.ANY:
        within = sql.SQL(_IN_DAYS).format(days.start, days.stop)
        # Only the BRIN index finds a period without reading all the others.
        source.execute("SET enable_seqscan = off; SET enable_indexscan = off")
    order = ", ".join(dict.fromkeys(("period", *key_names(table.layer))))
    read = sql.SQL("COPY (SELECT * FROM {} WHERE {} ORDER BY {}) TO STDOUT BINARY").format(
        cells_table(table.layer), within, sql.SQL(order)
    )
    table.make(target)
    write = sql.SQL("COPY {} FROM STDIN (FORMAT binary, FREEZE)").format(sql.SQL(table.name))
    with source.cursor().copy(read) as rows, target.cursor().copy(write) as copy:
        while chunk := b"".join(islice(rows, _ROWS_PER_WRITE)):
            copy.write(chunk)
    table.seal(target)


def _swap(connection: Connection, layer: Layer, name: str, tables: list[Table]) -> None:
    def create() -> None:
        connection.execute("SELECT refgrid.create_layer_table(%s)", [layer.name])

    def attach() -> None:
        for table in tables:
            connection.execute(table.attachment())

    views = [f"refgrid.{layer.view}", *[f"refgrid.{layer.name}_classes"] * layer.categorical]
    # Readers lock a view before its table. Giving way to them early rules out a deadlock.
    connection.execute("SET LOCAL lock_timeout = '200ms'")
    for attempt in count():
        with suppress(psycopg.errors.LockNotAvailable), connection.transaction():
            dependents.replace_table(connection, name, create, attach)
            with dependents.keeping_privileges(connection, views):
                connection.execute("SELECT refgrid.create_layer_views(%s)", [layer.name])
            return
        if attempt == _QUIET_ATTEMPTS:
            log.info("Waiting for the queries and transactions that read layer %s", layer.name)
        time.sleep(0.5)
