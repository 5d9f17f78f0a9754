"""Writes small rasters for tests."""

import numpy as np
import rasterio
from affine import Affine


def north_up(west, north, width, height=None):
    return Affine(width, 0, west, 0, -(height or width), north)


def write_raster(path, values, transform, crs="EPSG:4326", **profile):
    values = np.asarray(values)
    values = values[None] if values.ndim == 2 else values
    count, height, width = values.shape
    profile = {"driver": "GTiff", "dtype": values.dtype} | profile
    with rasterio.open(
        path, "w", width=width, height=height, count=count, transform=transform, crs=crs, **profile
    ) as file:
        file.write(values)
    return path
