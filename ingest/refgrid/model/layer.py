"""A layer: one quantity or one set of classes on a grid."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from refgrid.model.grid import Grid

PERIODS = ("all", "year", "month", "day")
WEIGHTS = ("pixel", "area")
# The period of every cell in a layer without periods. A key cannot hold NULL.
ALL_TIME = date(1, 1, 1)
_NUMPY_UNITS = {"year": "datetime64[Y]", "month": "datetime64[M]", "day": "datetime64[D]"}


@dataclass(frozen=True, kw_only=True)
class Layer:
    """A layer's settings, as its catalog row has them."""

    id: int
    name: str
    grid: Grid
    categorical: bool
    period: str
    weight: str
    units: str | None

    @property
    def view(self) -> str:
        """The name of the view that holds its values."""
        return f"{self.name}_dominant" if self.categorical else f"{self.name}_mean"

    def period_of(self, day: date | None) -> date:
        """The first day of the period that holds this one."""
        if self.period == "all" or day is None:
            return ALL_TIME
        return date(
            day.year,
            1 if self.period == "year" else day.month,
            day.day if self.period == "day" else 1,
        )

    def periods_of(self, times: NDArray[np.datetime64]) -> NDArray[np.datetime64]:
        """`period_of` for many times, in a layer with periods."""
        return times.astype(_NUMPY_UNITS[self.period]).astype("datetime64[D]")


@dataclass(frozen=True)
class LegendEntry:
    """What the source files call a class, and its red, green, blue and alpha."""

    name: str | None
    colour: tuple[int, int, int, int] | None
