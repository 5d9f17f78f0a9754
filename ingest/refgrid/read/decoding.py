"""From stored numbers to physical values, for every format."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Floats

SINGLE_EXTREME = float(np.finfo(np.float32).max)
ANY_VALUE = (-math.inf, math.inf)
# The attributes that give a fill: CF's first, then those of HDF-EOS and GPM.
FILL_NAMES = ("_fillvalue", "missing_value", "missingvalue", "fillvalue", "codemissingvalue")


def to_physical(
    stored: NDArray[Any], scale: float, offset: float, out: Floats | None = None
) -> Floats:
    """stored · scale + offset."""
    out = np.empty(stored.shape) if out is None else out
    out[...] = stored
    divisor = 1 / scale if 1e-12 < scale < 1 else 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        if _is_whole(divisor) and divisor and _is_whole(offset * divisor):
            # 70 / 100 is the 0.7 that a threshold is written as; 70 · 0.01 is above it.
            if offset:
                out += round(offset * divisor)
            out /= round(divisor)
            return out
        if scale != 1:
            out *= scale
        if offset:
            out += offset
    return out


def is_nodata(stored: NDArray[Any], nodata: float) -> Any:
    """Where the stored numbers equal a nodata value that may be of another type."""
    if stored.dtype.kind != "f":
        # A double cannot hold the extremes of 64-bit integers, so then both are rounded.
        exact = abs(nodata) < 2**53 and float(nodata).is_integer()
        return stored == (int(nodata) if exact else nodata)
    # A type's extreme is often written with too few digits to match.
    for largest in (SINGLE_EXTREME, float(np.finfo(stored.dtype).max)):
        if largest * (1 - 1e-5) <= abs(nodata) <= largest * (1 + 1e-5):
            return stored * np.sign(nodata) >= largest * (1 - 1e-5)
    with np.errstate(over="ignore"):
        single = np.float32(nodata)
        if stored.dtype.itemsize < 8 or not abs(nodata) > 1e-30:
            return stored == stored.dtype.type(nodata)
        # Either of them may have been a 32-bit float before it was widened.
        return (stored == nodata) | (stored == single) | (stored == float(str(single)))


def valid_range(
    low: float, high: float, dtype: np.dtype[Any], scale: float, offset: float
) -> tuple[float, float]:
    """In stored units. Some files give it in physical ones, and show that by giving floats."""
    given = [end for end in (low, high) if math.isfinite(end)]
    if dtype.kind != "f" and given and isinstance(given[0], float):
        reach = 1.5 * np.iinfo(dtype).max
        if all(abs(end - offset) <= reach * abs(scale) for end in given):
            low, high = sorted((end - offset) / scale for end in (low, high))
            return low - 0.01, high + 0.01
    if dtype.kind == "i" and high < 0 <= low:
        high = math.inf  # an unsigned maximum in a signed type
    return (low, high) if low <= high else ANY_VALUE


def is_outside(stored: NDArray[Any], valid: tuple[float, float]) -> Any:
    """Where the stored numbers lie outside a valid range."""
    with np.errstate(over="ignore"):
        return (stored < valid[0]) | (stored > valid[1])


def _is_whole(number: float) -> bool:
    return abs(number) < 1e15 and abs(number - round(number)) <= abs(number) * 1e-14
