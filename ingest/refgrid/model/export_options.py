"""The options of an export. Light to import."""

import calendar
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

from refgrid.core.errors import RefgridError, UsageError

FILLS = ("mean", "kriging")
FILL_DISTANCE = 20
MOST_FILL_DISTANCE = 500
FORMATS = {
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".png": "picture",
    ".nc": "netcdf",
    ".gpkg": "geopackage",
    ".parquet": "geoparquet",
    ".geoparquet": "geoparquet",
    ".csv": "csv",
}
TABLES = ("geopackage", "geoparquet", "csv")
PICTURE_OPTIONS = ("title", "colormap", "range", "graticule", "outlines", "basemap", "opacity")


class NoDataError(RefgridError):
    """No cell holds data within the dates and bounds."""


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
    """Each field is the flag of that name, but for --from, --column and --outline."""

    to: str | int | None = None
    resolution: str | float | None = None
    bounds: Sequence[float] | None = None
    columns: str | Sequence[str] | None = None
    since: str | date | None = None
    until: str | date | None = None
    period: str | None = None
    fill: str | None = None
    fill_distance: int | None = None
    float32: bool = False
    title: str | None = None
    colormap: str | None = None
    range: Sequence[float] | None = None
    graticule: bool = False
    outlines: str | Path | Sequence[str | Path] | None = None
    basemap: str | Path | None = None
    opacity: float | None = None

    def __post_init__(self) -> None:
        day_range(self.since, self.until)
        if self.period not in (None, "all", "year", "month", "day"):
            raise UsageError(f"--period {self.period!r} is not all, year, month or day.")
        if self.fill not in (None, *FILLS):
            raise UsageError(f"--fill {self.fill!r} is not a method. Give mean or kriging.")
        if self.fill_distance is not None:
            if self.fill is None:
                raise UsageError("--fill-distance needs a method. Add --fill mean or kriging.")
            if self.fill_distance not in range(1, MOST_FILL_DISTANCE + 1):
                raise UsageError(
                    f"--fill-distance takes a whole number of cells from 1 to {MOST_FILL_DISTANCE}."
                )
        if self.range is not None and not (
            len(self.range) == 2 and -math.inf < self.range[0] < self.range[1] < math.inf
        ):
            raise UsageError("--range takes two finite numbers, the lower first.")
        if self.opacity is not None and not 0 <= self.opacity <= 1:
            raise UsageError("--opacity takes a number from 0 (clear) to 1 (solid).")


@dataclass(frozen=True, kw_only=True)
class ExportReport:
    """What was written. A table of cells has the size, resolution and bounds of their grid."""

    path: str
    format: str
    bands: list[str]
    crs: str
    width: int
    height: int
    resolution: tuple[float, float]
    bounds: tuple[float, float, float, float]
    periods: list[date]  # those that are kept apart
    values: int  # pixels that have one, in each period; a table's rows
    variograms: dict[str, dict[str, float]]  # by layer, where gaps were kriged


def format_of(out: str | Path, options: ExportOptions) -> str:
    """The format that a file's extension names, if the options suit it."""
    kind = FORMATS.get(Path(out).suffix.lower())
    if kind is None:
        raise UsageError(
            f"the extension of {str(out)!r} names no format. "
            "End the output's name with .tif, .png, .nc, .gpkg, .parquet or .csv."
        )
    for name in PICTURE_OPTIONS if kind != "picture" else ():
        if getattr(options, name) not in (None, False, (), []):
            raise UsageError(
                f"--{name.removesuffix('s')} is for pictures. Leave it out, or export to a .png."
            )
    if kind in ("geotiff", "picture") and options.period not in (None, "all"):
        raise UsageError(
            "a .tif or .png merges all periods in range. For --period, export to .nc or a table."
        )
    return kind


def fill_sight(reach: int) -> int:
    """How many cells away a value may have a say in a gap."""
    return reach + min(reach, 50) + 16


def as_list(items: str | Path | Sequence[str | Path] | None) -> list[str]:
    """One item, several or none."""
    return [str(item) for item in ([items] if isinstance(items, str | Path) else items or ())]


def day_range(since: str | date | None, until: str | date | None) -> tuple[date, date]:
    """The first and last day. A year or a month stands for all of its days."""
    first = date.min if since is None else _day(since, "--from", last=False)
    last = date.max if until is None else _day(until, "--until", last=True)
    if first > last:
        raise UsageError(f"--from {first} is after --until {last}. Swap them.")
    return first, last


def _day(given: str | date, flag: str, last: bool) -> date:
    text = str(given).strip()
    try:
        if match := re.fullmatch(r"(\d{4})(?:-(\d\d?))?", text):
            year, month = int(match[1]), int(match[2] or (12 if last else 1))
            return date(year, month, calendar.monthrange(year, month)[1] if last else 1)
        time = datetime.fromisoformat(text)
        return (time.astimezone(UTC) if time.tzinfo else time).date()
    except (ValueError, OverflowError):
        raise UsageError(
            f"{flag} {text!r} is not a date. Write it as 2024-05-31, 2024-05 or 2024."
        ) from None
