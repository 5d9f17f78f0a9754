"""The one way to read a vector file: zones, outlines and overlays all come through here."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyarrow
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError

from refgrid.core.crs import horizontal
from refgrid.core.errors import InputError
from refgrid.read.vector_encoding import BYTES, in_utf8, is_western, recoded, text_of

Bounds = tuple[float, float, float, float]

_NULLABLE = {"bool": pd.BooleanDtype()} | {
    f"int{bits}": pd.api.types.pandas_dtype(f"Int{bits}") for bits in (16, 32, 64)
}
_POINT_COLUMNS = {
    "X_POSSIBLE_NAMES": "lon,lng,long,longitude,x,easting",
    "Y_POSSIBLE_NAMES": "lat,latitude,y,northing",
}


class VectorLayer:
    """One layer with geometries. `crs` is its map CRS, and None where the file names none."""

    def __init__(
        self, path: str, label: str, name: str, geometry_type: str, options: Mapping[str, str]
    ) -> None:
        self._options = options  # with which GDAL opens it
        self._path, self._label, self.name, self.geometry_type = path, label, name, geometry_type
        self._whole: gpd.GeoDataFrame | None = None
        with _reading(label):
            if _is_parquet(path):  # which pyogrio's GDAL cannot read
                frame = gpd.read_parquet(path)
                self._whole, named = frame.reset_index(drop=not any(frame.index.names)), frame.crs
            else:
                info = pyogrio.read_info(path, layer=name, encoding=BYTES, **options)
                named, self._is_shapefile = info["crs"], info["driver"] == "ESRI Shapefile"
            crs = horizontal(CRS(named)) if named else None
        known = crs and (crs.is_projected or crs.is_geographic) and "Undefined" not in crs.name
        self.crs = crs if known else None

    def read(self, bounds: Bounds | None = None, attributes: bool = True) -> gpd.GeoDataFrame:
        """The features that may reach into the bounds."""
        if self._whole is not None:
            return self._whole
        choice = {"layer": self.name, "bbox": bounds, "on_invalid": "fix", **self._options}
        with _reading(self._label):
            if not attributes:
                return self._features_without_arrow(**choice, columns=[], encoding=BYTES)
            try:
                frame = self._features(**choice)
                text: str | None = text_of(frame)
            except (UnicodeDecodeError, DataSourceError, pyarrow.ArrowException):
                text = None
            # Where a shapefile names no encoding, GDAL takes it for Latin-1.
            if text is not None and (text.isascii() or not self._is_shapefile):
                return frame
            raw = self._features_without_arrow(**choice, encoding=BYTES)
            if text is not None and not is_western(text, raw):
                return frame
            return recoded(raw, self._path, self._label)

    def _features(self, **choice: object) -> gpd.GeoDataFrame:
        try:
            # Arrow keeps dates, and whole numbers where some are missing.
            types = {"types_mapper": lambda kind: _NULLABLE.get(str(kind))}
            return pyogrio.read_dataframe(
                self._path, use_arrow=True, arrow_to_pandas_kwargs=types, **choice
            )
        except NotImplementedError:  # curves, which only the other way turns into lines
            return self._features_without_arrow(**choice)

    def _features_without_arrow(self, **choice: object) -> gpd.GeoDataFrame:
        frame = pyogrio.read_dataframe(self._path, **choice)
        info = pyogrio.read_info(self._path, layer=self.name, encoding=choice.get("encoding"))
        for name, kind in zip(info["fields"], info["dtypes"], strict=True):
            if name in frame and kind in _NULLABLE:
                frame[name] = frame[name].astype(_NULLABLE[kind])
            elif name in frame and kind == "datetime64[D]":
                frame[name] = frame[name].dt.date
        return frame


@contextmanager
def open_vectors(
    location: str | Path, names: Sequence[str] = (), flag: str = ""
) -> Iterator[list[VectorLayer]]:
    """The layers named, else all that have geometries. Errors name the file, after any `flag`."""
    path, label = str(location), f"{flag} {location}".lstrip()
    with ExitStack() as copies:
        with _reading(label):
            path = copies.enter_context(in_utf8(path, label))
            listed = (
                [(Path(path).stem, "Unknown")] if _is_parquet(path) else pyogrio.list_layers(path)
            )
            found, options = {name: kind for name, kind in listed if kind}, {}
            if not found and path.lower().endswith((".csv", ".tsv")):
                info = pyogrio.read_info(path, encoding=BYTES, **(options := _POINT_COLUMNS))
                found = {info["layer_name"]: "Point"} if info["geometry_type"] else {}
        if not found:
            raise InputError(
                f"{label}: it has no layer with geometries. Give a vector map, or a CSV whose "
                "first line names its columns, among them WKT, or lon and lat, or x and y."
            )
        if missing := [name for name in names if name not in found]:
            raise InputError(
                f"{label}: it has no layer {missing[0]!r}. Choose from: {', '.join(found)}."
            )
        yield [
            VectorLayer(path, label, name, found[name], options)
            for name in dict.fromkeys(names or found)
        ]


def _is_parquet(path: str) -> bool:
    return path.lower().endswith((".parquet", ".geoparquet"))


@contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataSourceError, DataLayerError, CRSError, ValueError, OSError) as error:
        if isinstance(error, FileNotFoundError) or "No such file" in str(error):
            raise InputError(f"{label}: there is no such file. Check the path.") from error
        cause = str(error).partition("\n")[0].partition(";")[0].rstrip(".")
        raise InputError(
            f"{label}: it cannot be read as a vector map ({cause}). Check that it is whole, or "
            "convert it to a GeoPackage."
        ) from error
