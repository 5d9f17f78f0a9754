"""What an export should hold, by other means than refgrid's."""

import numpy as np
import rasterio
import shapely
from pyproj import Transformer


def read(path, band=1):
    with rasterio.open(path) as file:
        return file.read(band, masked=True).astype(float).filled(np.nan)


def intersect(path, grid, values, segments=8):
    """For each overlap of a pixel and a cell: the pixel, the cell's value, the pixel's share."""
    with rasterio.open(path) as file:
        transform, crs, shape = file.transform, file.crs.to_wkt(), file.shape
    line, column = np.nonzero(~np.isnan(values))
    cells = shapely.box(*grid.cell_bounds(line + 1, column + 1))
    way = Transformer.from_crs(grid.crs, crs, always_xy=True)
    cells = shapely.transform(
        shapely.segmentize(cells, grid.cell_width / segments),
        lambda x, y: ~transform @ way.transform(x, y),
        interleaved=False,
    )
    row, across = (axis.ravel() for axis in np.indices(shape))
    pixels = shapely.box(across, row, across + 1, row + 1)
    pixel, cell = shapely.STRtree(cells).query(pixels, "intersects")
    areas = shapely.area(shapely.intersection(pixels[pixel], shapely.make_valid(cells)[cell]))
    return pixel, values[line, column][cell], areas


def error_of_means(path, grid, values, segments=8):
    """The RMS error of wholly covered pixels as a share of their spread, and their number."""
    found = read(path).ravel()
    pixel, value, area = intersect(path, grid, values, segments)
    covered = np.bincount(pixel, area, found.size)
    whole = covered > 0.9999
    expected = np.bincount(pixel, area * value, found.size)[whole] / covered[whole]
    assert np.count_nonzero(~np.isnan(found[covered == 0])) <= 0.002 * found.size
    return np.sqrt(np.mean((found[whole] - expected) ** 2)) / expected.std(), whole.sum()
