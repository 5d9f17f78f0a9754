"""What the cells should hold, by PROJ and shapely's polygon intersection alone."""

import numpy as np
import rasterio
import shapely
from pyproj import Transformer


def pixel_polygons(transform, shape, crs, grid):
    """Each pixel's quadrilateral in grid coordinates, row by row."""
    column, row = np.meshgrid(np.arange(shape[1] + 1.0), np.arange(shape[0] + 1.0))
    a, b, c, d, e, f = transform[:6]
    x, y = Transformer.from_crs(crs, grid.crs, always_xy=True).transform(
        a * column + b * row + c, d * column + e * row + f
    )
    uv = np.stack([(x - grid.west) / grid.cell_width, (grid.north - y) / grid.cell_height], -1)
    return shapely.polygons(
        np.stack([uv[:-1, :-1], uv[:-1, 1:], uv[1:, 1:], uv[1:, :-1]], -2).reshape(-1, 4, 2)
    )


def overlaps(polygons, lines, columns):
    """Polygon index, l, k and the share of the polygon, for every overlap with a cell."""
    west, north, east, south = shapely.bounds(polygons).T
    first_k, first_l = np.floor(west).astype(int), np.floor(north).astype(int)
    across, down = np.ceil(east).astype(int) - first_k, np.ceil(south).astype(int) - first_l
    index = np.repeat(np.arange(len(polygons)), across * down)
    place = np.arange(len(index)) - np.repeat(
        np.cumsum(across * down) - across * down, across * down
    )
    l, k = first_l[index] + place // across[index] + 1, first_k[index] + place % across[index] + 1
    share = np.ones(len(index))
    cut = (across * down)[index] > 1
    cells = shapely.box(k[cut] - 1, l[cut] - 1, k[cut], l[cut])
    whole = polygons[index[cut]]
    share[cut] = shapely.area(shapely.intersection(whole, cells)) / shapely.area(whole)
    keep = (share > 1e-11) & (l >= 1) & (l <= lines) & (k >= 1) & (k <= columns)
    return index[keep], l[keep], k[keep], share[keep]


def expected_cells(path, grid):
    """{(l, k): (weight, mean, stddev, min, max)} for band 1 of a raster file."""
    with rasterio.open(path) as file:
        values = file.read(1, masked=True)
        polygons = pixel_polygons(file.transform, values.shape, file.crs.to_wkt(), grid)
    valid = ~np.ma.getmaskarray(values).ravel()
    index, l, k, share = overlaps(polygons[valid], grid.lines, grid.columns)
    value = values.data.ravel()[valid][index].astype(float)
    cells, which = np.unique(np.column_stack([l, k]), axis=0, return_inverse=True)
    weight = np.bincount(which, share)
    mean = np.bincount(which, share * value) / weight
    stddev = np.sqrt(np.bincount(which, share * (value - mean[which]) ** 2) / weight)
    low, high = np.full(len(cells), np.inf), np.full(len(cells), -np.inf)
    np.minimum.at(low, which, value)
    np.maximum.at(high, which, value)
    return dict(
        zip(
            map(tuple, cells.tolist()),
            zip(weight, mean, stddev, low, high, strict=True),
            strict=True,
        )
    )


def stored_cells(sql, layer):
    rows = sql(f"SELECT l, k, weight, mean, stddev, min, max FROM refgrid.{layer}_mean")
    return {(l, k): tuple(rest) for l, k, *rest in rows}


def table_of(sql, layer):
    """Every column of a layer's table, in key order, with periods as numbers."""
    rows = sql(f"SELECT * FROM refgrid.{layer}_cells ORDER BY 1, 2, 3, 4")
    return np.array([(row[0], row[1], row[2].toordinal(), *row[3:]) for row in rows], float)
