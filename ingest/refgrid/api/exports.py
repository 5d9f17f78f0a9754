"""Layers as files, pictures and Python objects."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from refgrid.api.analysis import Analysis
from refgrid.api.base import Methods
from refgrid.core.errors import UsageError
from refgrid.core.progress import Progress, no_progress
from refgrid.model.export_options import (
    ExportOptions,
    ExportReport,
    NoDataError,
    as_list,
    day_range,
)
from refgrid.model.series import SeriesStep

if TYPE_CHECKING:
    import geopandas
    import xarray

    from refgrid.export.plan import Plan


class Exports(Methods):
    def export(
        self,
        layers: str | Sequence[str],
        out: str | Path,
        options: ExportOptions | None = None,
        *,
        progress: Progress = no_progress,
        **more_options: Any,
    ) -> ExportReport:
        """Write layers to a .tif, .png, .nc, .gpkg, .parquet or .csv, whole or not at all.

        Options come as an `ExportOptions`, or as keywords with the names of its fields.
        """
        from refgrid.export.dispatch import export

        options = replace(options or ExportOptions(), **more_options)
        return export(self._server, as_list(layers), Path(out), options, progress)

    def to_xarray(self, layers: str | Sequence[str], **options: Any) -> "xarray.Dataset":
        """What an export to .nc would hold, in memory. It takes the options of `export`."""
        from refgrid.export.formats.netcdf import to_xarray

        with self._plan(layers, "netcdf", options) as plan:
            return to_xarray(plan)

    def to_geodataframe(
        self, layers: str | Sequence[str], **options: Any
    ) -> "geopandas.GeoDataFrame":
        """What an export to .parquet would hold, in memory. It takes the options of `export`."""
        from refgrid.export.formats.table import to_geodataframe

        with self._plan(layers, "geoparquet", options) as plan:
            return to_geodataframe(plan)

    def _plan(
        self, layers: str | Sequence[str], kind: str, options: dict[str, Any]
    ) -> "AbstractContextManager[Plan]":
        from refgrid.export.plan import open_plan

        return open_plan(self._server, as_list(layers), kind, ExportOptions(**options), no_progress)

    def plot_series(
        self,
        layers: str | Sequence[str],
        out: str | Path,
        x: float,
        y: float,
        crs: str | int = 4326,
        *,
        since: str | date | None = None,
        until: str | date | None = None,
        title: str | None = None,
    ) -> dict[str, list[SeriesStep]]:
        """Plot the periods of the cell at a point to a PNG, and return them by layer."""
        from refgrid.export.maps.series_plot import plot_series
        from refgrid.store import lookup

        first, last = day_range(since, until)
        if Path(out).suffix.lower() != ".png":
            raise UsageError(f"a plot is a PNG. End the name {str(out)!r} with .png.")
        with self._server.connect() as connection:
            found = [lookup.layer(connection, name) for name in as_list(layers)]
        series = []
        for layer in found:
            if layer.period == "all":
                raise UsageError(
                    f"{layer.name} has no periods to plot. Ingest into a layer made with --period."
                )
            steps = Analysis(self._server).series(layer.name, x, y, crs)
            steps = [s for s in steps if s.period and layer.period_of(first) <= s.period <= last]
            if not steps:
                raise NoDataError(
                    f"{layer.name} holds no data at {x:g} {y:g}"
                    f"{' in those dates' if since or until else ''}. "
                    "Give longitude before latitude, or name the point's CRS with --crs."
                )
            series.append((layer, steps))
        plot_series(series, Path(out), title, x, y, crs)
        return {layer.name: steps for layer, steps in series}
