"""Time axes in any calendar, and the times of a swath's lines or pixels."""

import calendar
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Floats
from refgrid.core.errors import InputError
from refgrid.read.cf.dataset import Contents, Dimension, Variable
from refgrid.read.cf.dimensions import Plane
from refgrid.read.cf.scaling import Packing

log = logging.getLogger(__name__)

_SINCE = re.compile(r"\s*(\w+)\s+(?:since|after|from)\s+(-?\d.*)", re.I)
_ABSOLUTE = "day as %Y%m%d.%f"  # CDO's
_SECONDS = {
    "ns": 1e-9, "nanosecond": 1e-9, "us": 1e-6, "microsecond": 1e-6, "ms": 1e-3, "msec": 1e-3,
    "millisecond": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600,
    "hr": 3600, "hour": 3600, "d": 86400, "day": 86400, "week": 604800,
}  # fmt: skip
_MONTHS = {"month": 1, "year": 12}
# Year, day of the year, and time of day with its unit: NASA's ocean colour and GPM products.
_SPLIT_TIMES = (("year", "day", "msec", 1e-3), ("Year", "DayOfYear", "SecondOfDay", 1.0))


@dataclass(frozen=True)
class Step:
    label: str  # the date in the file's own calendar
    time: datetime | None


@dataclass(frozen=True)
class TimeAxis:
    dimension: Dimension | None  # None for a single time
    steps: list[Step]


# Reads a variable over some pixels. A clock turns that into seconds since 1970.
Reader = Callable[[Variable], Floats]
Clock = Callable[[Reader, datetime | None], Floats]


def is_time(variable: Variable) -> bool:
    """Whether a variable holds dates."""
    return variable.is_numeric and bool(_SINCE.match(variable.units) or variable.units == _ABSOLUTE)


def time_axis(contents: Contents, variable: Variable, plane: Plane) -> TimeAxis | None:
    """The variable's time axis, or else a single time that the file gives it."""
    others = list(plane.others(variable).values())
    times = [time for time in _times(contents, variable) if len(time.dimensions) <= 1]
    along = [time for time in times if time.dimensions and time.dimensions[0] in others]
    if along:
        time = max(along, key=lambda time: time.dimensions[0].size > 1)
        return TimeAxis(time.dimensions[0], _steps(contents, time))
    for time in times:
        if all(dimension.size == 1 for dimension in time.dimensions) and _is_named_time(time):
            return TimeAxis(None, _steps(contents, time))
    return None


def pixel_clock(contents: Contents, variable: Variable, plane: Plane) -> Clock | None:
    """How to get the time of each of a swath's pixels, if the file has it."""

    def varies(other: Variable) -> bool:
        spare = plane.others(other).values()
        fixed = all(d.size == 1 or d in variable.dimensions for d in spare)
        return other.is_numeric and fixed and plane.axes_in(other) != (None, None)

    named = contents.referred(variable, "coordinates")
    for time in filter(varies, _times(contents, variable)):
        unit = _unit_seconds(time.units.split()[0])
        if unit and (time in named or "time" in time.name.lower() + time.standard_name):
            return _counting_clock(time, unit)
    nearby = list(filter(varies, contents.nearest(variable)))
    for delay in nearby:
        unit = _unit_seconds(delay.units)
        if unit and re.fullmatch(r"(.*_)?dtime|delta_time|time_offset", delay.name, re.I):
            return _delay_clock(delay, unit)
    by_name = {other.name: other for other in reversed(nearby)}
    for year, day, clock, unit in _SPLIT_TIMES:
        if {year, day, clock} <= by_name.keys():
            return _split_clock(by_name[year], by_name[day], by_name[clock], unit)
    return None


def as_times(seconds: Floats) -> NDArray[np.datetime64]:
    """Whole seconds since 1970, and NaT for what lies outside the years 1 to 9999."""
    known = (seconds > -62e9) & (seconds < 253e9)
    times = np.floor(np.where(known, seconds, 0) + 1e-4).astype(np.int64).astype("datetime64[s]")
    times[~known] = np.datetime64("NaT")
    return times


def _times(contents: Contents, variable: Variable) -> list[Variable]:
    """The variables of dates, best first. A forecast's start is not the time that it is for."""
    found = [*contents.referred(variable, "coordinates"), *contents.nearest(variable)]
    return sorted(
        filter(is_time, dict.fromkeys(found)),
        key=lambda time: (
            time.standard_name == "forecast_reference_time",
            not _is_named_time(time),
        ),
    )


