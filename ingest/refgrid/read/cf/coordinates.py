"""Finds which dimensions of a variable are its rows and columns, and where those lie."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from pyproj import CRS

from refgrid.core.errors import InputError
from refgrid.read.cf.dataset import Contents, Dimension, Variable
from refgrid.read.cf.dimensions import Plane
from refgrid.read.cf.grid_mapping import axis_factor, find_crs, grid_mapping
from refgrid.read.cf.scaling import Packing
from refgrid.read.coordinate_axes import Coordinates, georeference_axes
from refgrid.read.geolocation import WGS84, checked_positions
from refgrid.read.source import Georeferencing, Positions

_DEGREES = {"lat": r"degrees?[_ ]?n(orth)?", "lon": r"degrees?[_ ]?e(ast)?"}
_STANDARD_NAMES = {"lat": "latitude", "lon": "longitude"}
_NAMES = {
    "lat": r"(nav_|cell_|x|g)?lat(itude)?s?(_\d+|_rho)?",
    "lon": r"(nav_|cell_|x|g)?lon(g|gitude)?s?(_\d+|_rho)?",
}
_NOT_THE_PIXEL = re.compile(
    r"sat|spacecraft|sc_?l|sensor|sol|sun|nadir|corner|bound|bnds|vert", re.I
)
_PLANE_NAMES = {
    "x": ("x", "xc", "xgrid", "easting", "rlon", "xdim", "grid_longitude"),
    "y": ("y", "yc", "ygrid", "northing", "rlat", "ydim", "grid_latitude"),
}


@dataclass(frozen=True)
class Layout:
    plane: Plane
    # For the indexes at which other dimensions are fixed; a swath can lie elsewhere at each step.
    georeferencing: Callable[[dict[Dimension, int]], Georeferencing]
    is_swath: bool = False


def find_layout(
    contents: Contents, variable: Variable, given: tuple[Variable, Variable] | None
) -> Layout:
    """`given` holds the longitudes and latitudes of --lon and --lat."""
    crs = find_crs(contents, variable)
    if given is not None:
        layout = _first_fit(contents, variable, [given], crs)
        if layout is None:
            raise InputError(
                f"--lon {_shown(given[0])} and --lat {_shown(given[1])} do not fit the pixels of "
                f"{_shown(variable)}. Name arrays that hold one position for each pixel."
            )
        return layout

    x, y = (_plane_axis(contents, variable, name) for name in "xy")
    on_axes = _by_axes(contents, variable, x, y, crs, by_size=False) if x and y else None
    if on_axes and crs is not None and _on_globe(crs) is not crs:
        return on_axes
    lats = _coordinates(contents, variable, "lat")
    pairs = [
        (lon, lat)
        for lon in _coordinates(contents, variable, "lon")
        for lat in contents.nearest(lon, lats)
    ]
    found = _first_fit(contents, variable, pairs, crs)
    return found or on_axes or _by_geotransform(contents, variable, crs)


def _on_globe(crs: CRS | None) -> CRS:
    """The CRS of latitudes: beside a projection, or beside a rotated pole, they are true ones."""
    return crs if crs is not None and crs.is_geographic and not crs.is_derived else WGS84


def _first_fit(
    contents: Contents, variable: Variable, pairs: list[tuple[Variable, Variable]], crs: CRS | None
) -> Layout | None:
    for by_size, (lon, lat) in product((False, True), pairs):
        layout = _by_positions(contents, variable, lon, lat, _on_globe(crs), by_size)
        if layout is None and len(lon.dimensions) == len(lat.dimensions) == 1:
            # Some programs call any pair of axes longitude and latitude.
            degrees = not np.any(np.abs(Packing(lat).read_axis()) > 91)
            own = _on_globe(crs) if degrees else None if crs is _on_globe(crs) else crs
            layout = _by_axes(contents, variable, lon, lat, own, by_size)
        if layout is not None:
            return layout
    return None


def is_coordinate(variable: Variable, kind: str) -> bool:
    """Whether a variable holds longitudes ("lon") or latitudes ("lat")."""
    if variable.standard_name.startswith(("grid_", "projection_")):
        return False
    return bool(
        variable.standard_name == _STANDARD_NAMES[kind]
        or re.fullmatch(_DEGREES[kind], variable.units, re.I)
        or re.fullmatch(_NAMES[kind], variable.name, re.I)
    )


def _shown(variable: Variable) -> str:
    return f"{variable.path} ({' x '.join(str(axis.size) for axis in variable.dimensions)})"


def _coordinates(contents: Contents, variable: Variable, kind: str) -> list[Variable]:
    """The candidates, best first: those that the variable names, then those with the usual name."""
    others = [v for v in contents.nearest(variable) if not _NOT_THE_PIXEL.search(v.name)]
    others.sort(key=lambda other: not re.fullmatch(_NAMES[kind], other.name, re.I))
    candidates = dict.fromkeys([*contents.referred(variable, "coordinates"), *others])
    return [v for v in candidates if v.is_numeric and v.dimensions and is_coordinate(v, kind)]


def _plane_axis(contents: Contents, variable: Variable, name: str) -> Variable | None:
    for other in contents.nearest(variable):
        if other.is_numeric and len(other.dimensions) == 1 and _within(other, variable):
            marked = (
                other.standard_name.startswith(f"projection_{name}_")
                or other.attributes.text("axis").lower() == name
                or {other.name.lower(), other.standard_name} & set(_PLANE_NAMES[name])
            )
            if marked and not is_coordinate(other, "lon" if name == "x" else "lat"):
                return other
    return None


def _within(axis: Variable, variable: Variable) -> bool:
    return Plane(None, axis.dimensions[0]).spans(variable)


def _by_axes(
    contents: Contents, data: Variable, x: Variable, y: Variable, crs: CRS | None, by_size: bool
) -> Layout | None:
    plane = Plane(y.dimensions[0], x.dimensions[0], by_size)
    if (x.dimensions == y.dimensions and not plane.columns.is_nameless) or not plane.spans(data):
        return None

    def read(axis: Variable, variable: Variable) -> Coordinates:
        return Packing(variable).read_axis() * axis_factor(axis, crs)

    def bounds(axis: Variable) -> Coordinates | None:
        names = (f"{axis.path}_{ending}" for ending in ("bnds", "bounds"))
        found = contents.referred(axis, "bounds") + [v for n in names for v in contents.named(n)]
        for variable in found:
            shape = [dimension.size for dimension in variable.dimensions]
            if sorted(shape) == sorted([axis.dimensions[0].size, 2]):
                return read(axis, variable) if shape[1] == 2 else read(axis, variable).T
        return None

    @cache
    def found() -> Georeferencing:
        return georeference_axes(read(x, x), read(y, y), crs, bounds(x), bounds(y))

    return Layout(plane, lambda _: found())


def _by_positions(
    contents: Contents, variable: Variable, lon: Variable, lat: Variable, crs: CRS, by_size: bool
) -> Layout | None:
    if [d.size for d in lon.dimensions] != [d.size for d in lat.dimensions] or not lon.dimensions:
        return None
    long = [dimension for dimension in lon.dimensions if dimension.size > 1]
    last = long if len(long) > 1 else list(lon.dimensions)
    rows = last[-2] if len(last) > 1 else None
    plane = Plane(rows, last[-1], by_size and rows is not None)
    if not (plane.spans(variable) and plane.spans(lat)):
        return None
    corners = _corners(contents, plane, lon, "lon"), _corners(contents, plane, lat, "lat")
    if rows is None and None in corners:
        return None

    @cache
    def at(fixed: tuple[tuple[Dimension, int], ...]) -> Georeferencing:
        def read() -> Positions:
            centres = (_read_plane(plane, v, dict(fixed)) for v in (lon, lat))
            if corners[0] is None or corners[1] is None:
                return checked_positions(*centres)
            rims = (_read_corners(plane, v, dict(fixed)) for v in corners if v)
            return checked_positions(*centres, *rims)

        # The steps of a grid that does not move share one reading of it.
        return Georeferencing(crs=crs, arrays=read if fixed else cache(read))

    moving = [d for d in plane.others(lon).values() if d.size > 1]
    return Layout(plane, lambda fixed: at(tuple((d, fixed.get(d, 0)) for d in moving)), True)


def _corners(contents: Contents, plane: Plane, centres: Variable, kind: str) -> Variable | None:
    """The variable with the pixels' corners: 3 or 4 each, or one more row and column."""
    pattern = re.compile(rf"(?=.*{kind})(.*(bounds|bnds|corner|vert).*|.*_b)", re.I)
    named = [v for v in contents.nearest(centres) if pattern.fullmatch(v.name) and v.is_numeric]
    for variable in contents.referred(centres, "bounds") + named:
        if _corner_axis(plane, variable) is not None or _is_lattice(plane, variable):
            return variable
    return None


