"""The process that opens the files, so that a crash or a hang cannot take the daemon with it.

It reads orders from a socket, and answers each with events. The last is `done` or `error`.
"""

import ctypes
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from refgrid.core.errors import InputError, NotFoundError, RefgridError, UsageError
from refgrid.daemon.arrivals import Arrival, Watch
from refgrid.daemon.settings import Export
from refgrid.daemon.supervisor import BatchError, Outcome
from refgrid.database import Database
from refgrid.model.export_options import NoDataError
from refgrid.model.scene import IngestReport
from refgrid.pipeline.failures import explain, printable
from refgrid.pipeline.ingest import EnoughError, ingest_files
from refgrid.read.inputs import expand_inputs, is_archive
from refgrid.store.server.connection import Server, blames_values

log = logging.getLogger("refgrid.daemon")

_PR_SET_PDEATHSIG = 1


class _Child(logging.Handler):
    def __init__(self, pipe: Connection, url: str) -> None:
        super().__init__()
        self._pipe, self._server = pipe, Server(url)
        self._sending = threading.Lock()
        self.stopping = False

    def send(self, event: str, value: Any = None) -> None:
        with self._sending:
            self._pipe.send((event, value))

    def emit(self, record: logging.LogRecord) -> None:
        # The daemon logs failures itself, once it knows that the file was not merely unfinished.
        if record.levelno < logging.ERROR:
            self.send("log", (record.levelno, printable(self.format(record).strip())))

    def ingest(self, watch: Watch, files: Sequence[Arrival]) -> Outcome:
        database, report = Database(self._server), IngestReport()
        feeds = [(database.layer(name), band) for name, band in watch.feeds]
        owners: dict[str, Arrival] = {}
        for file in files:
            with self._reading(file):
                path = file.stamp.path
                owners |= dict.fromkeys(expand_inputs([path], watch.options), file)
        unread = set(owners)

        @contextmanager
        def guard(location: str) -> Iterator[None]:
            self._progress()
            try:
                with self._reading(owners[location]):
                    yield
            except UsageError as error:
                # An expression may suit one file and not the next.
                raise error if isinstance(error, NotFoundError) else InputError(error) from None
            if owners[location].has_changed():
                raise InputError("it changed while it was read.")
            unread.discard(location)

        ingest_files(self._server, [*owners], feeds, watch.options, report, self._beat, guard)
        errors = {failure.location: failure.error for failure in report.failures}
        outcome = Outcome(report.scenes)
        for location, file in owners.items():
            if error := errors.get(printable(location)):
                member = printable(location).removeprefix(file.location).lstrip("/")
                said = f"{member}: {error}" if member and is_archive(file.location) else error
                outcome.failed.setdefault(file, said)
        unfinished = {owners[location] for location in unread} | set(outcome.failed)
        outcome.taken = [file for file in files if file not in unfinished]
        return outcome

    def export(self, export: Export) -> bool:
        """False if there is nothing to export."""
        database = Database(self._server)
        try:
            database.export(export.layers, export.out, export.options, progress=self._progress)
        except NoDataError as error:
            log.warning("%s is not written: %s", export.out, error)
            return False
        return True

    @contextmanager
    def _reading(self, file: Arrival) -> Iterator[None]:
        self.send("reading", file)
        try:
            yield
        finally:
            self.send("reading", None)

    def _beat(self, label: str, done: int, total: int) -> None:
        # With no total, the whole files are being counted, which is worth finishing.
        if total:
            self._progress()

    def _progress(self, *_: object) -> None:
        self.send("progress")
        if self.stopping:
            raise EnoughError


def main() -> None:
    if sys.platform == "linux":
        # Even a reader that hangs ends with the daemon.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    pipe = Connection(int(sys.argv[1]))
    url, level = pipe.recv()
    child = _Child(pipe, url)
    signal.signal(signal.SIGTERM, lambda *_: setattr(child, "stopping", True))
    logging.captureWarnings(True)
    logging.getLogger().addHandler(child)
    logging.getLogger("refgrid").setLevel(level)
    child.send("done")
    with suppress(EOFError, ConnectionError):
        while True:
            order, arguments = pipe.recv()
            try:
                child.send("done", getattr(child, order)(*arguments))
            except Exception as error:
                child.send("error", _for_the_daemon(error))
    # Nothing is left to save, and the interpreter's own exit is slow.
    os._exit(0)


def _for_the_daemon(error: Exception) -> RefgridError:
    if blames_values(error):
        return BatchError(str(error))
    if isinstance(error, RefgridError):
        return error
    return BatchError(printable(str(error)) if isinstance(error, OSError) else explain(error))


if __name__ == "__main__":
    main()
