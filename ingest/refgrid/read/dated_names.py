"""Dates in the names of files and folders. All are taken as UTC."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from refgrid.model.dating import DateSource, Dating, Precision

_CALENDAR_DATE = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_.]?)(?P<month>0[1-9]|1[0-2])(?P=mark)"
    r"(?P<day>[0-3]\d)"
    r"(?:(?:[Tt_-](?=\d\d[-_:]?\d\d))?(?P<hour>[01]\d|2[0-3])"
    r"(?:[-_:]?(?P<minute>[0-5]\d)(?:[-_:]?(?P<second>[0-5]\d)(?:\d|\d{3}|\d{6})?)?)?)?(?!\d)"
)
_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(_MONTH_NAMES, 1)}
_YEAR, _DAY = r"(?P<year>(?:19|20)\d\d)", r"(?P<day>[0-3]?\d)"
_NAMED_MONTH = f"(?P<month>{'|'.join([*_MONTH_NAMES, 'sept', *MONTH_NUMBERS])})"
# 05Jun2024, 2024-Jun-05, June 5, 2024, 05.06.2024, 2024-6-5, y2024m06d05 and 2024M06. Whether
# 05-06-2024 is in May or in June cannot be told.
_OTHER_SPELLINGS = tuple(
    re.compile(rf"(?<!\d){form}(?!\d)", re.IGNORECASE | re.ASCII)
    for form in (
        rf"(?<![a-z]){_DAY}(?P<mark>[-_. ]?){_NAMED_MONTH}(?P=mark){_YEAR}",
        rf"{_YEAR}(?P<mark>[-_. ]?){_NAMED_MONTH}(?P=mark){_DAY}(?![a-z])",
        rf"(?<![a-z]){_NAMED_MONTH}[-_. ]?{_DAY}(?:[-_. ]|, ){_YEAR}",
        rf"(?<![a-z.])(?P<day>\d\d)\.(?P<month>\d\d)\.{_YEAR}",
        rf"{_YEAR}-(?P<month>\d\d?)-{_DAY}(?![a-z])",
        rf"{_YEAR}m(?P<month>\d\d)(?:d(?P<day>\d\d))?",
    )
)
# Fourteen digits that only look like a calendar date and a time: the start of a GOES scan, and the
# first and last day of an ocean-colour composite.
_GOES_START = re.compile(
    r"_s(?P<year>20\d\d)(?P<day>[0-3]\d\d)"
    r"(?P<hour>[01]\d|2[0-3])(?P<minute>[0-5]\d)(?P<second>[0-5]\d)\d(?!\d)"
)
_DAY_RANGE = re.compile(r"\b[A-Z](?P<year>(?:19|20)\d\d)(?P<day>[0-3]\d\d)(?:19|20)\d\d[0-3]\d\d\b")
# ASTER writes the month first, and then the production's time in the usual order.
_ASTER = re.compile(
    r"AST_?\w{2,5}_00\d(?P<month>\d\d)(?P<day>\d\d)(?P<year>20\d\d)"
    r"(?P<hour>[01]\d|2[0-3])(?P<minute>[0-5]\d)(?P<second>[0-5]\d)(?!\d)"
)
# When the file was created (c202303062300), or its version (v20230608).
_PRODUCTION_STAMP = re.compile(r"(?<=[-_.])[cv](?:19|20)\d\d[01]\d[0-3]\d+")
# With no mark between them, a year up to '12 and a month could as well be a date as yymmdd.
_MONTH = re.compile(
    r"(?<![A-Za-z\d])(?P<year>(?:19|20)(?:\d\d(?=[-_.])|1[3-9]|[2-9]\d))[-_.]?"
    r"(?P<month>0[1-9]|1[0-2])(?![-_.]?\d)"
)
# MODIS (A2012270), GOES (s2019335...), HLS (.2019335T) and old Landsat (LC80130322018031LGN00).
_DAY_OF_YEAR = re.compile(
    r"(?:(?<![A-Za-z0-9])(?:A|doy|s)?|^L[A-Z]\d{7})"
    r"(?P<year>(?:19|20)\d\d)(?P<day>[0-3]\d\d)"
    r"(?:\d{6,7}|T(?P<hour>[01]\d|2[0-3])(?P<minute>[0-5]\d)(?P<second>[0-5]\d))?(?!\d)"
)
# The first that fits counts.
_DATES = (_GOES_START, _DAY_RANGE, _ASTER, _CALENDAR_DATE, _DAY_OF_YEAR, *_OTHER_SPELLINGS, _MONTH)
# Not a version (v2020, R2023), a camera's counter (IMG_2011), a length (2000m), a picture's size
# or a fraction (45.2011). It may follow a version: chirps-v2.0.2011.
_LONE_YEAR = re.compile(
    r"(?<!\d)(?:(?<!\d[x.])|(?<=v\d\.\d\.))"
    r"(?<![^a-z][vr])(?<!img_)(?<!dji_)(?<!dsc_)(?<!dsc)(?<!epsg)(?<!epsg_)"
    r"(?P<year>(?:19|20)\d\d|2100)(?!\d|k?m(?![a-z])|x\d|px|dpi)",
    re.IGNORECASE,
)
# 2024/06/05, 2024/6/5, year=2024/month=06/day=05, 2024/157 and 2024/06.
_NESTED_FOLDERS = re.compile(
    r"/(?:year=)?(?P<year>(?:19|20)\d\d)/"
    r"(?:(?:month=)?(?P<month>\d\d?)(?:/(?:day=)?(?P<day>\d\d?))?|(?P<ordinal>[0-3]\d\d))/$"
)


@lru_cache(4096)
def date_in_path(name: str, folders: Sequence[str], yearly: bool = False) -> Dating | None:
    """The date in a file's name, else in the nearest of its folders that has one.

    Where the name gives only a month, a folder may tell the day.
    """
    named = date_in_name(name, yearly)
    if named and named.precision != "month":
        return named
    in_folder = next(filter(None, _folder_dates(folders, yearly)), None)
    if named and not (in_folder and in_folder.agrees_with(named)):
        return named
    return named if in_folder and named and len(str(in_folder)) <= len(str(named)) else in_folder


def date_in_name(name: str, yearly: bool = False, source: DateSource = "name") -> Dating | None:
    """The first real date, with its time of day; failing that, a month.

    For a `yearly` layer a lone year will do. It also goes before a later date that follows it,
    which is when the product was made: nlcd_2011_land_cover_20210604. A date that is marked as such
    serves only where the name has no other, and no year.
    """
    unstamped = _PRODUCTION_STAMP.sub("", name)
    if unstamped != name and date_in_name(unstamped, yearly=True):
        name = unstamped
    matches = (match for pattern in _DATES for match in pattern.finditer(name))
    dated = ((match.start("year"), _matched(match, source)) for match in matches)
    at, found = next((pair for pair in dated if pair[1]), (len(name), None))
    lone = _LONE_YEAR.search(name) if yearly else None
    if lone and lone.start() < at and not (found and found.time.year <= int(lone["year"])):
        return _matched(lone, source)
    return found


def time_in_name(name: str) -> datetime | None:
    """The first moment of `date_in_name`."""
    found = date_in_name(name)
    return found.time if found else None


def years_in_name(name: str) -> set[int]:
    """Every year that the name could be dated by."""
    found = date_in_name(name)
    lone = {int(match["year"]) for match in _LONE_YEAR.finditer(name)}
    return lone | ({found.time.year} if found else set())


def _folder_dates(folders: Sequence[str], yearly: bool) -> Iterator[Dating | None]:
    for index, folder in enumerate(folders):
        nested = _NESTED_FOLDERS.search("/".join(["", *folders[index : index + 3][::-1], ""]))
        yield _matched(nested, "folder") if nested else date_in_name(folder, yearly, "folder")


def _matched(match: re.Match[str], source: DateSource) -> Dating | None:
    """None if there is no such day."""
    parts = {
        key: int(text) if text.isdecimal() else MONTH_NUMBERS[text[:3].casefold()]
        for key, text in match.groupdict().items()
        if text and key != "mark"
    }
    year, day = parts["year"], parts.get("day", parts.get("ordinal"))
    try:
        if "month" in parts:
            start = datetime(year, parts["month"], 1 if day is None else day, tzinfo=UTC)
        else:
            start = datetime(year, 1, 1, tzinfo=UTC) + timedelta(0 if day is None else day - 1)
    except ValueError:
        return None
    if start.year != year:
        return None
    precision: Precision = "day" if day else "month" if "month" in parts else "year"
    if "hour" not in parts:
        return Dating(start, precision, source)
    clock = {f"{unit}s": parts.get(unit, 0) for unit in ("hour", "minute", "second")}
    return Dating(start + timedelta(**clock), "time", source)
