"""One pass: ingest what is new and still, then write the exports that are out of date."""

import logging
import os
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from refgrid.core.errors import DatabaseUnavailableError, RefgridError
from refgrid.daemon.arrivals import Arrival, Watch, short_hash
from refgrid.daemon.debounce import Stillness
from refgrid.daemon.settings import Export, Settings
from refgrid.daemon.state import Vitals
from refgrid.daemon.supervisor import BatchError, Outcome, Reader
from refgrid.model.scene import Failure
from refgrid.pipeline.failures import printable
from refgrid.store import daemon_state as record
from refgrid.store.server.connection import Server

log = logging.getLogger(__name__)

# A batch is what one fold counts, and what a crash can cost.
_FILES_A_BATCH = 256
_BYTES_A_BATCH = 4 * 2**30
_BATCHES_ON_A_CLUSTER = 16  # sent as one, since the workers idle between two
_SAID = {"added": "added to", "replaced": "replaced in", "skipped": "already counted in"}


@dataclass
class PassReport:
    """What one pass did."""

    added: int = 0  # scenes, like the next two
    replaced: int = 0
    skipped: int = 0  # already counted, under another name or by someone else
    known: int = 0  # files that were taken before, and not opened
    waiting: int = 0  # files that are not still yet, or lack a sidecar
    held_back: int = 0  # files and exports that failed before, and are not due yet
    exports: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)  # what kept a whole folder out


class Folder:
    """A watch, and what is remembered of it between passes. Losing that costs only time."""

    def __init__(self, watch: Watch, settle: float) -> None:
        self.watch, self.stillness = watch, Stillness(settle)
        self.warned: set[str] = set()  # of files whose sidecars have changed
        self.known = self.waiting = self.held_back = 0


