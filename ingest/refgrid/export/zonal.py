"""A layer's statistics for each zone of a table, and that table as a file."""

import logging
from collections.abc import Iterable
from datetime import date
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely

from refgrid.core.atomic import atomic_file
from refgrid.core.crs import horizontal
from refgrid.core.errors import UsageError
from refgrid.core.progress import Progress
from refgrid.model.export_options import day_range
from refgrid.model.grid import Grid
from refgrid.store import lookup
from refgrid.store import queries as questions
from refgrid.store.catalog import known_srid
from refgrid.store.server.connection import Connection, Server
from refgrid.write.arrow import GEOMETRY, write_batches

log = logging.getLogger(__name__)

_SUFFIXES = (".csv", ".gpkg", ".geojson", ".parquet", ".geoparquet")
_NORTH_POLAR, _SOUTH_POLAR = 6931, 6932
_VALUES = {"mean": "float64", "area": "float64"}
_CLASSES = {"class": "Int64", "area": "float64", "share": "float64"}


def zonal_table(
    server: Server,
    layer_name: str,
    zones: gpd.GeoDataFrame,
    since: str | date | None,
    until: str | date | None,
    progress: Progress,
) -> gpd.GeoDataFrame:
    """The zones' columns, then mean and area; or a row for each class in each zone."""
    days = None if since is None and until is None else day_range(since, until)
    with server.connect() as connection:
        layer = lookup.layer(connection, layer_name)
        if days and layer.period == "all":
            log.warning("%s has no periods, so all its scenes count whatever the dates", layer.name)
        connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        names = {c: entry.name for c, entry in lookup.legend(connection, layer.name).items()}
        nothing = (None, 0.0, None) if layer.categorical else (None, 0.0)
        rows, owners = [], []
        for number, zone in enumerate(_for_postgis(connection, zones.geometry, layer.grid)):
            found = questions.zonal(connection, layer, zone, days) or [nothing]
            rows += found
            owners += [number] * len(found)
            progress(f"Zones of {layer.name}", number + 1, len(zones))
    kinds = _CLASSES if layer.categorical else _VALUES
    results = pd.DataFrame(rows, columns=list(kinds), dtype=object).astype(kinds)
    if layer.categorical:
        results.insert(1, "class_name", results["class"].map(names).astype("string"))
    if empty := int((results["area"] == 0).sum()):
        log.warning("layer %s has no data in %d of %d zones", layer.name, empty, len(zones))
    table = _making_room(zones, results.columns).iloc[owners]
    return table.assign(**{name: results[name].array for name in results})


def _for_postgis(connection: Connection, shapes: gpd.GeoSeries, grid: Grid) -> list[bytes | None]:
    """The polygons as EWKB in an SRID that PostGIS knows. A reader may not add one."""
    crs = horizontal(shapes.crs)
    shapes = shapes.where(shapely.get_dimensions(shapes.values) == 2)
    srid = (
        grid.srid if crs.equals(grid.crs, ignore_axis_order=True) else known_srid(connection, crs)
    )
    if srid is None:
        # These two planes are whole across the antimeridian and round their pole.
        latitude = shapes.representative_point().to_crs(4326).y.median()
        srid = _SOUTH_POLAR if latitude < 0 else _NORTH_POLAR
        steps = np.where(shapes.length > 0, shapes.length / 1000, 1)
        shapes = shapes.segmentize(steps).to_crs(srid)
    return list(shapely.to_wkb(shapely.set_srid(shapes.to_numpy(), srid), include_srid=True))


def _making_room(zones: gpd.GeoDataFrame, wanted: Iterable[str]) -> gpd.GeoDataFrame:
    """The zones, with zone_ before any column whose name is wanted. Files ignore letter case."""
    reserved = {name.lower() for name in wanted}
    taken = reserved | {str(name).lower() for name in zones.columns}
    renamed = {}
    for name in zones.columns:
        if str(name).lower() in reserved and name != zones.geometry.name:
            new = name
            while new.lower() in taken:
                new = f"zone_{new}"
            taken.add(new.lower())
            renamed[name] = new
    return zones.rename(columns=renamed)


def require_format(out: str | Path) -> str:
    suffix = Path(out).suffix.lower()
    if suffix not in _SUFFIXES:
        raise UsageError(
            f"the extension of {str(out)!r} names no format of tables. "
            "End the output's name with .csv, .gpkg, .geojson or .parquet."
        )
    return suffix


def write_table(table: gpd.GeoDataFrame, out: str | Path) -> None:
    suffix = require_format(out)
    if suffix == ".geojson":
        with atomic_file(out) as path:
            pyogrio.write_dataframe(table, path, layer=Path(out).stem)
        return
    # A GeoPackage keeps fid and geom for itself.
    table = _making_room(table, [GEOMETRY, *(["fid", "geom"] if suffix == ".gpkg" else [])])
    columns = pd.DataFrame(table.drop(columns=table.geometry.name))
    if suffix == ".csv":  # It has no place for a list or for bytes.
        columns = columns.astype({name: "string" for name in columns if columns[name].dtype == "O"})
    batch = pa.RecordBatch.from_pandas(columns, preserve_index=False).replace_schema_metadata()
    batch = batch.append_column(GEOMETRY, pa.array(table.geometry.to_wkb(), pa.binary()))
    write_batches(out, [batch], Path(out).stem, table.crs, _shape(table.geometry))


def _shape(shapes: gpd.GeoSeries) -> str:
    kinds = set(shapes.geom_type.dropna())
    return str(kinds.pop()) if len(kinds) == 1 and not shapes.has_z.any() else "Unknown"
