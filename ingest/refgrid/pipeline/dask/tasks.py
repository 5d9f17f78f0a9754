"""What a Dask worker runs. Any task may run twice, or after its ingest has ended."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import copy
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Generic, TypeVar

from refgrid.core.errors import InputError, UsageError
from refgrid.pipeline.failures import SchedulerError, explain
from refgrid.pipeline.request import Contents, Request, Wanted, describe, tile_rows
from refgrid.pipeline.weighing import Tally, Weighing
from refgrid.pipeline.workers import Workers
from refgrid.read.open import open_source
from refgrid.store.ledger import entries as ledger
from refgrid.store.ledger.scenes import NewScene
from refgrid.store.server.connection import Server, is_database_error

_Value = TypeVar("_Value")
_package_log = logging.getLogger("refgrid")
VERSION = version("refgrid")


@dataclass(frozen=True)
class Job:
    """One file of one ingest."""

    location: str
    request: Request
    run: int
    url: str = field(repr=False)  # Dask logs the arguments of a task that fails
    version: str = VERSION


@dataclass
class Result(Generic[_Value]):
    """A file's own fault comes back as a value: Dask would try again after an exception."""

    value: _Value | None = None
    error: InputError | UsageError | None = None
    notes: list[tuple[int, str]] = field(default_factory=list)  # log levels and messages

    def get(self) -> _Value:
        if self.error:
            raise self.error
        assert self.value is not None
        return self.value


def inspect(job: Job) -> Result[Contents]:
    """Open and hash the file."""

    def work() -> Contents:
        with open_source(job.location, job.request.bands, job.request.options) as source:
            return Contents.of(source)

    return _attempt(job, work)


def weigh_share(job: Job, wanted: Wanted, share: int, shares: int) -> Result[list[Tally]]:
    """Weigh one of the shares of an image into the ledger."""

    def work() -> list[Tally]:
        with _opened(job, wanted) as weighing:
            return _weigh(job, wanted, weighing, share, shares)

    return _attempt(job, work)


def finish(
    job: Job, wanted: Wanted, quiet: bool, *shares: Result[list[Tally]]
) -> Result[list[NewScene]]:
    """Describe an image's scenes once its shares are weighed. With no shares, weigh it all."""
    # Tasks on one worker may have been handed the same objects.
    wanted = wanted._replace(scenes=[copy(scene) for scene in wanted.scenes])

    def work() -> list[NewScene]:
        counts = [share.get() for share in shares]
        with _opened(job, wanted) as weighing:
            tallies = [Tally() for _ in wanted.scenes]
            for count in counts or [_weigh(job, wanted, weighing, 0, 1)]:
                for total, tally in zip(tallies, count, strict=True):
                    total.add(tally)
            describe(wanted, weighing, tallies, quiet)
        return wanted.scenes

    return _attempt(job, work)


@contextmanager
def _opened(job: Job, wanted: Wanted) -> Iterator[Weighing]:
    with open_source(job.location, wanted.bands, job.request.options) as source:
        yield job.request.weighing(source.images[wanted.image], wanted.scenes)


def _weigh(job: Job, wanted: Wanted, weighing: Weighing, share: int, shares: int) -> list[Tally]:
    first, end = (len(weighing.parts) * edge // shares for edge in (share, share + 1))
    tallies = [Tally() for _ in wanted.scenes]
    server = Server(os.environ.get("REFGRID_WORKER_DB") or job.url)
    with (
        closing(Workers(1)) as workers,
        closing(workers.weigh(weighing, tallies, weighing.parts[first:end])) as results,
    ):
        rows = (
            row
            for part, tiles in enumerate(results, first)
            for row in tile_rows(wanted.scenes, part, tiles)
        )
        ledger.write_once(server, job.run, [scene.id for scene in wanted.scenes], rows)
    return tallies


def _attempt(job: Job, work: Callable[[], _Value]) -> Result[_Value]:
    if job.version != VERSION:
        raise SchedulerError(
            f"a Dask worker has refgrid {VERSION}, and this is {job.version}. "
            "Install the same version on all of them."
        )
    result: Result[_Value] = Result()
    handler = _Notes(result.notes)
    _package_log.setLevel(min(_package_log.getEffectiveLevel(), logging.INFO))
    _package_log.addHandler(handler)
    try:
        result.value = work()
    except UsageError as error:
        result.error = error
    except Exception as error:
        if is_database_error(error):
            raise
        result.error = InputError(explain(error, job.location))
    finally:
        _package_log.removeHandler(handler)
    return result


class _Notes(logging.Handler):
    """Keeps what this thread logs, for the client to show."""

    def __init__(self, notes: list[tuple[int, str]]) -> None:
        super().__init__(logging.INFO)
        self._notes, self._thread = notes, threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self._notes.append((record.levelno, record.getMessage()))
