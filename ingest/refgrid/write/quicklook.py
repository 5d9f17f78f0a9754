"""A raw image as a picture to draw on."""

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Window
from refgrid.read.source import Image


def backdrop(image: Image, longest_side: int) -> tuple[NDArray[np.uint8], int]:
    """RGB as (height, width, 3), and how many of the image's pixels make a side of one of its.

    It is read in blocks, so that an image of any size fits in memory.
    """
    step = -(-max(image.width, image.height) // longest_side)
    count, block = (3 if len(image.bands) in (3, 4) else 1), step * max(1, 1024 // step)
    small = np.empty((-(-image.height // step), -(-image.width // step), count), np.float32)
    for window in Window(0, 0, image.width, image.height).split(block, block):
        values = np.moveaxis(image.read(window)[:count, ::step, ::step], 0, -1)
        top, left = window.row // step, window.column // step
        small[top : top + values.shape[0], left : left + values.shape[1]] = values
    if colours := image.bands[0].colours:
        palette = np.array([colours.get(i, (0,) * 4)[:3] for i in range(max(colours) + 1)], "u1")
        return palette.take(np.nan_to_num(small[..., 0]).astype(int), 0, mode="clip"), step
    sample = small.ravel()[:: small.size // 10**6 * 3 + 1]
    known = sample[np.isfinite(sample)]
    low, high = np.percentile(known, (1, 99)) if known.size else (0, 1)
    if low >= 0 and 64 < high <= 255 and not (known % 1).any():  # a photo, shown as it is
        low, high = 0, 255
    small -= low
    small *= 255 / (high - low or 1)
    shades = np.nan_to_num(small, copy=False).clip(0, 255).astype(np.uint8)
    return shades.repeat(3 // count, axis=2), step
