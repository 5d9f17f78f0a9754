"""Reads cells in bulk, on several connections that all see one moment."""

import queue
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import psycopg
from numpy.typing import NDArray
from psycopg import sql

from refgrid.core.arrays import Ints, Window
from refgrid.core.errors import DatabaseError
from refgrid.model.layer import Layer
from refgrid.model.period import ALL_TIME
from refgrid.store import lookup
from refgrid.store.ledger.pg_binary import Columns, cells_table
from refgrid.store.server.connection import Connection, Server

_ROWS_PER_FETCH = 2**18 + 1
_BEGIN = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
# The primary key gives the rows of a window in order, whatever the table's statistics say.
_INDEX_SCAN_ONLY = "; ".join(
    f"SET LOCAL enable_{plan} = off" for plan in ("seqscan", "bitmapscan", "sort")
)
_IN_PERIODS = "period BETWEEN %(first)s AND %(last)s"
_FIELDS = {"day": "period - DATE '1970-01-01'", "mean": "sum_vw / sum_w"}
_TYPES = {"cell": ">i4", "day": ">i4", "scenes": ">i4", "class": ">i8"}
_ARRAY_HEADER = 20  # bytes

# Two index look-ups for each line that has cells, instead of a pass over all of them.
_SPANS = f"""
WITH RECURSIVE start AS (
    (SELECT l, k FROM {{table}} WHERE l > %(top)s AND {_IN_PERIODS} ORDER BY l, k LIMIT 1)
    UNION ALL
    SELECT next.* FROM start, LATERAL (
        SELECT l, k FROM {{table}} WHERE l > start.l AND {_IN_PERIODS} ORDER BY l, k LIMIT 1
    ) AS next WHERE start.l < %(bottom)s
)
SELECT array_agg(l - 1), array_agg(k - 1), array_agg((
    SELECT k FROM {{table}} WHERE l = start.l AND {_IN_PERIODS} ORDER BY k DESC LIMIT 1))
FROM start WHERE l <= %(bottom)s
"""
_DISTINCT = f"""
SELECT array_agg(value ORDER BY value) FROM (
    SELECT DISTINCT {{value}} AS value FROM {{table}}
    WHERE l > %(top)s AND l <= %(bottom)s AND k > %(left)s AND k <= %(right)s AND {_IN_PERIODS}
) AS found
"""
_EXTREMES = f"""
SELECT array_agg(low), array_agg(high), array_agg(fraction) FROM (
    SELECT min(min), max(max), max(abs(min - round(min)) + abs(max - round(max))) FROM {{table}}
    WHERE l > %(top)s AND l <= %(bottom)s AND k > %(left)s AND k <= %(right)s AND {_IN_PERIODS}
    HAVING count(*) > 0
) AS found (low, high, fraction)
"""
# With a list of lines, the key is entered at each line's first wanted column.
_ROWS = f"""
SELECT {{arrays}} FROM (
    SELECT * FROM {{table}}
    WHERE l = ANY (ARRAY(SELECT generate_series(%(line)s::int, %(bottom)s::int)))
      AND k > %(left)s AND k <= %(right)s AND {_IN_PERIODS} {{resumed}}
    ORDER BY l, k, period LIMIT %(limit)s
) AS cells
"""


@dataclass(frozen=True)
class Selection:
    """A layer's cells in the periods that start from `first` to `last`."""

    layer: Layer
    first: date
    last: date

    @classmethod
    def of_days(cls, layer: Layer, first: date, last: date) -> "Selection":
        """The periods that overlap these days. A layer without periods is taken whole."""
        return cls(layer, layer.period_of(first), ALL_TIME if layer.period == "all" else last)

    def arguments(self, window: Window) -> dict[str, Any]:
        return {
            "first": self.first,
            "last": self.last,
            "top": window.row,
            "bottom": window.row + window.height,
            "left": window.column,
            "right": window.column + window.width,
        }


@contextmanager
def snapshot(server: Server, names: Sequence[str], connections: int) -> Iterator["Snapshot"]:
    """The named layers as they are now. Ingests go on meanwhile; a drop waits."""
    with server.connect() as first, ExitStack() as others:
        lock = begin_reading(first, [lookup.layer(first, name) for name in names])
        layers = [lookup.layer(first, name) for name in names]
        readers = [first]
        # Further connections are optional. NOWAIT: behind a waiting drop, they would deadlock.
        with suppress(DatabaseError, psycopg.errors.LockNotAvailable):
            for _ in range(connections - 1):
                ((name,),) = first.execute("SELECT pg_export_snapshot()")
                reader = others.enter_context(closing(server.open()))
                reader.execute(_BEGIN)
                reader.execute(sql.SQL("SET TRANSACTION SNAPSHOT {}").format(name))
                reader.execute(lock + sql.SQL(" NOWAIT"))
                readers.append(reader)
        yield Snapshot(layers, readers)


