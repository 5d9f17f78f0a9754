"""Makes a fitting grid and layers for files that come with no `--layer`."""

import logging
from collections.abc import Sequence

from refgrid.core.errors import UsageError
from refgrid.model.grid import Grid
from refgrid.model.options import IngestOptions
from refgrid.model.scene import Failure, IngestReport
from refgrid.pipeline.auto_grid import fitting_grid, grid_names, layer_names, look_at
from refgrid.pipeline.failures import explain, printable
from refgrid.pipeline.request import Feed
from refgrid.store import catalog, lookup
from refgrid.store.server.connection import Server

log = logging.getLogger(__name__)


def make_layers(
    server: Server, locations: Sequence[str], options: IngestOptions, report: IngestReport
) -> tuple[list[str], list[Feed]]:
    """The files that can go in, and layers for them: one for each band of the first."""
    looks = []
    for location in locations:
        try:
            looks.append(look_at(location, options))
        except UsageError:
            raise
        except Exception as error:
            report.failures.append(Failure(printable(location), explain(error, location)))
            log.error("%s: %s", printable(location), report.failures[-1].error)
    if not looks:
        return [], []
    first = looks[0]
    with server.connect() as connection:
        grids = {grid.name: grid for grid in lookup.grids(connection)}
        layers = {layer.name: layer for layer in lookup.layers(connection)}
    # The same call again finds what it made. Nothing else is ever written into unasked.
    for name in grid_names(looks):
        grid, names = fitting_grid(name, looks), layer_names(name, first.bands)
        taken = [layers[layer] for layer in names if layer in layers]
        if _same_grid(grids.get(name, grid), grid) and all(x.grid.name == name for x in taken):
            break
    if name not in grids:
        catalog.create_grid(server, grid)
        report.created_grid = name
    for layer, band in zip(names, first.bands, strict=True):
        if layer not in layers:
            layers[layer] = catalog.create_layer(
                server, layer, name, band.categorical, first.period, "pixel"
            )
            report.created_layers.append(layer)
    feeds = [(layers[layer], band.key) for layer, band in zip(names, first.bands, strict=True)]
    return [look.location for look in looks], feeds


def unmake(server: Server, report: IngestReport) -> None:
    """Drop what `make_layers` made, if nothing went into it."""
    if report.scenes:
        return
    while report.created_layers:
        catalog.drop_layer(server, report.created_layers.pop())
    if report.created_grid:
        catalog.drop_grid(server, report.created_grid)
        report.created_grid = None


def _same_grid(one: Grid, other: Grid) -> bool:
    return (one.crs, one.bounds, one.cell_width) == (other.crs, other.bounds, other.cell_width)
