"""Holds a scene's sums by tile until they are likely whole, within a bounded memory."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import NamedTuple

from refgrid.weigh.sums import Sums, Tile, merge

_BUDGET = 128 * 2**20  # bytes


class Slot(NamedTuple):
    """Where sums belong. Slots sort in the order in which their cells are best written."""

    band: int  # an index into the call's layers
    period: date
    tile: Tile

    @property
    def row(self) -> tuple[int, date, int]:
        return self.band, self.period, self.tile[0]


TileSums = list[tuple[Slot, Sums]]


class TileBuffer:
    """Merges the parts of one scene as they come, top to bottom.

    Letting a tile go early is never wrong: the ledger takes a tile of a scene more than once.
    """

    def __init__(self) -> None:
        self._held: dict[Slot, Sums] = {}
        self._bytes = 0
        self._active_rows: set[tuple[int, date, int]] = set()

    def add(self, tiles: Mapping[Slot, Sums], ends_strip: bool) -> TileSums:
        """Take one part's sums, and return the tiles to let go."""
        for slot, sums in tiles.items():
            if earlier := self._held.pop(slot, None):
                self._bytes -= earlier.nbytes
                sums = merge([earlier, sums], same_scene=True)
            self._held[slot] = sums
            self._bytes += sums.nbytes
            self._active_rows.add(slot.row)
        done: TileSums = []
        if ends_strip:
            done += self._release(s for s in self._held if s.row not in self._active_rows)
            self._active_rows.clear()
        if self._bytes > _BUDGET:
            longest_unused = list(self._held)[: len(self._held) // 4 + 1]
            done += self._release(longest_unused)
        return done

    def rest(self) -> TileSums:
        """Let every tile go."""
        return self._release(self._held)

    def _release(self, slots: Iterable[Slot]) -> TileSums:
        released = [(slot, self._held.pop(slot)) for slot in sorted(slots)]
        self._bytes -= sum(sums.nbytes for _, sums in released)
        return released
