"""The steps of a cell's time series."""

from dataclasses import dataclass
from datetime import date, datetime


@dataclass(frozen=True)
class SeriesStep:
    """One period of one cell. `period` is None in a layer without periods."""

    period: date | None
    mean: float
    stddev: float
    weight: float


@dataclass(frozen=True)
class SceneStep:
    """What one scene saw in one cell. `scene` is its id."""

    scene: int
    name: str
    time: datetime | None
    mean: float
    stddev: float
    weight: float