class Pass:
    def __init__(self, server: Server, settings: Settings, reader: Reader, vitals: Vitals) -> None:
        self._server, self._settings = server, settings
        self._reader, self._vitals = reader, vitals
        self._tried: set[tuple[Folder, str]] = set()
        self._broken: set[Folder] = set()
        self.report = PassReport()

    def run(self, folders: Sequence[Folder], patience: float) -> None:
        """Files that will be still within `patience` seconds get a second look."""
        still_at = self._round(folders, patience)
        if still_at and self._vitals.sleep(still_at - time.monotonic()):
            self._round(folders, 0)
        for folder in folders:
            self.report.known += folder.known
            self.report.waiting += folder.waiting
            self.report.held_back += folder.held_back
        for export in self._settings.exports:
            if not self._vitals.stopping:
                self._export(export)
        with self._server.connect() as connection:
            self._vitals.failures = record.count_failures(connection)
        self._vitals.waiting = self.report.waiting

    def _round(self, folders: Sequence[Folder], patience: float) -> float:
        """Take what is ready. Returns the monotonic time at which more will be, or 0."""
        queues, still_at = [], 0.0
        self._vitals.backlog = 0
        for folder in folders:
            seen = time.monotonic()
            files = self._look(folder)
            waits = folder.stillness.waits(files, seen)
            ready = [file for file, wait in zip(files, waits, strict=True) if not wait]
            still_at = max([still_at, *(seen + wait for wait in waits if 0 < wait <= patience)])
            folder.waiting += len(files) - len(ready)
            self._vitals.backlog += len(ready)
            queues.append([(folder, batch) for batch in _batches(folder.watch, ready)])
        # In turns, so that one folder's backlog does not hold up the others.
        for turn in zip_longest(*queues):
            for folder, batch in filter(None, turn):
                if folder not in self._broken and not self._vitals.stopping:
                    self._take(folder, batch)
                    self._vitals.backlog -= len(batch)
        return still_at

    def _look(self, folder: Folder) -> list[Arrival]:
        """The folder's files that are to be taken once they are still."""
        watch = folder.watch
        folder.known = folder.waiting = folder.held_back = 0
        if folder in self._broken:
            return []
        try:
            files = watch.scan()
        except OSError as error:
            self._give_up(folder, f"it cannot be listed ({error.strerror}). Check the folder.")
            return []
        self._vitals.beat()
        untried = [file for file in files if (folder, file.location) not in self._tried]
        new = self._not_taken(folder, untried)
        with self._server.connect() as connection:
            failed = record.failures(connection, watch.task)
            # Another watch of the folder may own a failure, so only a missing file clears it.
            absent = failed.keys() - {file.location for file in files}
            gone = [location for location in absent if not os.path.lexists(location)]
            record.clear_failures(connection, watch.task, gone)
        due = [
            file
            for file in new
            if file.location not in failed
            or failed[file.location].is_over(watch.failure_state(file))
        ]
        complete = [file for file in due if file.is_complete]
        folder.known, folder.held_back = len(untried) - len(new), len(new) - len(due)
        folder.waiting = len(due) - len(complete)
        return complete

    def _not_taken(self, folder: Folder, files: Sequence[Arrival]) -> list[Arrival]:
        watch, new = folder.watch, []
        with self._server.connect() as connection:
            taken = record.taken(connection, watch.feeds, [file.location for file in files])
        for file in files:
            then, now = taken.get(file.location), watch.taken_as(file)
            if then is None or then.stamp != now.stamp or (watch.options.replace and then != now):
                new.append(file)
            # Under another world file the same pixels would be another scene, and count twice.
            elif then.sidecars != now.sidecars and file.location not in folder.warned:
                folder.warned.add(file.location)
                log.warning(
                    "%s: its sidecars have changed since it was counted. To count it with them "
                    "instead, set replace = true.",
                    file.location, extra={"file": file.location},
                )  # fmt: skip
        return new

    def _take(self, folder: Folder, batch: list[Arrival]) -> None:
        self._tried |= {(folder, file.location) for file in batch}
        # Another daemon may have taken some since the folder was listed.
        pending = [[file for file in self._not_taken(folder, batch) if not file.has_changed()]]
        while pending and not self._vitals.stopping:
            if not (files := pending.pop()):
                continue
            try:
                outcome = self._reader.ingest(folder.watch, files)
            except BatchError as error:
                if self._vitals.stopping:
                    return
                # What the reader had staged went with it.
                culprit = error.file or (files[0] if len(files) == 1 else None)
                at = files.index(culprit) if culprit else len(files) // 2
                pending += [files[at + bool(culprit) :], files[:at]]
                outcome = Outcome(failed={culprit: str(error)} if culprit else {})
            except DatabaseUnavailableError:
                raise
            except RefgridError as error:
                if not self._vitals.stopping:
                    self._give_up(folder, str(error))
                return
            self._record(folder.watch, outcome)

    def _record(self, watch: Watch, outcome: Outcome) -> None:
        with self._server.connect() as connection:
            taken = {file.location: watch.taken_as(file) for file in outcome.taken}
            record.mark_taken(connection, watch.task, watch.feeds, taken)
        self._vitals.files["taken"] += len(taken)
        self._vitals.scenes.update((scene.layer, scene.status) for scene in outcome.scenes)
        counts = Counter((scene.location, scene.layer, scene.status) for scene in outcome.scenes)
        for (location, layer, status), count in counts.items():
            setattr(self.report, status, getattr(self.report, status) + count)
            log.info(
                "%s: %d scene%s %s %s.",
                location, count, "s" * (count > 1), _SAID[status], layer,
                extra={"file": location, "layer": layer, "status": status, "scenes": count},
            )  # fmt: skip
        for file, error in outcome.failed.items():
            # A file that was unfinished, or whose reading a signal broke off, is not at fault.
            if not (file.has_changed() or self._vitals.stopping):
                self._vitals.files["failed"] += 1
                self._fail(watch.task, file.location, watch.failure_state(file), error)

    def _export(self, export: Export) -> None:
        task, location = record.Task("", ", ".join(export.layers)), printable(export.out)
        with self._server.connect() as connection:
            scenes = record.scene_state(connection, export.layers)
            state = short_hash(scenes, export.layers, export.options)
            if record.export_state(connection, location) == state:
                return
            failure = record.failures(connection, task).get(location)
            if failure and not failure.is_over(state):
                self.report.held_back += 1
                return
        try:
            written = self._reader.export(export)
        except DatabaseUnavailableError:
            raise
        except RefgridError as error:
            if not self._vitals.stopping:
                self._vitals.exports["failed"] += 1
                self._fail(task, location, state, str(error))
            return
        with self._server.connect() as connection:
            record.mark_written(connection, task, location, state)
        if written:
            self._vitals.exports["written"] += 1
            self.report.exports.append(location)
            log.info("Wrote %s.", location, extra={"file": location, "status": "written"})

    def _fail(self, task: record.Task, location: str, state: str, error: str) -> None:
        error = printable(error)
        log.error("%s: %s", location, error, extra={"file": location, "status": "failed"})
        self.report.failures.append(Failure(location, error))
        with self._server.connect() as connection:
            record.mark_failed(connection, task, location, state, error, self._settings.retry)

    def _give_up(self, folder: Folder, error: str) -> None:
        """Leave a folder until the next pass. None of its files is to blame."""
        self._broken.add(folder)
        self.report.errors.append(printable(f"{folder.watch.folder}: {error}"))


def _batches(watch: Watch, files: Sequence[Arrival]) -> Iterator[list[Arrival]]:
    scale = _BATCHES_ON_A_CLUSTER if watch.options.scheduler else 1
    batch: list[Arrival] = []
    size = 0
    for file in files:
        batch.append(file)
        size += file.stamp.size
        if len(batch) >= scale * _FILES_A_BATCH or size >= scale * _BYTES_A_BATCH:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