def _is_named_time(time: Variable) -> bool:
    marks = time.name.lower(), time.standard_name, time.attributes.text("axis")
    return bool({"time", "t", "T", "valid_time"} & set(marks))


def _unit_seconds(unit: str) -> float | None:
    return _SECONDS.get(unit.lower()) or _SECONDS.get(unit.lower().removesuffix("s"))


def _steps(contents: Contents, time: Variable) -> list[Step]:
    values: Floats = Packing(time).read_axis().astype(np.float64).ravel()
    for bounds in contents.referred(time, "bounds")[:1]:
        ends = Packing(bounds).read()
        if ends.size == 2 * values.size:
            # Models stamp a mean with the end of its interval, which is already the next month.
            ends = ends.reshape(-1, 2)
            values = np.where(values == ends.max(axis=1), ends.mean(axis=1), values)
    known = np.isfinite(values)
    dates = iter(_dates(time, values[known]))
    return [_step(next(dates)) if ok else Step("undated", None) for ok in known]


def _dates(time: Variable, values: Floats) -> list[Any]:
    """Dates in the variable's own calendar."""
    kind = time.attributes.text("calendar").lower() or "standard"
    kind = "standard" if kind in ("none", "utc", "tai") else kind
    try:
        if time.units == _ABSOLUTE:
            return [
                cftime.datetime(day // 10000, day // 100 % 100, day % 100, calendar=kind)
                + timedelta(seconds=round((value - day) * 86400))
                for day, value in zip(values.astype(int).tolist(), values, strict=True)
            ]
        unit, _, start = time.units.split(maxsplit=2)
        start = re.sub(r"^(\d+-\d+)$", r"\1-01", re.sub(r"^(\d{4})$", r"\1-01", start))
        since = "seconds since " + re.sub(r"^(\d{4})/(\d+)/(\d+)", r"\1-\2-\3", start)
        if months := _MONTHS.get(unit.lower().removesuffix("s")):
            first = cftime.num2date(0, since, kind, has_year_zero=True)
            return [_months_after(first, value * months) for value in values]
        seconds = np.floor(values * _SECONDS[unit.lower().removesuffix("s") or "s"] + 0.01)
        return list(cftime.num2date(seconds.astype(np.int64), since, kind))
    except (ValueError, KeyError, OverflowError, TypeError) as error:
        log.warning("the times of %s, in %r, cannot be read (%s)", time.path, time.units, error)
        return [None] * len(values)


def _months_after(first: Any, months: float) -> Any:
    year, month = divmod(first.year * 12 + first.month - 1 + int(months // 1), 12)
    start = first.replace(year=year, month=month + 1, day=1)
    day = min(first.day, start.daysinmonth) - 1
    return start + timedelta(days=day + months % 1 * start.daysinmonth)


def _step(date: Any) -> Step:
    if date is None:
        return Step("undated", None)
    label = date.strftime("%Y-%m-%dT%H:%M:%S")
    if not 1 <= date.year <= 9999:
        return Step(label, None)
    # A model's 30 February stays in February.
    day = min(date.day, calendar.monthrange(date.year, date.month)[1])
    clock = date.hour, date.minute, date.second
    return Step(label, datetime(date.year, date.month, day, *clock, tzinfo=UTC))


def _counting_clock(time: Variable, unit: float) -> Clock:
    def seconds(read: Reader, _: datetime | None) -> Floats:
        values = read(time)
        if np.isnan(values).all():
            return values
        # Counted from a nearby midnight, where every calendar keeps step with the real one.
        near = np.floor(np.nanmedian(values) * unit / 86400) * 86400 / unit
        start = _step(_dates(time, np.array([near]))[0]).time
        if start is None:
            raise InputError(f"the times in {time.path} cannot be read. Give one with --time.")
        return np.asarray((values - near) * unit + start.timestamp())

    return seconds


def _delay_clock(delay: Variable, unit: float) -> Clock:
    return lambda read, start: read(delay) * unit + (start.timestamp() if start else np.nan)


def _split_clock(year: Variable, day: Variable, clock: Variable, unit: float) -> Clock:
    def seconds(read: Reader, _: datetime | None) -> Floats:
        years = read(year)
        known = (years >= 1900) & (years < 3000)
        starts = np.where(known, years - 1970, 0).astype(np.int64).astype("datetime64[Y]")
        start = np.where(known, starts.astype("datetime64[s]").astype(np.int64), np.nan)
        return start + (read(day) - 1) * 86400 + read(clock) * unit

    return seconds
