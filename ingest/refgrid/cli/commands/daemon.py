"""`refgrid daemon`, `refgrid status` and `refgrid compact`."""

import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from refgrid.cli.common import Call, progress_bar, table, with_call
from refgrid.core.errors import RefgridError, UsageError
from refgrid.model.options import require_choice

if TYPE_CHECKING:
    from refgrid.daemon.scan_pass import PassReport
    from refgrid.store.status import Status

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 20


def register(app: typer.Typer) -> None:
    for command in (daemon, status, compact):
        app.command()(command)


@with_call
def daemon(
    call: Call,
    settings: Annotated[str, typer.Argument(metavar="CONFIG.toml")],
    once: Annotated[
        bool, typer.Option("--once", help="Make one pass, and exit with 1 if a file failed.")
    ] = False,
    style: Annotated[
        str | None, typer.Option("--log", metavar="plain|json", help="Overrides the setting log.")
    ] = None,
) -> None:
    """Watch folders, and ingest what arrives.

    Inputs are never changed or deleted. A file that fails is listed by `refgrid status`, and tried
    again later. SIGTERM or Ctrl-C stops the daemon cleanly.

    \b
    Example of CONFIG.toml:
      every = "30s"          # or: schedule = "*/15 * * * *"
      settle = "5s"          # take a file once it has been still for this long
      [[watch]]
      folder = "incoming"    # relative to this file
      pattern = "*.tif"
      layers = ["red=1"]
      nodata = 0             # any ingest option, under its flag's name
      [[export]]
      layers = ["red"]
      out = "maps/red.tif"   # written again whenever the layer has changed
    """
    from refgrid.daemon.logs import logging_as
    from refgrid.daemon.run import Daemon
    from refgrid.daemon.settings import LOG_FORMATS

    if style is not None:
        require_choice("--log", style, LOG_FORMATS)
    watcher = Daemon(settings, call.url)
    with logging_as(style or watcher.log_format), _stopped_by_signals(watcher.stop):
        try:
            if not once:
                return watcher.run()
            report = watcher.run_once()
        except RefgridError as error:
            log.debug("", exc_info=error)
            log.error("%s", error)
            raise typer.Exit(2 if isinstance(error, UsageError) else 1) from None
        for trouble in report.errors:
            log.error("%s", trouble)
    call.report(asdict(report), _pass_summary(report))
    if report.failures or report.errors:
        raise typer.Exit(1)


@contextmanager
def _stopped_by_signals(stop: Callable[[], None]) -> Iterator[None]:
    before = {n: signal.signal(n, lambda *_: stop()) for n in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _pass_summary(report: "PassReport") -> str:
    return (
        f"Scenes: {report.added:,} added, {report.replaced:,} replaced, "
        f"{report.skipped:,} skipped. Files: {report.known:,} known, {report.waiting:,} waiting, "
        f"{len(report.failures):,} failed, {report.held_back:,} to be tried again later."
    )


@with_call
def status(call: Call) -> None:
    """Show the layers, their sizes, the last scenes and the daemon's failures."""
    found = call.connect().status()
    call.report(asdict(found), "\n\n".join(_status_sections(found)))


def _status_sections(found: "Status") -> Iterator[str]:
    layers = [
        {
            "layer": layer.name,
            "grid": layer.grid,
            "scenes": f"{layer.scenes:,}",
            "from": layer.first_time and layer.first_time.date(),
            "until": layer.last_time and layer.last_time.date(),
            "last ingest": _minute(layer.last_ingested),
            "cells": _size(layer.cells_bytes),
            "ledger": _size(layer.ledger_bytes),
        }
        for layer in found.layers
    ]
    yield table(layers) or "There are no layers yet."
    scenes = [
        vars(scene) | {"time": _minute(scene.time), "ingested": _minute(scene.ingested)}
        for scene in found.last_scenes
    ]
    if scenes:
        yield f"Last scenes:\n{table(scenes)}"
    lines = [f"Failures: {len(found.failures) or 'none'}"]
    for failure in found.failures[:_FAILURES_SHOWN]:
        lines.append(
            f"{failure.location} ({failure.layers}), attempt {failure.attempts} at "
            f"{_minute(failure.time)}, next at {_minute(failure.retry)}\n  {failure.error}"
        )
    if len(found.failures) > _FAILURES_SHOWN:
        lines.append("--json lists them all.")
    yield "\n".join(lines)
    staged = f" Scenes staged and not yet counted: {found.staged:,}." if found.staged else ""
    yield f"The database takes {_size(found.database_bytes)}.{staged}"


@with_call
def compact(
    call: Call,
    layer: Annotated[str, typer.Argument(metavar="LAYER")],
    before: Annotated[
        str, typer.Option(metavar="DATE", help="Merge the scenes taken before this day or time.")
    ],
    yes: Annotated[bool, typer.Option("--yes", hidden=True)] = False,
) -> None:
    """Merge old ledger entries to save space.

    The cells do not change, and the scenes stay listed and counted. But a merged scene can never
    again be removed or replaced. A scene with no time goes by when it was ingested.

    \b
    Example:
      refgrid compact red --before 2024-01-01
    """
    with progress_bar() as progress:
        report = call.connect().compact(layer, before, progress=progress)
    text = (
        f"Merged {report.entries:,} ledger entries of {layer} into {report.into:,}. Its ledger "
        f"went from {_size(report.bytes_before)} to {_size(report.bytes_after)}."
        if report.entries
        else f"Nothing to merge: no period of {layer} has two ledger entries before {before}."
    )
    call.report(asdict(report), text)


def _minute(time: datetime | None) -> str:
    return f"{time:%Y-%m-%d %H:%M}" if time else ""


def _size(count: float) -> str:
    for unit in ("kB", "MB", "GB"):
        if (count := count / 1000) < 1000:
            return f"{count:.1f} {unit}"
    return f"{count / 1000:.1f} TB"
