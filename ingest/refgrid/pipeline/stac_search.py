"""Ingests what a STAC search finds over each layer's grid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from refgrid.core.progress import Progress
from refgrid.model.options import IngestOptions
from refgrid.model.scene import IngestReport
from refgrid.pipeline.ingest import ingest_inputs
from refgrid.pipeline.request import Feed
from refgrid.read.files.locations import Location
from refgrid.read.stac.search import Search
from refgrid.store.server.connection import Server


def found_over_grids(
    feeds: Sequence[Feed], options: IngestOptions
) -> Iterator[tuple[list[Location], list[Feed]]]:
    """The items over each grid, with the layers on it. An item need not reach the other grids."""
    search, by_grid = Search(options), defaultdict(list)
    for feed in feeds:
        by_grid[feed.layer.grid.name].append(feed)
    for on_grid in by_grid.values():
        yield search.inputs(on_grid[0].layer.grid), on_grid


def ingest_search(
    server: Server, feeds: Sequence[Feed], options: IngestOptions, progress: Progress
) -> IngestReport:
    report = IngestReport(dry_run=options.dry_run)
    for items, on_grid in found_over_grids(feeds, options):
        part = ingest_inputs(server, items, on_grid, options, progress)
        report.scenes += part.scenes
        report.failures += part.failures
    return report
