"""The times of a swath's lines or pixels."""

import re
from collections.abc import Callable
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Floats
from refgrid.core.errors import InputError
from refgrid.core.units import seconds_in
from refgrid.read.cf.dataset import Dataset, Variable
from refgrid.read.cf.dates import as_dates, counted_unit, in_utc
from refgrid.read.cf.dimensions import ImageDims
from refgrid.read.cf.time_axis import time_variables

# Year, day of the year, and time of day with its unit: NASA's ocean colour and GPM products.
_SPLIT_TIMES = (("year", "day", "msec", 1e-3), ("Year", "DayOfYear", "SecondOfDay", 1.0))

# Reads a variable over some pixels. A clock turns that into seconds since 1970.
Reader = Callable[[Variable], Floats]
Clock = Callable[[Reader, datetime | None], Floats]


def pixel_clock(contents: Dataset, variable: Variable, plane: ImageDims) -> Clock | None:
    """How to get the time of each of a swath's pixels, if the file has it."""

    def varies(other: Variable) -> bool:
        spare = plane.others(other).values()
        fixed = all(d.size == 1 or d in variable.dimensions for d in spare)
        return other.is_numeric and fixed and plane.axes_in(other) != (None, None)

    named = contents.referred(variable, "coordinates")
    for time in filter(varies, time_variables(contents, variable)):
        unit = seconds_in(counted_unit(time))
        if unit and (time in named or "time" in time.name.lower() + time.standard_name):
            return _counting_clock(time, unit)
    nearby = list(filter(varies, contents.nearest(variable)))
    for delay in nearby:
        unit = seconds_in(delay.units)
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


def _counting_clock(time: Variable, unit: float) -> Clock:
    def seconds(read: Reader, _: datetime | None) -> Floats:
        values = read(time)
        if np.isnan(values).all():
            return values
        # Counted from a nearby midnight, where every calendar keeps step with the real one.
        near = np.floor(np.nanmedian(values) * unit / 86400) * 86400 / unit
        start = in_utc(as_dates(time, np.array([near]))[0])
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
