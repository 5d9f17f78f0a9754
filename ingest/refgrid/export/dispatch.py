"""Hands an export to the writer of its format."""

import importlib
from collections.abc import Sequence
from pathlib import Path

from refgrid.core.atomic import require_not_input
from refgrid.core.crs import crs_label
from refgrid.core.progress import Progress
from refgrid.export.plan import open_plan
from refgrid.model.export_options import ExportOptions, ExportReport, as_list, format_of
from refgrid.store.server.connection import Server


def export(
    server: Server, layers: Sequence[str], out: Path, options: ExportOptions, progress: Progress
) -> ExportReport:
    kind = format_of(out, options)
    require_not_input(out, options.basemap, *as_list(options.outlines))
    # Each format has a heavy library of its own, so only the one in use is imported.
    module, function = kind.writer.split(":")
    write = getattr(importlib.import_module(f"refgrid.export.{module}"), function)
    with open_plan(server, layers, kind, options, progress) as plan:
        write(plan, out)
    grid = plan.grid
    return ExportReport(
        path=str(out),
        format=kind.name,
        bands=[band.name for band in plan.bands],
        crs=crs_label(plan.crs),
        width=grid.columns,
        height=grid.lines,
        resolution=(grid.cell_width, grid.cell_height),
        bounds=grid.bounds,
        periods=[] if plan.days is None else plan.days.tolist(),
        values=plan.count,
        variograms=plan.variograms,
    )
