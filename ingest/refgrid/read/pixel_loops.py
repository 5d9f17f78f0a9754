"""Steps that take numpy several passes over a window, each done in one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Bools, Floats
from refgrid.core.jit import native


def every_number(dtype: np.dtype[Any]) -> NDArray[Any] | None:
    """All the numbers of a type, in the order of a table for `look_up`. None if they are many."""
    if dtype.kind not in "iu" or dtype.itemsize > 2 or not dtype.isnative:
        return None
    return np.arange(256**dtype.itemsize).astype(dtype)


def look_up(table: Floats, stored: NDArray[Any], missing: Bools) -> Floats:
    """Each stored number's entry in a table, and NaN where it is missing."""
    assert len(table) == 256**stored.itemsize
    assert stored.shape == missing.shape
    indexes = stored.view(f"u{stored.itemsize}").astype(np.uint16, copy=False)
    values = np.empty(stored.shape)
    _look_up(table, indexes.ravel(), missing.ravel(), values.ravel())
    return values


def only(values: Floats, kept: Bools) -> Floats:
    """The values, overwritten with NaN where they are not kept."""
    if not kept.all():
        assert values.shape == kept.shape
        values = np.require(values, np.float64, ["C", "W"])
        _hide(values.ravel(), kept.ravel())
    return values


def normalised_difference(a: Floats, b: Floats) -> Floats:
    """(a - b) / (a + b), with NaN where either is negative."""
    assert a.shape == b.shape
    values = np.empty(a.shape)
    _normalise(a.ravel(), b.ravel(), values.ravel())
    return values


@native
def _look_up(table: Floats, indexes: NDArray[np.uint16], missing: Bools, out: Floats) -> None:
    for i in range(len(out)):
        value = table[indexes[i]]
        out[i] = np.nan if missing[i] else value


@native
def _hide(values: Floats, kept: Bools) -> None:
    for i in range(len(values)):
        value = values[i]
        values[i] = value if kept[i] else np.nan


@native
def _normalise(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(len(a)):
        ratio = (a[i] - b[i]) / (a[i] + b[i])
        out[i] = ratio if (a[i] >= 0) & (b[i] >= 0) else np.nan
