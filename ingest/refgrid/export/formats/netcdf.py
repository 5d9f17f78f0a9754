"""An export as CF netCDF, with the periods along a time axis."""

import json
import math
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np

from refgrid.core.arrays import Floats
from refgrid.core.atomic import atomic_file
from refgrid.core.errors import UsageError
from refgrid.export.columns import ExportColumn, class_storage
from refgrid.export.cube.protocol import block_side
from refgrid.export.formats.cf_text import cf_units, flag_meanings
from refgrid.export.plan import Plan
from refgrid.model.grid import Grid
from refgrid.read.cf.netcdf_dataset import LIBRARY_LOCK

if TYPE_CHECKING:
    import xarray

MAX_VALUES_IN_MEMORY = 10**9
_VALUES_PER_CHUNK = 2**16
_OWN_NAMES = re.compile(r"(time|lat|lon|x|y)(_bnds)?|crs|nv")


def write_netcdf(plan: Plan, out: Path, compressed: bool = True) -> None:
    side = block_side(plan.planes, 2**21)
    with atomic_file(out) as path:
        with LIBRARY_LOCK:
            file = netCDF4.Dataset(path, "w")
        try:
            with LIBRARY_LOCK:
                variables = _define(file, plan, side, compressed)
            for window, block in plan.blocks((side, side)):
                for variable, values in zip(variables, block, strict=True):
                    with LIBRARY_LOCK:
                        stored = np.nan_to_num(values, nan=variable._FillValue)
                        variable[(..., *window.slices)] = (
                            stored if variable.ndim == 3 else stored[0]
                        )
        finally:
            with LIBRARY_LOCK:
                file.close()


def to_xarray(plan: Plan) -> "xarray.Dataset":
    """By way of a file, so that the two never differ."""
    import xarray

    count = plan.planes * plan.grid.lines * plan.grid.columns
    if count > MAX_VALUES_IN_MEMORY:
        raise UsageError(
            f"that would be {count:,} values in memory. The limit is {MAX_VALUES_IN_MEMORY:,}: "
            "give bounds, dates or a resolution, or export to a .nc file."
        )
    with tempfile.TemporaryDirectory(prefix="refgrid-") as folder:
        path = Path(folder, "layers.nc")
        write_netcdf(plan, path, compressed=False)
        with LIBRARY_LOCK:
            dataset = xarray.load_dataset(path, engine="netcdf4", decode_coords="all")
    dataset.encoding.clear()
    return dataset


def _define(file: Any, plan: Plan, side: int, compressed: bool) -> list[Any]:
    grid = plan.grid
    layers = ", ".join(stored.layer.name for stored in plan.stored)
    file.setncatts({"Conventions": "CF-1.9", "title": layers, "source": "refgrid"})
    file.history = f"refgrid export of {layers}"
    y, x = ("lat", "lon") if grid.turn == 360 and grid.crs.is_geographic else ("y", "x")
    sizes = {"time": plan.planes // len(plan.bands), y: grid.lines, x: grid.columns}
    chunks = {"time": max(1, _VALUES_PER_CHUNK // side**2), y: side, x: side}
    for name, size in (sizes | {"nv": 2}).items():
        if name != "time" or plan.days is not None:
            file.createDimension(name, size)

    variables = []
    for band in plan.bands:
        dimensions = ("time", y, x) if plan.is_dated(band) else (y, x)
        dtype, blank = _storage(plan, band)
        name = re.sub("^_", "layer_", band.name)  # CF wants a letter first
        while _OWN_NAMES.fullmatch(name) or name in file.variables:
            name = f"{name}_{band.column}"
        variable = file.createVariable(
            name,
            dtype,
            dimensions,
            fill_value=blank,
            compression="zlib" if compressed else None,
            complevel=1,
            chunksizes=[min(chunks[name], sizes[name]) for name in dimensions],
            chunk_cache=2**20,
        )
        variable.set_auto_maskandscale(False)
        variable.setncatts(_attributes(plan, band, dtype))
        variables.append(variable)

    if plan.days is not None:
        limits = (
            np.column_stack((plan.days, plan.period.ends(plan.days))).astype(np.int64).astype(float)
        )
        time = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian", "axis": "T"}
        _axis(file, "time", limits[:, 0], limits, time | {"standard_name": "time"})
    _define_plane(file, grid, x, y)
    return variables


def _define_plane(file: Any, grid: Grid, x: str, y: str) -> None:
    described = {axis.get("axis"): axis for axis in grid.crs.cs_to_cf()}
    edges = grid.from_grid(np.arange(grid.columns + 1.0), np.arange(grid.lines + 1.0))
    for name, axis, along in zip((x, y), "XY", edges, strict=True):
        attributes = described.get(axis, {"axis": axis})
        if grid.crs.is_projected:  # whichever way the CRS names and points its axes
            metres = grid.crs.axis_info[0].unit_conversion_factor
            attributes = {
                "standard_name": f"projection_{name}_coordinate",
                "units": "m" if metres == 1 else f"{metres!r} m",
                "axis": axis,
            }
        limits = np.column_stack((along[:-1], along[1:]))
        _axis(file, name, limits.mean(axis=1), limits, attributes)
    transform = grid.west, grid.cell_width, 0, grid.north, 0, -grid.cell_height
    mapping = file.createVariable("crs", "i4")
    mapping.setncatts(grid.crs.to_cf())
    mapping.setncatts(
        {"spatial_ref": mapping.crs_wkt, "GeoTransform": " ".join(map(str, transform))}
    )
    mapping.assignValue(0)


def _axis(file: Any, name: str, values: Floats, limits: Floats, attributes: dict[str, str]) -> None:
    axis = file.createVariable(name, "f8", (name,))
    axis.setncatts(attributes | {"bounds": f"{name}_bnds"})
    axis[:] = values
    file.createVariable(f"{name}_bnds", "f8", (name, "nv"))[:] = limits


def _storage(plan: Plan, band: ExportColumn) -> tuple[np.dtype[Any], float]:
    if band.categorical:
        return class_storage(plan.stored_of(band).classes)
    dtype = np.dtype(plan.dtype_of(band))
    return dtype, math.nan if dtype.kind == "f" else -1


def _attributes(plan: Plan, band: ExportColumn, dtype: np.dtype[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {
        "long_name": f"{band.layer.name}: {band.meaning}",
        "grid_mapping": "crs",
    }
    if band.units:
        units = cf_units(band.units)
        if units:
            found["units"] = units
        else:
            found["long_name"] += f" ({band.units})"
        if units != band.units:
            found["original_units"] = band.units
    if band.column == "mean" and not (band.expression or band.baseline):
        found["cell_methods"] = "area: time: mean" if plan.is_dated(band) else "area: mean"
    if band.categorical and (stored := plan.stored_of(band)).classes:
        names = {n: entry.name for n, entry in stored.legend.items() if entry.name}
        if names:
            found["flag_values"] = np.array(stored.classes, dtype)
            found["flag_meanings"] = flag_meanings(stored.classes, names)
            found["class_names"] = json.dumps(names, ensure_ascii=False)
    if band.column == "error":
        variogram = plan.variograms.get(band.layer.name, {})
        found |= {f"variogram_{name}": value for name, value in variogram.items()}
    return found
