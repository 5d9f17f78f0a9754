"""Reads the polygons that a zonal question is asked about."""

import logging
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyarrow
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from refgrid.core.crs import full_turn, horizontal, parse_crs
from refgrid.core.errors import InputError, UsageError

log = logging.getLogger(__name__)


def load_zones(
    zones: "str | Path | gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry",
    crs: str | int | None,
    table: str | None,
) -> gpd.GeoDataFrame:
    """The zones with a map CRS, which `crs` supplies or overrides. A bare shape is in degrees."""
    name = str(zones) if isinstance(zones, str | Path) else "the zones"
    if isinstance(zones, str | Path):
        frame = _read(name, table)
        if len(frame.columns) == 1:  # Nothing else would tell the rows of the result apart.
            frame.insert(0, "zone", range(1, len(frame) + 1))
    elif isinstance(zones, shapely.Geometry):
        frame = gpd.GeoDataFrame(geometry=[zones], crs=4326)
    else:
        frame = gpd.GeoDataFrame(geometry=zones) if isinstance(zones, gpd.GeoSeries) else zones
    if crs is not None:
        frame = frame.set_crs(parse_crs(crs), allow_override=True)
    system = frame.crs and horizontal(frame.crs)
    if not (system and (system.is_geographic or system.is_projected)):
        raise InputError(f"{name}: no map CRS is given. Name it with --crs.")
    areal = shapely.get_dimensions(frame.geometry.values) == 2
    if not areal.any():
        raise InputError(f"{name}: there are no polygons. Buffer points or lines first.")
    if not areal.all():
        log.warning("%s: %d of %d are no polygons", name, (~areal).sum(), len(areal))
    if (turn := full_turn(system)) and abs(frame.total_bounds[1::2]).max() > turn / 4 * 1.001:
        raise InputError(
            f"{name}: y goes beyond the poles, so these are no longitudes and latitudes. "
            "Name the true CRS with --crs."
        )
    return frame


def _read(path: str, table: str | None) -> gpd.GeoDataFrame:
    if not Path(path).exists():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        if Path(path).suffix.lower() in (".parquet", ".geoparquet"):
            frame = gpd.read_parquet(path)
            return frame.reset_index(drop=not any(frame.index.names))
        layer = _choose_table(path, table)
        # Arrow keeps a column of whole numbers whole where some are missing.
        return pyogrio.read_dataframe(
            path,
            layer=layer,
            on_invalid="fix",
            use_arrow=True,
            arrow_to_pandas_kwargs={"types_mapper": _nullable_integers},
        )
    except (DataSourceError, DataLayerError, ValueError) as error:
        raise InputError(
            f"{path}: it cannot be read as polygons ({str(error).splitlines()[0]}). "
            "Give a GeoPackage, shapefile, GeoJSON or GeoParquet file."
        ) from None


def _nullable_integers(kind: pyarrow.DataType) -> object:
    return pd.Int64Dtype() if pyarrow.types.is_integer(kind) else None


def _choose_table(path: str, table: str | None) -> str:
    kinds = {name: kind for name, kind in pyogrio.list_layers(path) if kind}
    if not kinds:
        raise InputError(f"{path}: it has no geometry. Give a file of polygons.")
    if table in kinds:
        return str(table)
    areal = [name for name, kind in kinds.items() if not ("Point" in kind or "Line" in kind)]
    if table is None and len(areal) < 2:
        return str((areal or list(kinds))[0])
    raise UsageError(f"{path} has the tables {', '.join(kinds)}. Choose one with --table.")
