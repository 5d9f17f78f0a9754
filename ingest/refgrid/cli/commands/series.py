"""`refgrid series`: the time series at a point, as CSV."""

from dataclasses import asdict, fields
from datetime import date
from typing import Annotated

import typer

from refgrid.cli.common import Call, option, with_call
from refgrid.core.errors import UsageError
from refgrid.core.logs import get_logger

log = get_logger(__name__)


def register(app: typer.Typer) -> None:
    # A negative coordinate looks like an option.
    app.command(context_settings={"ignore_unknown_options": True})(series)


@with_call
def series(
    call: Call,
    layer: Annotated[str, typer.Argument(metavar="LAYER", help="The layer's name.")],
    x: Annotated[float, typer.Argument(metavar="X", help="Longitude, or easting.")],
    y: Annotated[float, typer.Argument(metavar="Y", help="Latitude, or northing.")],
    by: Annotated[
        str, option("--by", "period|scene", "What a row is. Default: period.")
    ] = "period",
    crs: Annotated[str, option("--crs", "CRS", "The point's. Default: EPSG:4326.")] = "EPSG:4326",
) -> None:
    """Print the time series of the cell at a point, as CSV.

    The columns are period (or scene, name and time), mean, stddev and weight, oldest first.

    \b
    Examples:
      refgrid series ndvi -79.5 35.5 > ndvi.csv
      refgrid series ndvi 567000 244000 --crs EPSG:2180 --by scene
    """
    from refgrid.model.series import SceneStep, SeriesStep
    from refgrid.write.spreadsheet import csv_text

    if by not in ("period", "scene"):
        raise UsageError(f"there is no series by {by!r}. Write --by period or --by scene.")
    db = call.connect()
    steps = db.scene_series(layer, x, y, crs) if by == "scene" else db.series(layer, x, y, crs)
    if not steps:
        log.warning(
            "%s has no %ss to show at %s %s. X is the longitude, unless --crs names another CRS.",
            *(layer, by, x, y),
        )
    rows = [asdict(step) for step in steps]
    names = [field.name for field in fields(SceneStep if by == "scene" else SeriesStep)]
    lines = [[v.isoformat() if isinstance(v, date) else v for v in row.values()] for row in rows]
    call.report(rows, csv_text([names, *lines]))