def _corner_axis(plane: Plane, variable: Variable) -> int | None:
    axes = [axis for axis, other in plane.others(variable).items() if other.size in (3, 4)]
    return axes[-1] if axes and plane.spans(variable) else None


def _is_lattice(plane: Plane, variable: Variable) -> bool:
    return tuple(dimension.size - 1 for dimension in variable.dimensions) == plane.shape


def _read_plane(
    plane: Plane, variable: Variable, fixed: dict[Dimension, int], corner: int | None = None
) -> Coordinates:
    others = plane.others(variable)
    index: Sequence[int | slice] = [
        fixed.get(dimension, 0) if axis in others and axis != corner else slice(None)
        for axis, dimension in enumerate(variable.dimensions)
    ]
    values = Packing(variable).read_coordinates(index)
    if variable.units.lower() in ("rad", "radian", "radians"):
        values = np.degrees(values)
    if corner is None:
        return plane.arrange(variable, values)
    place = sum(isinstance(part, slice) for part in index[:corner])
    return np.stack([plane.arrange(variable, one) for one in np.moveaxis(values, place, 0)], -1)


def _read_corners(plane: Plane, variable: Variable, fixed: dict[Dimension, int]) -> Coordinates:
    if _is_lattice(plane, variable):
        nodes = Packing(variable).read_coordinates()
        return np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=-1)
    values = _read_plane(plane, variable, fixed, _corner_axis(plane, variable))
    return values if values.shape[-1] == 4 else values.take([0, 1, 2, 2], axis=-1)


def _by_geotransform(contents: Contents, variable: Variable, crs: CRS | None) -> Layout:
    """With no coordinates, GDAL's attribute or HDF-EOS's metadata may still place the grid."""
    if len(variable.dimensions) < 2:
        raise InputError(
            f"{variable.path} is a list of values with no pixel corners, not an image. "
            "Choose a variable with rows and columns."
        )
    largest = sorted(variable.dimensions, key=lambda dimension: dimension.size)[-2:]
    last = variable.dimensions[-2:]
    rows, columns = (
        last if min(d.size for d in last) > 4 else sorted(largest, key=variable.dimensions.index)
    )
    mapping = grid_mapping(contents, variable)
    numbers = (mapping or variable).attributes.numbers("geotransform").tolist()
    found = Georeferencing(crs=crs)
    if len(numbers) == 6:
        c, a, b, f, d, e = numbers
        found = Georeferencing(crs=crs, geotransform=(a, b, c, d, e, f))
    elif variable.path.startswith("HDFEOS/GRIDS/"):
        from refgrid.read.gdal.raster import gdal_georeferencing

        found = gdal_georeferencing(f'HDF5:"{contents.path}"://{variable.path.replace(" ", "_")}')
    return Layout(Plane(rows, columns), lambda _: found)
