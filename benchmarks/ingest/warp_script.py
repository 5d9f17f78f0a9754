"""What a skilled user would write: warp each scene by averaging, add them up, and COPY once.

Run as `python -m benchmarks.ingest.warp_script URL FILE...`. It keeps two sums and no ledger.
"""

import math
import sys

import numpy as np
import psycopg
import rasterio
from affine import Affine
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform_bounds

from benchmarks.ingest.workloads import BOUNDS, CELL

_FIELDS = {"l": ">i4", "k": ">i4", "sum_vw": ">f8", "sum_w": ">f8"}


def cells_under(path):
    """The top, left, bottom and right of a file on the grid."""
    with rasterio.open(path) as file:
        west, south, east, north = transform_bounds(file.crs, 4326, *file.bounds)
    top, bottom = ((BOUNDS[3] - y) / CELL for y in (north, south))
    left, right = ((x - BOUNDS[0]) / CELL for x in (west, east))
    return math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right)


def warped(path):
    """The means of the cells under a file, 0 where there is none, and their top and left."""
    top, left, bottom, right = cells_under(path)
    corner = Affine(CELL, 0, BOUNDS[0] + left * CELL, 0, -CELL, BOUNDS[3] - top * CELL)
    grid = {"crs": "EPSG:4326", "transform": corner, "width": right - left, "height": bottom - top}
    with (
        rasterio.Env(GDAL_NUM_THREADS="ALL_CPUS"),
        rasterio.open(path) as file,
        WarpedVRT(
            file, resampling=Resampling.average, dtype="float32", NUM_THREADS="ALL_CPUS", **grid
        ) as warper,
    ):
        return warper.read(1), top, left


def main(url, *paths):
    boxes = np.array([cells_under(path) for path in paths])
    first, last = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    total, weight = np.zeros((2, *(last - first)))
    for path in paths:
        means, *corner = warped(path)
        top, left = corner - first
        place = np.s_[top : top + means.shape[0], left : left + means.shape[1]]
        total[place] += means
        weight[place] += means != 0

    l, k = np.nonzero(weight)
    columns = l + first[0] + 1, k + first[1] + 1, total[l, k], weight[l, k]
    sized = [[(f"{name}_size", ">i4"), (name, kind)] for name, kind in _FIELDS.items()]
    rows = np.empty(len(l), [("fields", ">i2"), *(part for field in sized for part in field)])
    rows["fields"] = len(_FIELDS)
    for (name, kind), column in zip(_FIELDS.items(), columns, strict=True):
        rows[f"{name}_size"], rows[name] = np.dtype(kind).itemsize, column
    with psycopg.connect(url) as connection:
        connection.execute("CREATE TABLE warped (l int, k int, sum_vw float8, sum_w float8)")
        with connection.cursor().copy("COPY warped FROM STDIN BINARY") as copy:
            copy.write(b"PGCOPY\n\xff\r\n\0" + bytes(8) + rows.tobytes() + b"\xff\xff")
        connection.execute("ALTER TABLE warped ADD PRIMARY KEY (l, k)")


if __name__ == "__main__":
    main(*sys.argv[1:])
