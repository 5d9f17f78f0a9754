"""A layer's statistics for each zone of a table, and that table as a file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from datetime import date
from itertools import chain, product
from pathlib import Path
from typing import TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely

from refgrid.core.atomic import atomic_file
from refgrid.core.crs import horizontal, warn_of_datum_shift
from refgrid.core.errors import UsageError
from refgrid.core.logs import get_logger
from refgrid.core.parallel import Threads, all_cores
from refgrid.core.progress import Progress
from refgrid.export import zonal_ledger
from refgrid.export.columns import percent_of
from refgrid.export.zonal_percentiles import zonal_percentiles
from refgrid.export.zone_tiles import ZoneTiles
from refgrid.model.grid import Grid
from refgrid.model.layer import Layer
from refgrid.read.zones import is_zone
from refgrid.store import queries
from refgrid.store.catalog import known_srid
from refgrid.store.server.connection import Connection, Server
from refgrid.store.snapshot import Selection, snapshot
from refgrid.write.arrow import GEOMETRY, write_batches

log = get_logger(__name__)

_Found = TypeVar("_Found")
_SUFFIXES = (".csv", ".gpkg", ".geojson", ".parquet", ".geoparquet")
_NORTH_POLAR, _SOUTH_POLAR = 6931, 6932
_VALUES = dict.fromkeys(("mean", "area", "seen", "total"), "float64")
_CLASSES = {"class": "Int64", "area": "float64", "share": "float64"}
_KEYS = {"zone": "int64", "period": "O"}
_DATE = pd.ArrowDtype(pa.date32())
_ZONES_PER_QUERY = 32
_MOST_CONNECTIONS = 4


def zonal_table(
    server: Server,
    layer_name: str,
    zones: gpd.GeoDataFrame,
    days: tuple[date, date] | None,
    by_period: bool,
    columns: Sequence[str],
    progress: Progress,
) -> gpd.GeoDataFrame:
    """The zones' columns, then their statistics: a row for each zone, period and class."""
    batches = range(0, len(zones), _ZONES_PER_QUERY)
    workers = min(len(batches), all_cores(), _MOST_CONNECTIONS)
    with (
        snapshot(server, [layer_name], workers) as view,
        closing(Threads("zonal", workers)) as pool,
    ):
        (layer,) = view.layers
        ranked = _percentile_columns(layer, columns)
        if layer.period == "all" and (days or by_period):
            log.warning("%s has no periods, so all its scenes count whatever the dates", layer.name)
        selection = Selection.of_days(layer, *(days or (date.min, date.max)))
        polygons_or_points = zones.geometry.where(is_zone(zones.geometry))
        with view.connection() as connection:
            shapes = _for_postgis(connection, polygons_or_points, layer.grid)

        def in_batches(query: Callable[..., _Found], *more: object) -> Iterator[_Found]:
            def of_batch(at: int) -> _Found:
                with view.connection() as connection:
                    return query(connection, layer, shapes[at : at + batches.step], at, *more)

            for at, found in zip(batches, pool.map(of_batch, batches, len(batches)), strict=True):
                yield found
                progress(f"Zones of {layer.name}", min(at + batches.step, len(zones)), len(zones))

        from_ledger = zonal_ledger.is_quicker(view, selection, polygons_or_points)
        apart = by_period and layer.period != "all"
        if ranked or from_ledger:
            tiles = ZoneTiles(np.concatenate(list(in_batches(queries.zone_runs))))
        if ranked:
            ranks = zonal_percentiles(view, selection, tiles, apart, ranked, progress)
        if from_ledger:
            rows = zonal_ledger.zonal_rows(view, selection, tiles, apart, pool, progress)
        else:
            rows = list(chain.from_iterable(in_batches(queries.zonal, days, by_period)))

    kinds = _KEYS | (_CLASSES if layer.categorical else _VALUES)
    results = pd.DataFrame(rows, columns=list(kinds), dtype=object).astype(kinds)
    if empty := len(zones) - results["zone"].nunique():
        log.warning("layer %s has no data in %d of %d zones", layer.name, empty, len(zones))
    for at, name in enumerate(ranked):
        results[name] = np.array([ranks[row[:2]][at] for row in rows], float)
    results = _with_empty_rows(results, len(zones))
    if layer.categorical:
        names = {number: entry.name for number, entry in view.legends[layer.name].items()}
        results.insert(3, "class_name", results["class"].map(names).astype("string"))
    numbers, periods = results.pop("zone"), results.pop("period")
    if by_period:
        results.insert(results.shape[1] - len(ranked), "period", periods)
    table = _with_free_names(zones, results.columns).iloc[numbers]
    return table.assign(**{name: results[name].array for name in results})


