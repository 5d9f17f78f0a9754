"""Looking after a database: its status, and compaction."""

from datetime import date, datetime
from typing import TYPE_CHECKING

from refgrid.api.base import Methods
from refgrid.core.progress import Progress, no_progress

if TYPE_CHECKING:
    from refgrid.store.ledger.compact import CompactReport
    from refgrid.store.status import Status


class Operations(Methods):
    def status(self) -> "Status":
        """The layers and their sizes, the last scenes, and the daemon's failures."""
        from refgrid.store.status import status

        return status(self._server)

    def compact(
        self, layer: str, before: str | date | datetime, *, progress: Progress = no_progress
    ) -> "CompactReport":
        """Merge the ledger entries of the scenes taken before a time, to save space.

        They stay listed and counted, but can no longer be removed or replaced. A scene with no
        time goes by when it was ingested.
        """
        from refgrid.read.acquisition_time import parse_time
        from refgrid.store import lookup
        from refgrid.store.ledger import compact

        time = parse_time(before, "--before")
        with self._server.connect() as connection:
            found = lookup.layer(connection, layer)
        return compact.compact(self._server, found, time, progress)
