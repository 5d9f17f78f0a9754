"""The fold: brings ledger entries into the cells, or takes them out, in one transaction.

Every change to a layer's cells or counted entries happens under the lock of the layer's row.
Several layers are locked in order of id, so folds cannot deadlock.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

import numpy as np
import psycopg

from refgrid.core.arrays import Ints
from refgrid.model.layer import Layer
from refgrid.store.ledger import entries as ledger
from refgrid.store.ledger.cell_writer import CellWriter, Write
from refgrid.store.ledger.entries import Place
from refgrid.store.ledger.pg_binary import stat_names
from refgrid.store.server.connection import Connection, Server
from refgrid.weigh.sums import Sums, merge


class Fold:
    """An open transaction on `connection`. `side` reads the ledger meanwhile."""

    def __init__(self, connection: Connection, side: Connection, writer: CellWriter) -> None:
        self.connection, self._side, self._writer = connection, side, writer
        self._early: dict[int, set[Place]] = defaultdict(set)
        self._revisited: dict[int, set[Place]] = defaultdict(set)
        self.changed: set[str] = set()

    def lock(self, layers: Sequence[Layer], wait: bool = True) -> bool:
        """Lock the layers. Without `wait`, False if another fold has one: then leave this fold."""
        rows = self.connection.execute(
            "SELECT id FROM refgrid.layer WHERE id = ANY(%s) ORDER BY id FOR NO KEY UPDATE"
            + ("" if wait else " SKIP LOCKED"),
            [[layer.id for layer in layers]],
        )
        locked = {number for (number,) in rows}
        missing = [layer for layer in layers if layer.id not in locked]
        if missing and wait:
            raise ledger.layer_dropped(missing[0])
        return not missing

    def add_early(self, layer: Layer, tiles: Sequence[tuple[Place, Sums]]) -> None:
        """Add tiles of a layer's only new entry while it is still being staged.

        `apply` must follow. It rebuilds any tile that came twice, so that the scene counts once.
        """
        seen, fresh = self._early[layer.id], []
        for place, sums in tiles:
            if place in seen:
                self._revisited[layer.id].add(place)
            else:
                seen.add(place)
                fresh.append((place, sums))
        self._add(layer, fresh)
        self._writer.flush()

    def apply(
        self, layer: Layer, added: Collection[int] = (), removed: Collection[int] = ()
    ) -> None:
        """Make the cells hold the staged entries `added`, and none of the counted `removed`."""
        self.changed.add(layer.name)
        rebuilt = ledger.places_of(self._side, removed) | self._revisited[layer.id]
        plain = ledger.places_of(self._side, added) - rebuilt - self._early[layer.id]
        for tiles in ledger.totals(self._side, layer, plain, added):
            self._add(layer, tiles)
        for places in ledger.in_chunks(rebuilt):
            for place, sums in self._rebuild(layer, places, set(added), set(removed)):
                self._writer.write(layer, Write.SET, place, sums)
        self._writer.flush()

    def refill(self, layer: Layer) -> None:
        """Write every cell again from the counted entries. The table must have been emptied."""
        self.changed.add(layer.name)
        places = ledger.places_of(self._side, ledger.counted_entries(self._side, layer))
        for tiles in ledger.totals(self._side, layer, places, counted=True):
            for place, sums in tiles:
                self._writer.write(layer, Write.NEW, place, sums)

    def settle(self) -> None:
        """Wait for the cells, so that `connection` is free for the catalog."""
        self._writer.finish()

    def _add(self, layer: Layer, tiles: Sequence[tuple[Place, Sums]]) -> None:
        occupied = ledger.occupied(self._side, layer, [place for place, _ in tiles])
        for place, sums in tiles:
            self._writer.write(layer, Write.ADD if place in occupied else Write.NEW, place, sums)

    def _rebuild(
        self, layer: Layer, places: Sequence[Place], added: set[int], removed: set[int]
    ) -> Iterator[tuple[Place, Sums]]:
        """The new sums of the cells that changed, from the entries that remain.

        Subtraction would leave rounding dust, and could not restore a minimum.
        """
        touched: dict[Place, list[Ints]] = defaultdict(list)
        totals: dict[Place, Sums] = {}
        for place, entry, sums in ledger.read_entries(
            self._side, layer, places, added, counted=True
        ):
            if entry in added or entry in removed:
                touched[place].append(sums.keys)
            if entry not in removed:
                totals[place] = merge([totals[place], sums]) if place in totals else sums
        for place, key_lists in touched.items():
            keys = np.unique(np.concatenate(key_lists))
            stats = np.zeros((len(keys), len(stat_names(layer))))
            if total := totals.get(place):
                _, here, there = np.intersect1d(keys, total.keys, True, return_indices=True)
                stats[here] = total.stats[there]
            yield place, Sums(keys, stats)


@contextmanager
def folding(server: Server, side: Connection) -> Iterator[Fold]:
    """A fold that commits when the block ends, and rolls back if it raises."""
    with server.connect() as connection:
        connection.execute("BEGIN")
        with closing(CellWriter(connection, side)) as writer:
            fold = Fold(connection, side, writer)
            yield fold
            fold.settle()
        connection.execute("COMMIT")
    # The work is safe by now. If this fails, the next vacuum does it.
    with suppress(psycopg.OperationalError):
        for name in sorted(fold.changed):
            side.execute("SELECT refgrid.refresh_index(%s, true)", [name])
