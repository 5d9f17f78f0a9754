"""Questions about places, projected views, styles and roles."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from refgrid.api.base import Methods
from refgrid.core.errors import UsageError
from refgrid.core.progress import Progress, no_progress
from refgrid.model.series import SeriesStep

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries
    from pyproj import CRS
    from shapely import Geometry


class Analysis(Methods):
    def series(
        self, layer: str, x: float, y: float, crs: "str | int | CRS" = 4326
    ) -> list[SeriesStep]:
        """The periods of the cell at a point, oldest first. Empty where nothing was seen."""
        from refgrid.core.crs import parse_crs, transformer
        from refgrid.store import lookup
        from refgrid.store import queries as questions

        with self._server.connect() as connection:
            found = lookup.layer(connection, layer)
            if found.categorical:
                raise UsageError(
                    f"layer {layer} holds classes, which have no mean. Read refgrid.{found.view}."
                )
            position = transformer(parse_crs(crs), found.grid.crs).transform(x, y)
            if found.grid.address(*position) is None:
                return []
            return questions.series(connection, found, *position)

    def zonal(
        self,
        layer: str,
        zones: "str | Path | GeoDataFrame | GeoSeries | Geometry",
        out: str | Path | None = None,
        *,
        since: str | date | None = None,
        until: str | date | None = None,
        crs: str | int | None = None,
        table: str | None = None,
        progress: Progress = no_progress,
    ) -> "GeoDataFrame":
        """The zones with their `mean` and `area`, from one snapshot; written to `out` if given.

        For a categorical layer there is a row for each class in each zone, with `class`,
        `class_name`, `area` and `share`. Rows keep their zone's index. A bare shape is in
        longitude and latitude unless `crs` says otherwise.
        """
        from refgrid.export import zonal
        from refgrid.read.zones import load_zones

        if out is not None:
            zonal.require_format(out)
            if isinstance(zones, str | Path) and Path(zones).resolve() == Path(out).resolve():
                raise UsageError(f"{out} would replace the zones' own file. Give another name.")
        frame = load_zones(zones, crs, table)
        found = zonal.zonal_table(self._server, layer, frame, since, until, progress)
        if out is not None:
            zonal.write_table(found, out)
        return found

    def create_view(self, layer: str, to: "str | int | CRS") -> str:
        """Add a view of a layer in another CRS, with an index for windows. Returns its name."""
        from refgrid.store import views

        return views.create(self._server, layer, _map_crs(to))

    def drop_view(self, layer: str, to: "str | int | CRS") -> str:
        """Drop a view that `create_view` made. Returns its name."""
        from refgrid.store import views

        return views.drop(self._server, layer, _map_crs(to))

    def style(
        self, layer: str, out: str | Path | None = None, *, to: "str | int | CRS | None" = None
    ) -> list[str]:
        """Store a QGIS style in the database, or write a .qml or a .qgs. Returns the views styled.

        `to` makes the project for the layer's view in that CRS.
        """
        from refgrid.export.formats import qgis

        if out is not None:
            return [qgis.write_style(self._server, layer, out, _map_crs(to) if to else None)]
        if to:
            raise UsageError("--to is for a project. Name a .qgs file, or leave --to out.")
        return qgis.save_style(self._server, layer)

    def grant(self, role: str, *, write: bool = False) -> None:
        """Let an existing role read, or also ingest into, all present and future layers."""
        from refgrid.store.server import roles

        roles.grant(self._server, role, write)


def _map_crs(to: "str | int | CRS") -> "CRS":
    from refgrid.core.crs import horizontal, parse_crs

    crs = horizontal(parse_crs(to, "--to"))
    if not (crs.is_geographic or crs.is_projected):
        raise UsageError(f"{crs.name!r} is no map CRS. Give a geographic or projected one.")
    return crs