def begin_reading(connection: Connection, layers: Sequence[Layer]) -> sql.Composed:
    """Begin a transaction that sees one moment. Returns the statement that locked the tables.

    The lock comes before the snapshot, so that no partition of that moment can be dropped.
    """
    tables = [sql.SQL("ONLY {}").format(cells_table(layer)) for layer in layers]
    lock = sql.SQL("LOCK {} IN ACCESS SHARE MODE").format(sql.SQL(", ").join(tables))
    connection.execute(_BEGIN)
    connection.execute(lock)
    return lock


class Snapshot:
    """Threads may share it. Lines and columns count from 0."""

    def __init__(self, layers: Sequence[Layer], connections: Sequence[Connection]) -> None:
        self.layers = layers
        self.legends = {layer.name: lookup.legend(connections[0], layer.name) for layer in layers}
        self._idle: queue.SimpleQueue[Connection] = queue.SimpleQueue()
        for connection in connections:
            self._idle.put(connection)

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """Borrow a connection, to read other tables at the same moment."""
        connection = self._idle.get()
        try:
            connection.execute(_INDEX_SCAN_ONLY.replace("off", "on"))
            yield connection
        finally:
            self._idle.put(connection)

    def spans(self, cells: Selection, window: Window) -> tuple[Ints, Ints, Ints]:
        """The window's lines that hold cells, and the columns at which those start and stop."""
        query = sql.SQL(_SPANS).format(table=cells_table(cells.layer))
        line, start, stop = self._arrays(query, cells.arguments(window), [">i4"] * 3)
        return line.astype(np.int64), start.astype(np.int64), stop.astype(np.int64)

    def distinct(self, cells: Selection, window: Window, field: str) -> Ints:
        """The values of `day` or `class` that occur in a window, in order."""
        query = sql.SQL(_DISTINCT).format(
            value=sql.SQL(_FIELDS.get(field, field)), table=cells_table(cells.layer)
        )
        (values,) = self._arrays(query, cells.arguments(window), [_TYPES[field]], force_index=False)
        return values.astype(np.int64)

    def extremes(self, cells: Selection, window: Window) -> tuple[float, float, bool]:
        """A window's least and greatest pixel, and whether those of each cell are whole numbers."""
        query = sql.SQL(_EXTREMES).format(table=cells_table(cells.layer))
        found = self._arrays(query, cells.arguments(window), [">f8"] * 3, force_index=False)
        low, high, fraction = (float(array[0]) if len(array) else np.nan for array in found)
        return low, high, fraction == 0

    def rows(self, cells: Selection, window: Window, fields: Sequence[str]) -> Iterator[Columns]:
        """The rows of a window by cell and period, in batches of whole cells.

        `cell` counts row by row through the window. The other fields are the table's columns,
        `mean`, and `day`, which is the period's first day from 1970.
        """
        cell = f"(l - {window.row + 1}) * {window.width} + (k - {window.column + 1})"
        names = ["cell", *fields]
        values = [cell, *(_FIELDS.get(field, field) for field in fields)]
        start, limit = 0, _ROWS_PER_FETCH
        while True:
            query = sql.SQL(_ROWS).format(
                arrays=sql.SQL(", ".join(f"array_agg({value})" for value in values)),
                table=cells_table(cells.layer),
                resumed=sql.SQL(f"AND {cell} >= {start}" if start else ""),
            )
            more = {"line": window.row + 1 + start // window.width, "limit": limit}
            types = [_TYPES.get(name, ">f8") for name in names]
            arrays = self._arrays(query, cells.arguments(window) | more, types)
            count = len(arrays[0])
            whole = count if count < limit else int(np.searchsorted(arrays[0], arrays[0][-1]))
            if whole:
                yield {name: array[:whole] for name, array in zip(names, arrays, strict=True)}
            if count < limit:
                return
            start, limit = int(arrays[0][-1]), limit if whole else 4 * limit

    def _arrays(
        self,
        query: sql.Composed,
        arguments: dict[str, Any],
        types: Sequence[str],
        force_index: bool = True,
    ) -> list[NDArray[Any]]:
        """The arrays in a query's one row, straight from their binary form."""
        connection = self._idle.get()
        try:
            connection.execute(
                _INDEX_SCAN_ONLY if force_index else _INDEX_SCAN_ONLY.replace("off", "on")
            )
            result = connection.execute(query, arguments, binary=True, prepare=False).pgresult
        finally:
            self._idle.put(connection)
        assert result is not None
        arrays = []
        for column, kind in enumerate(types):
            data = result.get_value(0, column) or bytes(_ARRAY_HEADER)
            items = np.frombuffer(data, [("size", ">i4"), ("value", kind)], offset=_ARRAY_HEADER)
            arrays.append(items["value"].astype(kind[1:]))
        return arrays