def _percentile_columns(layer: Layer, asked: Sequence[str]) -> list[str]:
    """Those asked for that the table does not have anyway."""
    names = dict.fromkeys(name.strip().lower() for item in asked for name in item.split(","))
    extra = [name for name in names if name not in (_CLASSES if layer.categorical else _VALUES)]
    for name in extra:
        if layer.categorical:
            raise UsageError(f"{layer.name} holds classes, so it has no {name}. Drop --column.")
        if percent_of(name) is None:
            raise UsageError(f"--column {name!r} is no percentile. Write median, or p0 to p100.")
    if "total" in names and layer.weight != "pixel":
        raise UsageError(
            f"{layer.name} is weighted by area, so it has no total. "
            "Ingest counts into a layer made with --weight pixel."
        )
    return extra


def _with_empty_rows(results: pd.DataFrame, zones: int) -> pd.DataFrame:
    """With a row for each zone in each period that any of them has, so that gaps show."""
    results = results.astype({"period": _DATE})
    periods = sorted(results["period"].dropna().unique()) or [None]
    every = pd.DataFrame(product(range(zones), periods), columns=list(_KEYS), dtype=object)
    every = every.astype({"zone": "int64", "period": _DATE})
    return every.merge(results, "left", on=list(_KEYS)).fillna({"area": 0.0, "seen": 0.0})


def _for_postgis(connection: Connection, shapes: gpd.GeoSeries, grid: Grid) -> list[bytes | None]:
    """The zones as EWKB in an SRID that PostGIS knows. A reader may not add one."""
    crs = horizontal(shapes.crs)
    warn_of_datum_shift(crs, grid.crs, tuple(shapes.total_bounds[:2]))
    srid = (
        grid.srid if crs.equals(grid.crs, ignore_axis_order=True) else known_srid(connection, crs)
    )
    if srid is None:
        # These two planes are whole across the antimeridian and round their pole.
        latitude = shapes.representative_point().to_crs(4326).y.median()
        srid = _SOUTH_POLAR if latitude < 0 else _NORTH_POLAR
        # One step for all, so that neighbours keep a common border.
        step = np.nanmax(shapely.length(shapes.values), initial=0) / 4000 or 1
        shapes = shapes.segmentize(step).to_crs(srid)
    return list(shapely.to_wkb(shapely.set_srid(shapes.to_numpy(), srid), include_srid=True))


def _with_free_names(zones: gpd.GeoDataFrame, wanted: Iterable[str]) -> gpd.GeoDataFrame:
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
        table = table.astype({name: "string" for name in table if table[name].dtype == _DATE})
        with atomic_file(out) as path:
            pyogrio.write_dataframe(table, path, layer=Path(out).stem)
        return
    # A GeoPackage keeps fid and geom for itself.
    table = _with_free_names(table, [GEOMETRY, *(["fid", "geom"] if suffix == ".gpkg" else [])])
    columns = pd.DataFrame(table.drop(columns=table.geometry.name))
    if suffix == ".csv":  # It has no place for a list or for bytes.
        columns = columns.astype({name: "string" for name in columns if columns[name].dtype == "O"})
    batch = pa.RecordBatch.from_pandas(columns, preserve_index=False).replace_schema_metadata()
    batch = batch.append_column(GEOMETRY, pa.array(table.geometry.to_wkb(), pa.binary()))
    write_batches(out, [batch], Path(out).stem, table.crs, _shape(table.geometry))


def _shape(shapes: gpd.GeoSeries) -> str:
    kinds = set(shapes.geom_type.dropna())
    return str(kinds.pop()) if len(kinds) == 1 and not shapes.has_z.any() else "Unknown"
