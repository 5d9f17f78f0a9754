"""Tells when a file and its sidecars have stopped changing."""

import time
from collections.abc import Iterable

from refgrid.daemon.arrivals import Arrival, Stamp

# A file server's clock may be behind, so even an old file is looked at twice.
_SECOND_LOOK = 1.0
# Some copiers set an old time before they finish. They cannot set the time of the last change.
_SINCE_LAST_CHANGE = 5.0


class Debouncer:
    """Knows only the files that it was last asked about."""

    def __init__(self, settle: float) -> None:
        self._settle = settle
        self._still_at: dict[tuple[Stamp, ...], float] = {}

    def waits(self, files: Iterable[Arrival], seen: float) -> list[float]:
        """The seconds that each still had to wait at the monotonic time `seen`; 0 if none."""
        before, self._still_at = self._still_at, {}
        waits = []
        for file in files:
            still_at = before.get(file.stamps) or seen + self._first_wait(file)
            self._still_at[file.stamps] = still_at
            waits.append(max(0.0, still_at - seen))
        return waits

    def _first_wait(self, file: Arrival) -> float:
        if not file.stamps:
            return 0
        now = time.time()
        modified = max(stamp.modified for stamp in file.stamps) / 1e9
        changed = max(stamp.changed for stamp in file.stamps) / 1e9
        by_the_clock = max(
            modified + self._settle - now, changed + min(self._settle, _SINCE_LAST_CHANGE) - now
        )
        return min(self._settle, max(by_the_clock, _SECOND_LOOK))
