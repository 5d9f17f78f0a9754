"""What rioxarray, odc-geo and stackstac say about an array's place, beyond CF."""

from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import xarray
from affine import Affine

from refgrid.core.errors import InputError

_Given = TypeVar("_Given", bound=xarray.DataArray | xarray.Dataset)


class Lattice(NamedTuple):
    """The pixels of an array whose axes are not those of its CRS."""

    rows: str
    columns: str
    transform: Affine


def crs_of(array: xarray.DataArray, owner: xarray.DataArray | xarray.Dataset) -> Any:
    """For an array with no grid mapping: the attribute `crs`, or stackstac's coordinate."""
    stated = (holder.attrs.get("crs") for holder in (array, owner, *array.coords.values()))
    crs = next((crs for crs in stated if crs is not None), None)
    if crs is None and "epsg" in array.coords and array["epsg"].ndim == 0:
        return f"EPSG:{array['epsg'].item()}"
    return crs.to_wkt() if crs is not None and hasattr(crs, "to_wkt") else crs


def with_centres(given: _Given) -> _Given:
    """By default stackstac labels each pixel with its north-west corner."""
    is_stack = "spec" in given.attrs or {"epsg", "id"} <= given.coords.keys()
    if not (is_stack and {"x", "y"} <= given.indexes.keys()):
        return given
    x, y = given["x"].values, given["y"].values
    transform = given.attrs.get("transform")
    if not isinstance(transform, Affine):
        if min(len(x), len(y)) < 2:
            return given
        # Its bounds are multiples of the resolution.
        transform = Affine.scale(abs(x[1] - x[0]), -abs(y[1] - y[0]))
    positions = np.append((x - transform.c) / transform.a, (y - transform.f) / transform.e)
    if np.abs(positions - np.rint(positions)).max() > 1e-3:
        return given
    moved: Any = given.assign_coords(x=x + transform.a / 2, y=y + transform.e / 2)
    return cast(_Given, moved)


def rotated_lattice(array: xarray.DataArray) -> Lattice | None:
    """From the coordinates, since a slice keeps the whole array's GeoTransform."""
    if array.ndim < 2:
        return None
    stated = _stated_transform(array)
    in_pixels = [str(name) for name in array.dims if array[name].attrs.get("units") == "pixel"]
    if len(in_pixels) == 2 and stated:  # odc-geo
        rows, columns = sorted(in_pixels, key=lambda name: name in ("x", "longitude"))
        return Lattice(rows, columns, stated @ _to_whole_array(array, rows, columns))
    if {"xc", "yc"} <= array.coords.keys() and array["xc"].ndim == 2 and stated:  # rioxarray
        rows, columns = map(str, array["xc"].dims)
        x, y = (array[name].transpose(rows, columns).values for name in ("xc", "yc"))
        height, width = x.shape
        a, d = ((v[0, -1] - v[0, 0]) / (width - 1) for v in (x, y)) if width > 1 else stated[0:4:3]
        b, e = (
            ((v[-1, 0] - v[0, 0]) / (height - 1) for v in (x, y)) if height > 1 else stated[1:5:3]
        )
        corner = x[0, 0] - (a + b) / 2, y[0, 0] - (d + e) / 2
        return Lattice(rows, columns, Affine(a, b, corner[0], d, e, corner[1]))
    if stated and (stated.b or stated.d) and {"x", "y"} <= array.indexes.keys():
        raise InputError(
            "its GeoTransform is rotated, but it has coordinates x and y, which cannot be. Drop "
            "them, or the GeoTransform."
        )
    return None


def has_control_points(array: xarray.DataArray | xarray.Dataset) -> bool:
    """Then its coordinates count pixels, whatever its CRS says."""
    return any("gcps" in coordinate.attrs for coordinate in array.coords.values())


def _to_whole_array(array: xarray.DataArray, rows: str, columns: str) -> Affine:
    x, y = (array[name].values.astype(float) for name in (columns, rows))
    across, down = ((v[-1] - v[0]) / (len(v) - 1) if len(v) > 1 else 1 for v in (x, y))
    if not (np.allclose(np.diff(x), across) and np.allclose(np.diff(y), down)):
        raise InputError("it is rotated, and unevenly sliced. Ingest each part by itself.")
    return Affine(across, 0, x[0] - across / 2, 0, down, y[0] - down / 2)


def _stated_transform(array: xarray.DataArray) -> Affine | None:
    for coordinate in array.coords.values():
        if text := coordinate.attrs.get("GeoTransform"):
            return Affine.from_gdal(*map(float, str(text).split()))
    return None
