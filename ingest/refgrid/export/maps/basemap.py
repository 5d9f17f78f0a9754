"""What a map shows besides its layer: a raster underneath, and vector outlines on top."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pyproj import CRS

from refgrid.core.arrays import Floats
from refgrid.core.crs import horizontal
from refgrid.core.errors import InputError
from refgrid.export.maps.graticule import on_map
from refgrid.model.grid import Grid

log = logging.getLogger(__name__)

_BASEMAP_SIDE = 1500


def stretched(values: Floats) -> tuple[float, float]:
    """The range that leaves out 2% of values at each end, or failing that all of them."""
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.0, 1.0
    for share in (2, 0):
        low, high = np.percentile(known, [share, 100 - share])
        if high - low > 1e-12 * abs(high):
            return float(low), float(high)
    return float(low - max(0.5, abs(low) * 1e-6)), float(high + max(0.5, abs(high) * 1e-6))


def read_basemap(path: str | Path, grid: Grid) -> Floats:
    """Red, green, blue and alpha from 0 to 1, over the grid's bounds."""
    import rasterio
    from rasterio.enums import ColorInterp, Resampling
    from rasterio.vrt import WarpedVRT

    scale = _BASEMAP_SIDE / max(grid.columns, grid.lines)
    width, height = (max(1, round(side * scale)) for side in (grid.columns, grid.lines))
    try:
        with rasterio.open(path) as source:
            if not (source.crs or source.gcps[1]):
                raise InputError(f"--basemap {path} has no CRS. Give it one with gdal_translate.")
            kinds, plain = source.colorinterp, source.dtypes[0] == "uint8"
            palette = source.colormap(1) if kinds[0] is ColorInterp.palette else None
            has_alpha = ColorInterp.alpha in kinds
            with WarpedVRT(
                source,
                crs=grid.crs.to_wkt(),
                transform=rasterio.transform.from_bounds(*grid.bounds, width, height),
                width=width,
                height=height,
                resampling=Resampling.nearest if palette else Resampling.bilinear,
                add_alpha=not has_alpha,
            ) as warped:
                values = warped.read([1, 2, 3] if source.count - has_alpha >= 3 else [1])
                seen = warped.read(warped.colorinterp.index(ColorInterp.alpha) + 1) > 0
    except rasterio.errors.RasterioError as error:
        raise InputError(f"--basemap {path} cannot be read: {error}. Give a raster.") from None
    seen &= np.isfinite(values).all(axis=0)
    if not seen.any():
        log.warning("--basemap %s lies outside the map.", path)
    if palette:
        colours = np.array([palette[index] for index in range(len(palette))]) / 255
        return np.asarray(colours.take(values[0], axis=0, mode="clip") * seen[..., None])
    low, high = (0, 255) if plain else stretched(values[:, seen].astype(float))
    shades = np.nan_to_num((values.astype(float) - low) / (high - low)).clip(0, 1)
    return np.stack([*np.broadcast_to(shades, (3, height, width)), seen], axis=-1)


def read_outlines(path: str, grid: Grid) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
    """For each layer of a vector file, x and y of its lines, parted by NaN, and of its points."""
    import pyogrio
    import shapely

    try:
        names = [name for name, kind in pyogrio.list_layers(path) if kind]
        layers = [pyogrio.raw.read(path, name, columns=[], force_2d=True) for name in names]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"--outline {path} cannot be read: {error}") from None
    if not layers:
        raise InputError(f"--outline {path} holds no shapes. Give a vector file.")
    shown = False
    for meta, _, wkb, _ in layers:
        if not meta["crs"]:
            log.warning("--outline %s has no CRS, so it is taken to be in the map's.", path)
        crs = horizontal(CRS(meta["crs"])) if meta["crs"] else grid.crs
        parts = shapely.get_parts(shapely.get_parts(shapely.from_wkb(wkb, on_invalid="ignore")))
        sizes = shapely.get_dimensions(parts)
        lines = np.concatenate([parts[sizes == 1], shapely.get_rings(parts[sizes == 2])])
        # A long side is straight in its own CRS, not in the map's.
        lines = lines[shapely.length(lines) > 0]
        lines = shapely.segmentize(lines, shapely.length(lines) / 64)
        points, index = shapely.get_coordinates(lines, return_index=True)
        points = np.insert(points, np.flatnonzero(np.diff(index)) + 1, np.nan, axis=0)
        x, y = on_map(grid, crs, *points.T)
        dot_x, dot_y = on_map(grid, crs, *shapely.get_coordinates(parts[sizes == 0]).T)
        u, v = grid.to_grid(np.append(x, dot_x), np.append(y, dot_y))
        shown |= bool(((u >= 0) & (u <= grid.columns) & (v >= 0) & (v <= grid.lines)).any())
        yield x, y, dot_x, dot_y
    if not shown:
        log.warning("--outline %s lies outside the map.", path)
