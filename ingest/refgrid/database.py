"""The way in: `connect` returns a `Database`, and every command is one of its methods."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from refgrid.api.analysis import Analysis
from refgrid.api.exports import Exports
from refgrid.api.operations import Operations
from refgrid.core.errors import UsageError
from refgrid.core.progress import Progress, no_progress
from refgrid.core.redact import redact
from refgrid.model.options import IngestOptions
from refgrid.model.scene import CheckReport, IngestReport, Scene
from refgrid.store.server.connection import Server
from refgrid.store.server.schema import ensure_schema

if TYPE_CHECKING:
    from pyproj import CRS

    from refgrid.demo.run import DemoReport
    from refgrid.model.grid import Grid
    from refgrid.model.layer import Layer, LegendEntry

# A name, "NAME=BAND", several of those, or a mapping from names to bands.
LayerBands = str | Iterable[str] | Mapping[str, str | int]


def connect(url: str | None = None) -> "Database":
    """Open the database at `url`, else at REFGRID_DB, else the private one.

    An empty database gets its schema.
    """
    server = Server(url)
    ensure_schema(server)
    return Database(server)


def upgrade(url: str | None = None) -> tuple[str | None, str]:
    """Migrate a database to this release's schema. Returns the revisions before and after."""
    from refgrid.store.server import schema

    return schema.upgrade(Server(url))


class Database(Exports, Analysis, Operations):
    """A refgrid database. It holds no connection between calls, so threads may share it."""

    def __repr__(self) -> str:
        return f"<refgrid.Database {redact(self.url)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """There is nothing to release; `with` is allowed for habit's sake."""

    @property
    def url(self) -> str:
        """A libpq URL for your own SQL."""
        return self._server.url

    def create_grid(
        self, name: str, bounds: Sequence[float], cell: str | float, crs: "str | int | CRS" = 4326
    ) -> "Grid":
        """Make a grid over west, south, east, north. `cell` is like 0.0025, "9sec" or "250m"."""
        from refgrid.model.grid import Grid
        from refgrid.store import catalog

        return catalog.create_grid(self._server, Grid.from_bounds(name, bounds, cell, crs))

    def grid(self, name: str) -> "Grid":
        from refgrid.store import lookup

        with self._server.connect() as connection:
            return lookup.grid(connection, name)

    def grids(self) -> "list[Grid]":
        from refgrid.store import lookup

        with self._server.connect() as connection:
            return lookup.grids(connection)

    def drop_grid(self, name: str) -> None:
        """Drop a grid that has no layers."""
        from refgrid.store import catalog

        catalog.drop_grid(self._server, name)

    def create_layer(
        self,
        name: str,
        grid: str,
        *,
        categorical: bool = False,
        period: str = "all",
        weight: str = "pixel",
    ) -> "Layer":
        """Make a layer. `period` is all, year, month or day; `weight` is pixel or area."""
        from refgrid.store import catalog

        return catalog.create_layer(self._server, name, grid, categorical, period, weight)

    def layer(self, name: str) -> "Layer":
        from refgrid.store import lookup

        with self._server.connect() as connection:
            return lookup.layer(connection, name)

    def layers(self) -> "list[Layer]":
        from refgrid.store import lookup

        with self._server.connect() as connection:
            return lookup.layers(connection)

    def legend(self, layer: str) -> "dict[int, LegendEntry]":
        """The names and colours of a layer's classes."""
        from refgrid.store import lookup

        with self._server.connect() as connection:
            return lookup.legend(connection, lookup.layer(connection, layer).name)

    def drop_layer(self, name: str) -> None:
        """Drop a layer with its cells, views, scenes and ledger."""
        from refgrid.store import catalog

        catalog.drop_layer(self._server, name)

    def ingest(
        self,
        files: str | Path | Iterable[str | Path],
        layers: LayerBands | None = None,
        options: IngestOptions | None = None,
        *,
        progress: Progress = no_progress,
        **more_options: Any,
    ) -> IngestReport:
        """Put files into layers; with no layers, make a fitting grid and layers first.

        Options come as an `IngestOptions`, or as keywords with the names of its fields. A file that
        fails is listed in the report's `failures`, and does not keep the others out.
        """
        from refgrid.core.crs import parse_map_crs
        from refgrid.pipeline.ingest import ingest_files
        from refgrid.read.inputs import expand_inputs

        options = replace(options or IngestOptions(), **more_options)
        if options.crs is not None and options.crs != "local":
            parse_map_crs(options.crs)
        feeds = [(self.layer(name), band) for name, band in layer_bands(layers or ())]
        locations = expand_inputs([files] if isinstance(files, str | Path) else files, options)
        report = IngestReport()
        if feeds:
            ingest_files(self._server, locations, feeds, options, report, progress)
            return report

        from refgrid.pipeline import auto_layers as automatic

        try:
            locations, feeds = automatic.make_layers(self._server, locations, options, report)
            ingest_files(self._server, locations, feeds, options, report, progress)
        finally:
            automatic.unmake(self._server, report)
        return report

    def scenes(self, layer: str | None = None) -> list[Scene]:
        """The counted scenes, of one layer or of all, oldest id first."""
        from refgrid.store import catalog

        return catalog.scenes(self._server, layer)

    def scene(self, id: int) -> Scene:
        from refgrid.store import catalog
        from refgrid.store.ledger import scenes

        for found in catalog.scenes(self._server, ids=[id]):
            return found
        raise scenes.no_such_scenes([id])

    def remove_scenes(self, ids: Iterable[int]) -> None:
        """Take scenes out, all or none. Every column is then as if they had never been there."""
        from refgrid.store.ledger import scenes

        scenes.remove(self._server, set(ids))

    def check(
        self, layer: str | None = None, *, repair: bool = False, progress: Progress = no_progress
    ) -> list[CheckReport]:
        """Compare the cells of one layer, or of all, with the ledger.

        With `repair`, a layer that differs is written again from its ledger.
        """
        from refgrid.store.ledger import check

        reports = []
        for checked in self.layers() if layer is None else [self.layer(layer)]:
            report = check.check(self._server, checked, progress)
            if repair and not report.ok:
                check.repair(self._server, checked)
                report = replace(report, repaired=True)
            reports.append(report)
        return reports

    def demo(
        self, out: str | Path = "refgrid-demo", *, progress: Progress = no_progress
    ) -> "DemoReport":
        """Run the whole job on simulated scenes, in layers named demo_*. Maps go to `out`."""
        from refgrid.demo.run import run_demo

        return run_demo(self._server, Path(out), progress)


def layer_bands(layers: LayerBands) -> list[tuple[str, str]]:
    if isinstance(layers, Mapping):
        return [(name, str(band)) for name, band in layers.items()]
    pairs = []
    for item in [layers] if isinstance(layers, str) else layers:
        name, equals, band = (part.strip() for part in item.partition("="))
        if equals and not band:
            raise UsageError(f"--layer {item!r} names no band. Write it as --layer {name}=1.")
        pairs.append((name, band or "1"))
    return pairs
