"""The ledger: each scene's own sums, one row a tile."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import date
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import psycopg

from refgrid.core.errors import DatabaseError, NotFoundError
from refgrid.model.layer import Layer
from refgrid.store.ledger.codec import pack, unpack
from refgrid.store.ledger.passes import count_once
from refgrid.store.server.connection import Connection, Server
from refgrid.weigh.sums import CATEGORICAL, Sums, Tile, merge

# A period and a tile.
TileKey = tuple[date, Tile]
_PLACES_PER_QUERY = 16
_BYTES_BEFORE_CONNECTING = 64 * 2**20
_PLACES = (
    "unnest(%(periods)s::date[], %(lines)s::int[], %(columns)s::int[]) "
    "AS place (period, tile_l, tile_k)"
)
_HAS_SCENE = "EXISTS (SELECT FROM refgrid.scene WHERE scene.entry_id = tile.entry_id)"
_FIRST_OF_PASS = """min(tile.entry_id) OVER (PARTITION BY tile.period, tile.tile_l, tile.tile_k, (
    SELECT coalesce('pass ' || pass, id::text) FROM refgrid.ledger_entry WHERE id = tile.entry_id))
"""


class TileRow(NamedTuple):
    """A row of `ledger_tile`."""

    entry_id: int
    part: int
    layer_id: int
    period: date
    tile: Tile
    sums: Sums


def new_entry(connection: Connection, layer: Layer, overpass: str | None = None) -> int:
    """Stage an entry, on a connection from `staging.new_run`."""
    try:
        row = connection.execute(
            "INSERT INTO refgrid.ledger_entry (layer_id, run, pass) "
            "VALUES (%s, pg_backend_pid(), %s) RETURNING id",
            [layer.id, overpass if layer.once_per_pass else None],
        ).fetchone()
    except psycopg.errors.ForeignKeyViolation:
        raise layer_dropped(layer) from None
    assert row is not None
    return int(row[0])


def layer_dropped(layer: Layer) -> NotFoundError:
    return NotFoundError(
        f"layer {layer.name} has just been dropped or renamed. See `refgrid layer list`."
    )


def delete_entries(connection: Connection, entries: Iterable[int]) -> None:
    """Drop entries, with their tiles and scenes. The cells are the caller's concern."""
    connection.execute("DELETE FROM refgrid.ledger_entry WHERE id = ANY(%s)", [list(entries)])


def write_tiles(connection: Connection, rows: Iterable[TileRow]) -> None:
    """Append rows, all or none."""
    columns = "entry_id, part, layer_id, period, tile_l, tile_k, sums"
    with connection.cursor().copy(
        f"COPY refgrid.ledger_tile ({columns}) FROM STDIN BINARY"
    ) as copy:
        copy.set_types(["int8", "int8", "int4", "date", "int4", "int4", "bytea"])
        for entry_id, part, layer_id, period, tile, sums in rows:
            copy.write_row((entry_id, part, layer_id, period, *tile, pack(sums)))


def write_once(server: Server, run: int, entries: Collection[int], rows: Iterator[TileRow]) -> None:
    """Append one task's rows to another process's staged entries, unless a twin of the task has.

    Exhausts `rows` either way.
    """
    # Most tasks are weighed before they take one of the server's connections.
    held, size = [], 0
    for row in rows:
        held.append(row)
        if (size := size + row.sums.nbytes) > _BYTES_BEFORE_CONNECTING:
            break
    with (
        server.connect() as connection,
        suppress(psycopg.errors.UniqueViolation),
        connection.transaction(),
    ):
        connection.execute("SET LOCAL synchronous_commit = off; SET LOCAL lock_timeout = 0")
        # The lock keeps the entries staged until the commit. Not waiting rules out a deadlock.
        staged = connection.execute(
            "SELECT FROM refgrid.ledger_entry WHERE id = ANY(%s) AND run = %s "
            "FOR SHARE SKIP LOCKED",
            [list(entries), run],
        )
        if staged.rowcount != len(entries):
            raise DatabaseError(
                "a Dask worker finds nothing staged for its task. If the database's URL means "
                "another server on the worker, set REFGRID_WORKER_DB there."
            )
        write_tiles(connection, chain(held, rows))
    deque(rows, maxlen=0)


def places_of(connection: Connection, entries: Collection[int]) -> set[TileKey]:
    """Where these entries have sums."""
    query = (
        "SELECT DISTINCT period, tile_l, tile_k FROM refgrid.ledger_tile WHERE entry_id = ANY(%s)"
    )
    return {(period, (l, k)) for period, l, k in connection.execute(query, [list(entries)])}


def whole_periods(connection: Connection, layer: Layer, entries: Collection[int]) -> list[date]:
    """The periods in which these entries, and no other counted ones, have sums."""
    rows = connection.execute(
        f"""
        SELECT period FROM (
            SELECT DISTINCT period FROM refgrid.ledger_tile WHERE entry_id = ANY(%(entries)s)
        ) AS own
        WHERE NOT EXISTS (
            SELECT FROM refgrid.ledger_tile AS tile
            WHERE (tile.layer_id, tile.period) = (%(layer)s, own.period)
              AND tile.entry_id <> ALL(%(entries)s) AND {_HAS_SCENE} OFFSET 0)
        """,
        {"entries": list(entries), "layer": layer.id},
    )
    return [period for (period,) in rows]


