"""`refgrid ingest`."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

from refgrid.cli.commands import grid as grid_commands
from refgrid.cli.commands import layer as layer_commands
from refgrid.cli.common import Call, option, pairs, progress_bar, with_call
from refgrid.cli.placement import with_placement
from refgrid.model.options import IngestOptions, PlacementOptions
from refgrid.model.scene import IngestReport, SceneOutcome

if TYPE_CHECKING:
    from refgrid.database import Database


def register(app: typer.Typer) -> None:
    app.command()(ingest)


@with_call
@with_placement
def ingest(
    call: Call,
    placement: PlacementOptions,
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Files, folders, globs, archives or URLs."),
    ],
    layers: Annotated[
        list[str] | None,
        option(
            "--layer", "NAME[=BAND]", "A layer, and its band, variable or expression. Repeatable."
        ),
    ] = None,
    time: Annotated[
        str | None, option("--time", "DATE", "Default: the file's metadata, then its name.")
    ] = None,
    nodata: Annotated[float | None, option("--nodata", "V", "The stored value of no data.")] = None,
    scale: Annotated[float | None, option("--scale", "A", "A value is A × stored + B.")] = None,
    offset: Annotated[float | None, option("--offset", "B", "See --scale.")] = None,
    keep: Annotated[
        str | None, option("--keep", "EXPR", "Count only pixels where this holds: 'qa & 31 == 0'.")
    ] = None,
    companions: Annotated[
        list[str] | None, option("--with", "NAME=FILE", "Another raster for expressions.")
    ] = None,
    sibling: Annotated[
        list[str] | None,
        option(
            "--sibling", "NAME=OLD,NEW", "The same, named as the input with OLD changed to NEW."
        ),
    ] = None,
    select: Annotated[
        list[str] | None, option("--select", "DIM=VALUE", "One level of a netCDF dimension.")
    ] = None,
    overlap: Annotated[
        str,
        option("--overlap", "exact|separable|centre", "How weights are found. Default: exact."),
    ] = "exact",
    replace: Annotated[
        bool, typer.Option("--replace", help="Swap out the scene with this content or file name.")
    ] = False,
    workers: Annotated[int | None, option("--workers", "N", "Default: all cores.")] = None,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Weigh on this Dask cluster.")
    ] = None,
) -> None:
    """Put images into layers.

    Each pixel is spread over the cells that it overlaps. A scene goes in wholly or not at all, and
    counts once whatever its name. With no --layer, a fitting grid and layers are made.

    \b
    Examples:
      refgrid ingest scene.tif
      refgrid ingest *.tif --layer red=1 --layer green=2 --nodata 0
      refgrid ingest scene.tif --layer 'ndvi=(b4-b3)/(b4+b3)' --time 2024-05-31
      refgrid ingest swaths/ --layer sst=sea_surface_temperature --keep 'quality_level >= 4'
      refgrid ingest scan.png --gcps scan.points --layer map
    """
    options = IngestOptions(
        **vars(placement),
        time=time,
        nodata=nodata,
        scale=scale,
        offset=offset,
        keep=keep,
        companions=pairs("--with", companions),
        sibling=pairs("--sibling", sibling),
        select=pairs("--select", select),
        overlap=overlap,
        replace=replace,
        workers=workers,
        scheduler=scheduler,
    )
    database = call.connect()
    with progress_bar() as progress:
        report = database.ingest(files, layers, options, progress=progress)
    call.report(asdict(report), "\n".join(_lines(database, report)))
    if report.failures:
        raise typer.Exit(1)


def _lines(database: "Database", report: IngestReport) -> Iterator[str]:
    if report.created_grid:
        yield f"Made {grid_commands.summary(database.grid(report.created_grid))}."
    for name in report.created_layers:
        yield f"Made {layer_commands.summary(database.layer(name))}."

    def subject(scene: SceneOutcome) -> tuple[str, str, str]:
        return scene.location, scene.layer, scene.status

    for (_, layer, status), same in groupby(sorted(report.scenes, key=subject), subject):
        scenes = list(same)
        first = scenes[0]
        which = f"scene {first.id}" if len(scenes) == 1 else f"{len(scenes)} scenes"
        if status == "skipped":
            yield f"{first.name}: skipped, already counted in {layer} as {which}."
            continue
        pixels = sum(scene.pixels for scene in scenes)
        replaced = sorted({number for scene in scenes for number in scene.replaced})
        instead = f", replacing scene {', '.join(map(str, replaced))}" if replaced else ""
        yield f"{first.name}: {pixels:,.0f} pixels added to {layer} as {which}{instead}."
