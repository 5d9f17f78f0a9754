"""Weighs files on a Dask cluster. Workers open them and write the ledger; only counts come back."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from refgrid.core.errors import InputError, RefgridError, UsageError
from refgrid.core.progress import Progress
from refgrid.pipeline.batch import SCENES_A_FOLD, Batch
from refgrid.pipeline.dask import tasks
from refgrid.pipeline.failures import SchedulerError
from refgrid.pipeline.option_paths import whole_path, with_whole_paths
from refgrid.pipeline.request import Contents, Request
from refgrid.store.ledger import entries as ledger
from refgrid.store.ledger import staging
from refgrid.store.ledger.scenes import NewScene
from refgrid.store.server.connection import Connection

try:
    import distributed
except ImportError:
    raise UsageError(
        "--scheduler needs Dask. Install refgrid with its extra, here and on every worker: "
        "pip install '.[dask]'"
    ) from None

log = logging.getLogger(__name__)

# Each task opens and places its image again, so it has to be worth that.
PIXELS_A_TASK = 2**23
_MOST_TASKS_AN_IMAGE = 512
_RETRIES = 2  # of a task whose connection to the database broke
_CONNECT_SECONDS = 10
_QUIET_SECONDS = 10


@dataclass
class _File:
    job: tasks.Job
    inspection: Any  # a future, like those of the next two
    shares: list[Any] = field(default_factory=list)
    images: list[Any] | None = None  # None until the inspection is in
    scenes: list[NewScene] = field(default_factory=list)
    refusal: InputError | None = None


class DaskStager:
    """Works ahead through `locations`, which must then be staged in that order."""

    def __init__(
        self,
        url: str,
        connection: Connection,
        batch: Batch,
        request: Request,
        progress: Progress,
        locations: Sequence[str],
    ) -> None:
        self._connection, self._batch, self._progress = connection, batch, progress
        self._address = request.options.scheduler
        self._request = copy(request)
        self._request.options = with_whole_paths(request.options, Path.cwd())
        run = staging.run_of(connection)
        self._jobs = deque(
            tasks.Job(whole_path(location, Path.cwd()), self._request, run, url)
            for location in locations
        )
        self._ahead: deque[_File] = deque()
        self._warn_at = time.monotonic() + _QUIET_SECONDS
        try:
            self._client: Any = distributed.Client(  # type: ignore[no-untyped-call]
                self._address, timeout=_CONNECT_SECONDS, set_as_default=False, name="refgrid"
            )
        except (OSError, ValueError) as error:
            raise SchedulerError(
                f"no Dask scheduler answers at {self._address} ({error}). Check that it runs, "
                "and write its address as tcp://HOST:8786."
            ) from error

    def close(self) -> None:
        # Dask logs a traceback when it is closed while it looks for a lost scheduler.
        theirs = logging.getLogger("distributed.client")
        was_disabled, theirs.disabled = theirs.disabled, True
        try:
            with suppress(OSError, CancelledError):
                self._client.close()
        finally:
            theirs.disabled = was_disabled

    def stage(self, location: str, label: str, staged: list[NewScene]) -> None:
        """Wait for the next file, and put its scenes in `staged`."""
        # A whole fold's worth is under way, so the workers go on while the last one is counted.
        while self._jobs and len(self._ahead) < SCENES_A_FOLD:
            job = self._jobs.popleft()
            self._ahead.append(_File(job, self._submit(tasks.inspect, job)))
        file = self._ahead[0]
        try:
            self._wait_for(file, label)
        finally:
            self._ahead.popleft()
            staged += file.scenes
        self._result(file.inspection)
        if file.refusal:
            raise file.refusal
        described = [scene for image in file.images or () for scene in self._result(image)]
        # A copy of the file may have been staged while this one was under way.
        fresh = [scene for scene in described if self._batch.is_wanted(scene)]
        staging.unstage(self._connection, {s.id for s in staged} - {s.id for s in fresh})
        staged[:] = fresh

    def _wait_for(self, file: _File, label: str) -> None:
        reported = 0
        while True:
            inspected = [f for f in self._ahead if f.images is None and f.inspection.done()]
            for other in inspected:
                self._share_out(other)
            own = [file.inspection, *file.shares, *(file.images or ())]
            running = [future for future in own if not future.done()]
            # Work on later files is a sign of life too: this one's tasks may be queued behind it.
            if inspected or len(own) - len(running) > reported:
                reported = len(own) - len(running)
                self._progress(label, reported, len(own))
            if not running and file.images is not None:
                return
            if self._client.status == "closed":
                raise self._broken(ConnectionError("the scheduler is gone"))
            with suppress(Exception):  # `_result` tells what became of it
                running[0].exception(timeout=0.1)
            self._warn_if_no_workers()

    def _share_out(self, file: _File) -> None:
        """Give the scenes of an inspected file their ledger entries and their tasks."""
        file.images, job = [], file.job
        try:
            contents: Contents = self._result(file.inspection, show_notes=False)
            work = list(self._request.wanted(job.location, contents, self._batch.is_wanted))
        except InputError as error:
            file.refusal = error
            return
        for number, wanted in enumerate(work):
            for scene in wanted.scenes:
                scene.id = ledger.new_entry(self._connection, scene.layer)
            file.scenes += wanted.scenes
            pixels = contents.images[wanted.image][2] * len(wanted.scenes)
            count = min(math.ceil(pixels / PIXELS_A_TASK), _MOST_TASKS_AN_IMAGE)
            shares = [
                self._submit(tasks.weigh_share, job, wanted, share, count)
                for share in range(count if count > 1 else 0)
            ]
            file.shares += shares
            file.images.append(self._submit(tasks.finish, job, wanted, number > 0, *shares))

    def _submit(self, task: Callable[..., object], *arguments: object) -> Any:
        try:
            return self._client.submit(task, *arguments, pure=False, retries=_RETRIES)
        except Exception as error:
            raise self._broken(error) from error

    def _result(self, future: Any, show_notes: bool = True) -> Any:
        try:
            result = future.result()
        except distributed.KilledWorker as error:
            raise InputError(
                "every Dask worker that read it died. Check that the file is whole, and that the "
                "workers have memory enough."
            ) from error
        except RefgridError:
            raise
        except Exception as error:
            raise self._broken(error) from error
        for level, note in result.notes if show_notes else ():
            log.log(level, "%s", note)
        return result.get()

    def _broken(self, error: Exception) -> SchedulerError:
        return SchedulerError(
            f"the Dask cluster at {self._address} failed ({type(error).__name__}: {error}). "
            "Nothing is half stored. Check that it runs and that its workers have refgrid, and "
            "run the command again."
        )

    def _warn_if_no_workers(self) -> None:
        if time.monotonic() > self._warn_at:
            self._warn_at = math.inf
            with suppress(Exception):
                if not self._client.nthreads():
                    log.warning("the Dask cluster at %s has no workers. Waiting.", self._address)
