"""The result of an audit. Light to import."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True, kw_only=True)
class SceneAudit:
    """How a scene differs from the median of those near it in time, in the layer's units."""

    id: int
    name: str
    bias: float | None  # the mean difference; None, like `rms`, if it shares no cell
    rms: float | None
    cells: int  # that it shares with another scene
    time: datetime | None
    score: float | None  # from 1 it looks wrong; None if too few others overlap it to tell
    fault: str | None  # how it looks wrong, such as "too high"; None if it does not
