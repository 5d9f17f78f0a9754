"""Finds a scene's time in an option, in metadata or in a file name. All times are UTC."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta

from refgrid.core.errors import UsageError

# Lower case, best first. The TIFF tag often dates the file rather than the scene, so it is last.
_TIME_TAGS = (
    "acquisitiondatetime", "acquisition_time", "acquisition_date", "date_acquired",
    "sensing_time", "product_start_time", "time_coverage_start", "start_datetime", "start_time",
    "rangebeginningdate", "start_date", "datetime", "time", "date", "tifftag_datetime",
)  # fmt: skip
_CALENDAR_DATE = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
    r"(?:(?:[T_-](?=\d\d[-_:]?\d\d))?(?P<hour>[01]\d|2[0-3])"
    r"(?:[-_:]?(?P<minute>[0-5]\d)(?:[-_:]?(?P<second>[0-5]\d)(?:\d|\d{3}|\d{6})?)?)?)?(?!\d)"
)
# Fourteen digits that only look like a calendar date and a time: the start of a GOES scan, and the
# first and last day of an ocean-colour composite.
_GOES_START = re.compile(
    r"_s(?P<year>20\d\d)(?P<day>[0-3]\d\d)"
    r"(?P<hour>[01]\d|2[0-3])(?P<minute>[0-5]\d)(?P<second>[0-5]\d)\d(?!\d)"
)
_DAY_RANGE = re.compile(r"\b[A-Z](?P<year>(?:19|20)\d\d)(?P<day>[0-3]\d\d)(?:19|20)\d\d[0-3]\d\d\b")
# With no mark between them, a year up to '12 and a month could as well be a date as yymmdd.
_MONTH = re.compile(
    r"(?<![A-Za-z\d])(?P<year>(?:19|20)(?:\d\d(?=[-_.])|1[3-9]|[2-9]\d))[-_.]?"
    r"(?P<month>0[1-9]|1[0-2])(?![-_.]?\d)"
)
# MODIS (A2012270), GOES (s2019335...), HLS (.2019335T) and old Landsat (LC80130322018031LGN00).
_DAY_OF_YEAR = re.compile(
    r"(?:(?<![A-Za-z0-9])(?:A|doy|s)?|^L[A-Z]\d{7})"
    r"(?P<year>(?:19|20)\d\d)(?P<day>[0-3]\d\d)(?:\d{6,7})?(?!\d)"
)


def parse_time(value: str | date | datetime, flag: str = "--time") -> datetime:
    """A UTC time from an ISO 8601 text, a date or a time. A time with no zone is UTC."""
    if isinstance(value, str):
        parsed = _from_text(value)
        if parsed is None:
            raise UsageError(
                f"{flag} {value!r} is not a date. Write it as 2024-05-31 or 2024-05-31T10:30:00."
            )
        return parsed
    if not isinstance(value, datetime):
        value = datetime(value.year, value.month, value.day)
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def time_in_metadata(tags: Mapping[str, object]) -> datetime | None:
    """The time in the best-known tag that holds one."""
    lowered = {key.lower().rpartition("#")[2]: str(value) for key, value in tags.items()}
    times = (_from_text(lowered[key]) for key in _TIME_TAGS if key in lowered)
    return next((time for time in times if time), None)


def time_in_name(name: str) -> datetime | None:
    """The first real date in a file name, with its time of day; failing that, a month's first."""
    patterns = (_GOES_START, _DAY_RANGE, _CALENDAR_DATE, _DAY_OF_YEAR, _MONTH)
    times = (_matched(match) for pattern in patterns for match in pattern.finditer(name))
    return next((time for time in times if time), None)


def _matched(match: re.Match[str]) -> datetime | None:
    parts = {
        key: int(digits) for key, digits in match.groupdict().items() if digits and key != "mark"
    }
    clock = timedelta(
        hours=parts.get("hour", 0), minutes=parts.get("minute", 0), seconds=parts.get("second", 0)
    )
    year, day = parts["year"], parts.get("day", 1)
    if "month" not in parts:
        time = datetime(year, 1, 1, tzinfo=UTC) + timedelta(day - 1) + clock
        return time if time.year == year else None
    try:
        return datetime(year, parts["month"], day, tzinfo=UTC) + clock
    except ValueError:
        return None


def _from_text(text: str) -> datetime | None:
    text = re.sub(r"^(\d{4})[:/](\d\d)[:/](\d\d)", r"\1-\2-\3", text.strip())
    try:
        return parse_time(datetime.fromisoformat(re.sub(r"\s*UTC$", "", text)))
    except (ValueError, OverflowError):
        return None
