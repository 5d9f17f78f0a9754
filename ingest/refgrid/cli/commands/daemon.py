"""`refgrid daemon`."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from refgrid.cli.common import Call, with_call
from refgrid.core.errors import RefgridError, UsageError
from refgrid.core.logs import get_logger
from refgrid.model.options import require_choice

if TYPE_CHECKING:
    from refgrid.daemon.scan_pass import PassReport


log = get_logger(__name__)


def register(app: typer.Typer) -> None:
    app.command()(daemon)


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
      [[retain]]
      layers = ["red"]
      drop_after = "2y"      # by the scene's time; or compact_after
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
    dropped = f", {report.dropped:,} dropped" * bool(report.dropped)
    return (
        f"Scenes: {report.added:,} added, {report.replaced:,} replaced, "
        f"{report.skipped:,} skipped{dropped}. "
        f"Files: {report.known:,} known, {report.waiting:,} waiting, "
        f"{len(report.failures):,} failed, {report.held_back:,} to be tried again later."
    )
