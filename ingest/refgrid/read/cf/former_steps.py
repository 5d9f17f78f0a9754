"""How version 0.1.0 labelled a file's steps, faults included: its scenes are stored under them."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from datetime import timedelta
from typing import Any

import cftime
import numpy as np

from refgrid.core.arrays import Floats
from refgrid.read.cf.dataset import Dataset, Dimension, Variable
from refgrid.read.cf.scaling import Scaling

_SINCE = re.compile(r"\s*(\w+)\s+(?:since|after|from)\s+(-?\d.*)", re.I)
_ABSOLUTE = "day as %Y%m%d.%f"
_SECONDS = {
    "nanosecond": 1e-9, "microsecond": 1e-6, "msec": 1e-3, "millisecond": 1e-3, "s": 1, "sec": 1,
    "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400,
    "day": 86400, "week": 604800,
}  # fmt: skip
_MONTHS = {"month": 1, "year": 12}


def numbered(labels: Sequence[str]) -> list[str]:
    """Labels that tell all steps apart. A lone step needs none."""
    counts = Counter(labels)
    found = [one if counts[one] == 1 else f"{one}#{n}" for n, one in enumerate(labels, 1)]
    return found if len(found) != 1 else [""]


def former_axes(
    contents: Dataset, variable: Variable, dimensions: Collection[Dimension]
) -> list[Variable]:
    """The variables that were taken for a time axis along any of these dimensions, best first."""

    def rank(time: Variable) -> tuple[bool, bool]:
        marks = {time.name.lower(), time.standard_name, time.attributes.text("axis")}
        is_named = bool({"time", "t", "T", "valid_time"} & marks)
        return time.standard_name == "forecast_reference_time", not is_named

    found = [
        time
        for time in (*contents.referred(variable, "coordinates"), *contents.nearest(variable))
        if time.is_numeric and (_SINCE.match(time.units) or time.units == _ABSOLUTE)
        if len(time.dimensions) == 1 and time.dimensions[0] in dimensions
    ]
    return sorted((time for time in found if time.dimensions[0].size > 1), key=rank)


def former_labels(contents: Dataset, time: Variable) -> list[str]:
    time.require_axis_size()
    values: Floats = Scaling(time).read_axis().astype(np.float64)
    for bounds in contents.referred(time, "bounds")[:1]:
        if bounds.size == 2 * values.size:
            ends = Scaling(bounds).read().reshape(-1, 2)
            values = np.where(values == ends.max(axis=1), ends.mean(axis=1), values)
    known = np.isfinite(values)
    try:
        with warnings.catch_warnings(action="ignore"):
            dates = iter(_dates(time, values[known]))
    except (ValueError, KeyError, OverflowError, TypeError):
        return numbered(["undated"] * len(values))
    return numbered([next(dates).isoformat(timespec="seconds") if k else "undated" for k in known])


def _dates(time: Variable, values: Floats) -> list[Any]:
    kind = time.attributes.text("calendar").lower() or "standard"
    kind = "standard" if kind in ("none", "utc", "tai") else kind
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


def _months_after(first: Any, months: float) -> Any:
    year, month = divmod(first.year * 12 + first.month - 1 + int(months // 1), 12)
    start = first.replace(year=year, month=month + 1, day=1)
    day = min(first.day, start.daysinmonth) - 1
    return start + timedelta(days=day + months % 1 * start.daysinmonth)
