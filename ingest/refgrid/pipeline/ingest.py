"""Ingest: files into layers. Each file goes in wholly or not at all."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from typing import TYPE_CHECKING

from refgrid.core.errors import UsageError
from refgrid.core.progress import Progress
from refgrid.model.options import IngestOptions
from refgrid.model.scene import IngestReport
from refgrid.pipeline.batch import Batch
from refgrid.pipeline.failures import SchedulerError, explain, printable
from refgrid.pipeline.local import LocalStager
from refgrid.pipeline.request import Feed, Request
from refgrid.read.inputs import file_name
from refgrid.store.ledger import staging
from refgrid.store.ledger.scenes import NewScene
from refgrid.store.server.connection import Server, is_database_error

if TYPE_CHECKING:
    from refgrid.pipeline.dask.client import DaskStager

# Wraps the reading of each location. If it raises, nothing of that file is stored.
Guard = Callable[[str], AbstractContextManager[object]]


class EnoughError(Exception):
    """From a guard or a progress function: count the files that are whole, and leave the rest."""


def ingest_files(
    server: Server,
    locations: Sequence[str],
    feeds: Sequence[Feed],
    options: IngestOptions,
    report: IngestReport,
    progress: Progress,
    guard: Guard | None = None,
) -> None:
    """Ingest the files, and add what became of each to the report."""
    request = Request(feeds, options)
    with staging.new_run(server) as connection:
        batch = Batch(server, connection, request.layers, options.replace, report)
        stager: LocalStager | DaskStager
        if options.scheduler:
            from refgrid.pipeline.dask import client as remote

            stager = remote.DaskStager(server.url, connection, batch, request, progress, locations)
        else:
            fold_early = len(locations) == 1 and guard is None
            stager = LocalStager(connection, batch, request, progress, fold_early)
        with closing(stager):
            for number, location in enumerate(locations):
                label = printable(file_name(location))
                if len(locations) > 1:
                    label += f" ({number + 1} of {len(locations)})"
                staged: list[NewScene] = []
                try:
                    with (guard or nullcontext)(location):
                        stager.stage(location, label, staged)
                except EnoughError:
                    break
                except Exception as error:
                    if isinstance(error, UsageError | SchedulerError) or is_database_error(error):
                        raise
                    staging.unstage(connection, [scene.id for scene in staged])
                    batch.fail(printable(location), explain(error, location))
                else:
                    batch.add(staged)
        progress("Writing cells", 0, 0)
        batch.commit()
