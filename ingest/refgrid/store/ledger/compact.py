"""Merges old ledger entries, one for each period. The cells stay as they are."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime

from refgrid.core.progress import Progress
from refgrid.model.layer import Layer
from refgrid.store.ledger import entries, staging
from refgrid.store.ledger.fold import folding
from refgrid.store.server.connection import Connection, Server


@dataclass(frozen=True, kw_only=True)
class CompactReport:
    layer: str
    entries: int  # that were merged
    into: int  # how many they became
    bytes_before: int  # of the layer's whole ledger
    bytes_after: int


def compact(server: Server, layer: Layer, before: datetime, progress: Progress) -> CompactReport:
    """Each period is merged in a transaction of its own, so ingests wait only for that one."""
    merged = into = 0
    with staging.new_run(server) as side:
        bytes_before = _ledger_bytes(side, layer)
        for period in sorted(_old_entries(side, layer, before)):
            with folding(server, side) as fold:
                fold.lock([layer])
                # Again, now that nobody else can remove or merge them.
                old = _old_entries(side, layer, before).get(period, [])
                if old:
                    _merge(fold.connection, layer, old, progress)
                    merged, into = merged + len(old), into + 1
        if merged:
            # For a role that does not own the table this does nothing, and autovacuum follows.
            side.execute("VACUUM (SKIP_LOCKED) refgrid.ledger_tile")
        return CompactReport(
            layer=layer.name,
            entries=merged,
            into=into,
            bytes_before=bytes_before,
            bytes_after=_ledger_bytes(side, layer),
        )


def is_due(server: Server, layer: Layer, before: datetime) -> bool:
    """Whether `compact` would merge anything. It does not read the ledger."""
    with server.connect() as connection:
        return bool(_old_entries(connection, layer, before))


def _old_entries(connection: Connection, layer: Layer, before: datetime) -> dict[date, list[int]]:
    """The entries whose pass or scenes are all old, by period, where a period has more than one."""
    rows = connection.execute(
        """
        SELECT entry_id, day FROM (
            SELECT entry_id, min(coalesce(solar_day, time::date)) AS day,
                   max(max(coalesce(time, ingested)))
                       OVER (PARTITION BY coalesce('pass ' || pass, entry_id::text)) AS latest
            FROM refgrid.scene JOIN refgrid.ledger_entry AS entry ON entry.id = entry_id
            WHERE layer = %s GROUP BY entry_id, pass) AS aged
        WHERE latest < %s
        """,
        [layer.name, before],
    )
    periods = defaultdict(list)
    for entry, day in rows:
        periods[layer.period_of(day)].append(entry)
    return {period: ids for period, ids in periods.items() if len(ids) > 1}


def _merge(connection: Connection, layer: Layer, ids: list[int], progress: Progress) -> None:
    ((total,),) = connection.execute(
        "INSERT INTO refgrid.ledger_entry (layer_id) VALUES (%s) RETURNING id", [layer.id]
    ).fetchall()
    places, done = entries.places_of(connection, ids), 0
    for tiles in entries.totals(connection, layer, places, ids):
        entries.write_tiles(
            connection, (entries.TileRow(total, 0, layer.id, *place, sums) for place, sums in tiles)
        )
        done += len(tiles)
        progress(f"Compacting {layer.name}", done, len(places))
    connection.execute(
        "UPDATE refgrid.scene SET entry_id = %s WHERE entry_id = ANY(%s)", [total, ids]
    )
    entries.delete_entries(connection, ids)


def _ledger_bytes(connection: Connection, layer: Layer) -> int:
    ((size,),) = connection.execute(
        "SELECT coalesce(sum(octet_length(sums)), 0) FROM refgrid.ledger_tile WHERE layer_id = %s",
        [layer.id],
    ).fetchall()
    return int(size)
