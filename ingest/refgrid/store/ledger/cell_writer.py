"""Writes sums into the layers' tables, in the background, inside the fold's transaction."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from enum import Enum, auto
from functools import partial

import psycopg
from psycopg import sql

from refgrid.core.errors import DatabaseError
from refgrid.model.layer import Layer
from refgrid.store.ledger import pg_binary as rows
from refgrid.store.ledger.entries import Place
from refgrid.store.server.connection import Connection
from refgrid.weigh.sums import Sums

_ROWS_A_BATCH = 40_000  # a batch ends with the first whole row of tiles past this
_MOST_ROWS_A_BATCH = 250_000
_BATCHES_AHEAD = 3
_ROWS_A_SUMMARY = 150_000

_ADD_CLASSES = "sum_w = cell.sum_w + given.sum_w, max_w = greatest(cell.max_w, given.max_w)"
# m2 by Chan's formula. PostgreSQL raises an error where a product underflows, hence the CASE.
_ADD_VALUES = """
    sum_w = cell.sum_w + given.sum_w,
    sum_vw = cell.sum_vw + given.sum_vw,
    m2 = cell.m2 + given.m2 + CASE
        WHEN abs(cell.sum_vw / cell.sum_w - given.sum_vw / given.sum_w) < 1e-120::float8 THEN 0
        ELSE (cell.sum_vw / cell.sum_w - given.sum_vw / given.sum_w)
            * (cell.sum_vw / cell.sum_w - given.sum_vw / given.sum_w)
            * (cell.sum_w / (cell.sum_w + given.sum_w) * given.sum_w) END,
    min = least(cell.min, given.min),
    max = greatest(cell.max, given.max),
    coverage = cell.coverage + given.coverage,
    scenes = cell.scenes + given.scenes
"""


class Write(Enum):
    NEW = auto()  # the tile has no rows yet, so COPY will do
    ADD = auto()  # add to the rows that are there
    SET = auto()  # replace them; a row with no weight deletes its cell


class CellWriter:
    """Keeps the server busy on `connection` while the caller makes the next rows.

    `side` is another connection, in autocommit mode, which the caller's thread lends between calls.
    """

    def __init__(self, connection: Connection, side: Connection) -> None:
        self._connection, self._side = connection, side
        self._thread = ThreadPoolExecutor(1, "refgrid-cells")
        self._sent: deque[Future[None]] = deque()
        self._layer: Layer | None = None
        self._held: dict[Write, list[tuple[Place, Sums]]] = {}
        self._held_rows = 0
        self._unsummarised: dict[str, int] = {}
        rows.accept_arrays(connection)

    def write(self, layer: Layer, how: Write, place: Place, sums: Sums) -> None:
        """Queue one tile. A tile comes at most once between two calls of `flush`."""
        if self._held:
            last_row = max((period, tile[0]) for *_, ((period, tile), _) in self._held.values())
            row_ends = (place[0], place[1][0]) != last_row
            enough = _ROWS_A_BATCH if row_ends else _MOST_ROWS_A_BATCH
            if layer is not self._layer or self._held_rows >= enough:
                self.flush()
        self._layer = layer
        self._held.setdefault(how, []).append((place, sums))
        self._held_rows += len(sums.keys)

    def flush(self) -> None:
        """Send what is queued, without waiting for it."""
        layer, held, count = self._layer, self._held, self._held_rows
        if layer is None or not held:
            return
        self._held, self._held_rows = {}, 0
        for how, tiles in held.items():
            columns = rows.as_columns(layer, tiles)
            if how is Write.NEW:
                self._send(partial(self._copy, layer, list(columns), rows.copy_data(columns)))
            else:
                self._send(partial(self._merge, layer, how, rows.array_arguments(columns)))
        self._unsummarised[layer.name] = self._unsummarised.get(layer.name, 0) + count
        if self._unsummarised[layer.name] >= _ROWS_A_SUMMARY:
            self._summarise(layer.name)

    def finish(self) -> None:
        """Wait until every row is written."""
        self.flush()
        while self._sent:
            self._sent.popleft().result()
            if len(self._sent) == 1 and self._layer:
                self._summarise(self._layer.name)

    def close(self) -> None:
        """Stop, and drop what was not sent."""
        if any(not sent.cancel() and not sent.done() for sent in reversed(self._sent)):
            with suppress(psycopg.Error):
                self._connection.cancel_safe(timeout=5)
        self._thread.shutdown()

    def _summarise(self, layer_name: str) -> None:
        # BRIN summaries take in uncommitted rows, so another server process can keep up with them.
        self._unsummarised[layer_name] = 0
        self._side.execute("SELECT refgrid.refresh_index(%s, false)", [layer_name])

    def _send(self, job: Callable[[], None]) -> None:
        self._sent.append(self._thread.submit(job))
        while self._sent and (len(self._sent) > _BATCHES_AHEAD or self._sent[0].done()):
            self._sent.popleft().result()

    def _copy(self, layer: Layer, names: Sequence[str], data: Sequence[bytes | memoryview]) -> None:
        statement = sql.SQL("COPY {} ({}) FROM STDIN BINARY").format(
            rows.cells_table(layer), sql.SQL(", ".join(names))
        )
        try:
            with self._connection.cursor().copy(statement) as copy:
                for chunk in data:
                    copy.write(chunk)
        except psycopg.errors.UniqueViolation as error:
            raise DatabaseError(
                f"{layer.name}_cells has rows that its ledger does not know. "
                f"Run `refgrid check {layer.name} --repair`."
            ) from error

    def _merge(self, layer: Layer, how: Write, arguments: Mapping[str, bytes]) -> None:
        if how is Write.ADD:
            matched = (
                f"WHEN MATCHED THEN UPDATE SET {_ADD_CLASSES if layer.categorical else _ADD_VALUES}"
            )
        else:
            assignments = ", ".join(f"{name} = given.{name}" for name in rows.stat_names(layer))
            matched = "WHEN MATCHED AND given.sum_w = 0 THEN DELETE "
            matched += f"WHEN MATCHED THEN UPDATE SET {assignments}"
        statement = sql.SQL(
            "MERGE INTO {table} AS cell USING ({given}) AS given ON {same_key} {matched} "
            "WHEN NOT MATCHED AND given.sum_w > 0 THEN INSERT ({names}) VALUES ({values})"
        ).format(
            table=rows.cells_table(layer),
            given=rows.unnested(layer),
            same_key=rows.same_key(layer),
            matched=sql.SQL(matched),
            names=sql.SQL(", ".join(arguments)),
            values=sql.SQL(", ".join(f"given.{name}" for name in arguments)),
        )
        self._connection.execute(rows.KEY_LOOKUPS_ONLY)
        self._connection.execute(statement, arguments, prepare=False)
