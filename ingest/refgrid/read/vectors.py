"""Reads the layers of a vector map."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyogrio
from pyproj import CRS
from pyproj.exceptions import CRSError

from refgrid.core.errors import InputError

_NULLABLE = {"int16": "Int16", "int32": "Int32", "int64": "Int64", "bool": "boolean"}


class VectorLayer:
    """One layer with geometries. `crs` is None where the file names none."""

    def __init__(self, location: str, name: str) -> None:
        self._location, self.name = location, name
        with _reading(location):
            info = pyogrio.read_info(location, layer=name)
            crs = CRS(info["crs"]) if info["crs"] else None
        known = crs and (crs.is_projected or crs.is_geographic) and "Undefined" not in crs.name
        self.crs = crs if known else None
        self._types = dict(zip(info["fields"], info["dtypes"], strict=True))

    def read(self, bounds: tuple[float, float, float, float] | None) -> Any:
        """The features that may reach into the bounds, as a GeoDataFrame."""
        with _reading(self._location):
            frame = pyogrio.read_dataframe(
                self._location, layer=self.name, bbox=bounds, force_2d=True, on_invalid="fix"
            )
        # Whole numbers with gaps come back as floats.
        whole = {name: _NULLABLE[kind] for name, kind in self._types.items() if kind in _NULLABLE}
        return frame.astype({name: kind for name, kind in whole.items() if name in frame})


def vector_layers(location: str | Path, names: list[str] | None = None) -> list[VectorLayer]:
    """The layers named, else all that have geometries."""
    with _reading(location):
        found = [name for name, kind in pyogrio.list_layers(str(location)) if kind is not None]
    if not found:
        raise InputError(f"{location}: it has no layer with geometries. Give a vector map.")
    for name in names or ():
        if name not in found:
            raise InputError(
                f"{location}: it has no layer {name!r}. Choose from: {', '.join(found)}."
            )
    return [VectorLayer(str(location), name) for name in dict.fromkeys(names or found)]


@contextmanager
def _reading(location: str | Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, CRSError) as error:
        if "No such file" in str(error):
            raise InputError(f"{location}: there is no such file. Check the path.") from error
        cause = str(error).partition(";")[0].rstrip(".")
        raise InputError(
            f"{location}: it cannot be read as a vector map ({cause}). Check that it is whole, or "
            "convert it to a GeoPackage."
        ) from error