def counted_entries(connection: Connection, layer: Layer) -> list[int]:
    """The entries that make up a layer's cells."""
    query = "SELECT DISTINCT entry_id FROM refgrid.scene WHERE layer = %s"
    return [entry for (entry,) in connection.execute(query, [layer.name])]


def occupied(connection: Connection, layer: Layer, places: Sequence[TileKey]) -> set[TileKey]:
    """Those of the places where the layer already has cells."""
    rows = connection.execute(
        f"""
        SELECT place.* FROM {_PLACES}, LATERAL (
            SELECT FROM refgrid.ledger_tile AS tile
            WHERE (tile.layer_id, tile.period, tile.tile_l, tile.tile_k)
                    = (%(layer)s, place.period, place.tile_l, place.tile_k)
              AND (SELECT run IS NULL FROM refgrid.ledger_entry WHERE id = tile.entry_id)
            LIMIT 1) AS found
        """,
        _place_arguments(layer, places),
    )
    return {(period, (l, k)) for period, l, k in rows}


def shared_places(connection: Connection, layer: Layer, entries: Collection[int]) -> set[TileKey]:
    """Where these staged entries meet a counted one of the same pass."""
    if not layer.once_per_pass:
        return set()
    rows = connection.execute(
        """
        SELECT DISTINCT own.period, own.tile_l, own.tile_k
        FROM refgrid.ledger_entry AS new
        JOIN refgrid.ledger_entry AS old ON (old.layer_id, old.pass) = (new.layer_id, new.pass)
        JOIN refgrid.ledger_tile AS own ON own.entry_id = new.id
        WHERE new.id = ANY(%s::bigint[]) AND old.run IS NULL AND EXISTS (
            SELECT FROM refgrid.ledger_tile
            WHERE (entry_id, period, tile_l, tile_k) = (old.id, own.period, own.tile_l, own.tile_k))
        """,
        [list(entries)],
    )
    return {(period, (l, k)) for period, l, k in rows}


def read_passes(
    connection: Connection,
    layer: Layer,
    places: Sequence[TileKey],
    entries: Collection[int] = (),
    counted: bool = False,
) -> Iterator[tuple[TileKey, dict[int, Sums]]]:
    """The sums at each place, in order: of these entries, and if asked the counted ones.

    The entries of a pass come together. Each comes alone unless the layer counts once per pass.
    The connection is busy until the iteration ends.
    """
    rows = connection.cursor(binary=True).stream(
        f"""
        SELECT tile.period, tile.tile_l, tile.tile_k,
               {_FIRST_OF_PASS if layer.once_per_pass else "tile.entry_id"},
               tile.entry_id, tile.sums
        FROM {_PLACES} JOIN refgrid.ledger_tile AS tile USING (period, tile_l, tile_k)
        WHERE tile.layer_id = %(layer)s
          AND (tile.entry_id = ANY(%(entries)s::bigint[]) OR {_HAS_SCENE if counted else "false"})
        ORDER BY 1, 2, 3, 4, 5, tile.part
        """,
        _place_arguments(layer, places) | {"entries": list(entries)},
    )
    with closing(rows):  # type: ignore[type-var]  # a generator, typed as an iterator
        for (period, l, k, _), of_pass in groupby(rows, itemgetter(0, 1, 2, 3)):
            members = {
                entry: merge([_with_every_statistic(unpack(row[5])) for row in parts], True)
                for entry, parts in groupby(of_pass, itemgetter(4))
            }
            yield (period, (l, k)), members


def read_observations(
    connection: Connection,
    layer: Layer,
    places: Sequence[TileKey],
    entries: Collection[int] = (),
    counted: bool = False,
) -> Iterator[tuple[TileKey, int, Sums]]:
    """`read_passes`, with each pass as one observation, for totals, medians and audits.

    A pass goes by the first of its entries at that place.
    """
    for place, members in read_passes(connection, layer, places, entries, counted):
        yield place, min(members), count_once(list(members.values()))


def totals(
    connection: Connection,
    layer: Layer,
    places: Iterable[TileKey],
    entries: Collection[int] = (),
    counted: bool = False,
) -> Iterator[list[tuple[TileKey, Sums]]]:
    """Observations summed for each place, in short lists. Between them the connection is free."""
    for chunk in in_chunks(places):
        found: dict[TileKey, Sums] = {}
        for place, _, sums in read_observations(connection, layer, chunk, entries, counted):
            found[place] = merge([found[place], sums]) if place in found else sums
        yield list(found.items())


def in_chunks(places: Iterable[TileKey]) -> Iterator[list[TileKey]]:
    """The places in order, a few at a time."""
    ordered = sorted(places)
    for start in range(0, len(ordered), _PLACES_PER_QUERY):
        yield ordered[start : start + _PLACES_PER_QUERY]


def _with_every_statistic(sums: Sums) -> Sums:
    """Schema 0001 kept no coverage of classes."""
    if sums.stats.shape[1] >= len(CATEGORICAL):
        return sums
    return Sums(sums.keys, np.pad(sums.stats, ((0, 0), (0, 1)), constant_values=np.nan))


def _place_arguments(layer: Layer, places: Sequence[TileKey]) -> dict[str, object]:
    return {
        "layer": layer.id,
        "periods": [period for period, _ in places],
        "lines": [tile[0] for _, tile in places],
        "columns": [tile[1] for _, tile in places],
    }
