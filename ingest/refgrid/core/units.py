"""Units of measure, as UDUNITS, GRIB and people spell them."""

import math
import re
from collections import defaultdict
from functools import lru_cache

_DURATION_TERM = r"\s*(\d+(?:\.\d*)?|\.\d+)\s*([a-z]+)\s*"
# These mean something else, or nothing, outside a duration.
_DURATION_WORDS = {"m": "min", "hs": "h", "ds": "d", "w": "week", "mo": "month", "y": "yr"}
_MEAN_MONTH = 365.25 / 12 * 86400  # seconds
# Symbol: what it is in other units ("" for a base unit), and its names in lower case.
_UNITS = {
    "m": ("", "meter metre gpm"),
    "ft": ("0.3048 m", "foot feet internationalfoot internationalfeet"),
    "ftUS": ("1200 m/(3937)", "ftus footus feetus usft usfoot usfeet"),
    "in": ("0.0254 m", "inch inches"),
    "s": ("", "sec second"),
    "min": ("60 s", "minute"),
    "h": ("3600 s", "hr hour"),
    "d": ("86400 s", "day"),
    "week": ("7 d", "wk week"),
    "commonyear": ("365 d", "commonyear"),
    "month": ("", "mon month"),  # of no fixed length
    "yr": ("12 month", "yr year"),
    "g": ("", "gram"),
    "K": ("", "k kelvin degk"),
    "degC": ("", "c degc celsius centigrade"),
    "degF": ("", "degf fahrenheit"),
    "rad": ("", "radian"),
    "deg": (f"{math.pi / 180!r} rad", "degree arcdeg"),
    "sr": ("", "steradian"),
    "mol": ("", "mole"),
    "molec": ("", "molecule"),
    "N": ("kg m s-2", "newton"),
    "J": ("N m", "joule"),
    "W": ("J/s", "w watt"),
    "Pa": ("N m-2", "pa pascal"),
    "bar": ("1e5 Pa", "bar"),
    "mb": ("hPa", "mb"),
    "%": ("0.01", "percent percentage"),
    "ppm": ("1e-6", "ppm ppmv"),
    "ppb": ("1e-9", "ppb ppbv"),
    "micron": ("um", "micron"),
    "unitless": ("1", "none unitless dimensionless fraction proportion numeric ratio index na"),
}
_NAMES = {name: symbol for symbol, (_, names) in _UNITS.items() for name in names.split()}
_PREFIXES = {
    "n": -9, "nano": -9, "u": -6, "micro": -6, "m": -3, "milli": -3, "c": -2, "centi": -2,
    "d": -1, "deci": -1, "h": 2, "hecto": 2, "k": 3, "kilo": 3, "M": 6, "mega": 6, "G": 9,
}  # fmt: skip
_TAKE_PREFIXES = ("m", "s", "g", "K", "rad", "mol", "N", "J", "W", "Pa", "bar")
_NO_UNIT = ("1", "-", "~", "none", "unitless", "dimensionless", "numeric", "n/a", "na")
# Pure numbers that products name after what they measure.
_QUANTITIES = ("reflectance", "albedo", "emissivity", "ndvi", "evi", "ndwi", "ndsi", "nbr")

_PLAIN = str.maketrans("⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹\u2212·\u00d7µμ[]_", "-+0123456789-  uu() ")
_REWRITES = (
    (r"([⁻⁺]?[⁰¹²³⁴-⁹]+)", r"^\1"),
    (r"°", " deg"),
    (r"(?i)\(0 ?- ?1\)|^0-1$|^n/a$|\bno[ _]units?\b|\b(of water equivalent|true)\b", ""),
    (r"(?i)\bper[ _]cent\b", "%"),
    (r"(?i)(?<![a-z])per(?![a-z])", "/"),
    (r"(?i)deg(?:ree)?s?[ _.]*([ckf])(?:elsius|entigrade|elvin|ahrenheit)?(?![a-z])", r"deg\1"),
    (r"(?i)\bu\.?s\.?[ _-]*(?:survey)?[ _-]*(?=f)", "us"),
    (r"(?i)(?<=t)[ _-]*\(?us\b\)?", "us"),
    (r"(?i)\b(international|common)[ _]", r"\1"),
    (r"\bms(?=\^?-[12]|\*\*-[12])", "m s"),  # nobody counts per millisecond
    (r"(?:\^|\*\*) *[({]([-+]?[\d.]+)[)}]", r"^\1"),
    (r"(?<![^\W\d])x ?(?=10)", " "),
)
_TERM = re.compile(
    r"(?P<mark>[/(])|(?:(?P<end>\))|(?P<word>[^\W\d]+|%)|(?P<number>(?:\d+\.?\d*|\.\d+)"
    r"(?:[eE][-+]?\d+)?))"
    r"(?: *(?:\^|\*\*) *(?P<raised>[-+]?\d+(?:\.\d+)?)|(?P<power> ?-\d+|\+?\d+))?"
)
_TEN = "10"  # a unit's numeric factor is held as a power of this

Powers = dict[str, float]


def same_units(first: str, second: str) -> bool:
    """True for "K" and "kelvin", or "m s-1" and "m/s". Units that need converting differ.

    "NDVI" and "reflectance" each pass for "1", but not for each other.
    """
    (one, one_origin), (other, other_origin) = (
        (_powers(unit), origin.split())
        for unit, _, origin in (text.partition(" since ") for text in (first, second))
    )
    named = [powers.keys() & _QUANTITIES for powers in (one, other)]
    if one_origin != other_origin or (all(named) and named[0] != named[1]):
        return False
    bases = (one.keys() | other.keys()).difference(_QUANTITIES)
    return all(abs(one.get(base, 0) - other.get(base, 0)) < 1e-9 for base in bases)


def units_label(units: str | None) -> str:
    """What to write after a value: nothing for a pure number, whose unit in CF is "1"."""
    return "" if units is None or units.strip().lower() in _NO_UNIT else units


def seconds_in(unit: str) -> float | None:
    """The seconds in a unit of time. None for any other unit, and for months and years."""
    return _size_in("s", unit)


def duration(text: str) -> float | None:
    """The seconds in a text such as "1h30m" or "2 years". A month or year is a mean one."""
    if not re.fullmatch(f"(?:{_DURATION_TERM})+", text := text.lower()):
        return None
    total = 0.0
    for count, word in re.findall(_DURATION_TERM, text):
        unit = _DURATION_WORDS.get(word, word)
        if not (seconds := seconds_in(unit) or (months_in(unit) or 0) * _MEAN_MONTH):
            return None
        total += float(count) * seconds
    return total


def age(text: str) -> float | None:
    """A `duration` to count back from now. "6m" is none: it may be meant as months."""
    seconds = None if re.fullmatch(r"(?i)[\d.\s]+m\s*", text) else duration(text)
    return seconds if seconds is not None and seconds <= 1000 * 12 * _MEAN_MONTH else None


def months_in(unit: str) -> float | None:
    """The months in a unit of months or years, else None."""
    return _size_in("month", unit)


def metres_in(unit: str) -> float | None:
    """The metres in a unit of length, else None."""
    return _size_in("m", unit)


def radians_in(unit: str) -> float | None:
    """The radians in a unit of angle, else None."""
    return _size_in("rad", unit)


def _size_in(base: str, unit: str) -> float | None:
    powers = dict(_powers(unit))
    exponent = powers.pop(_TEN, 0.0)
    if powers != {base: 1} or not abs(exponent) < 300:
        return None
    # The logarithm costs the last digits, and an hour must be 3600 s exactly.
    size = 10.0**exponent
    short = float(f"{size:.9g}")
    return short if math.isclose(short, size, rel_tol=1e-13) else size


@lru_cache(maxsize=512)
def _powers(units: str) -> Powers:
    """The power of each base unit. Unknown words count as base units."""
    for pattern, plain in _REWRITES:
        units = re.sub(pattern, plain, units)
    text = units.translate(_PLAIN)
    groups: list[tuple[Powers, int]] = [(defaultdict(float), 1)]  # open brackets, and their signs
    sign = 1
    for term in _TERM.finditer(text + ")" * text.count("(")):
        if term["mark"] == "/":
            sign = -1
            continue
        if term["mark"]:
            groups.append((defaultdict(float), sign))
        elif not term["end"] or len(groups) > 1:
            power = float(term["raised"] or term["power"] or 1)
            factors: list[Powers]
            if term["end"]:
                inner, sign = groups.pop()
                factors = [dict(inner)]
            elif term["word"]:
                factors = _word(term["word"])
            else:
                number = float(term["number"])
                factors = [{_TEN: math.log10(number)} if 0 < number < math.inf else {term[0]: 1}]
            for factor in factors:
                times = sign * (power if factor is factors[-1] else 1)
                for base, own in factor.items():
                    groups[-1][0][base] += times * own
            if term["number"] and text[term.end() :].lstrip()[:1].isalpha():
                continue  # "mm/3hr" divides by the hours too
        sign = 1
    return {base: power for base, power in groups[0][0].items() if power}


def _word(word: str) -> list[Powers]:
    """One unit, or two that were written without a space: the "Wm" of "Wm-2"."""
    # Case is tried first, since mW is not MW.
    if (unit := _unit(word)) is not None or (unit := _unit(word.lower())) is not None:
        return [unit]
    for cut in range(1, min(len(word), 3)):
        first, second = _unit(word[:cut]), _unit(word[cut:])
        if first and second and len(word) <= 4:
            return [first, second]
    lowered = word.lower()
    return [{lowered.removesuffix("s") if len(word) > 3 else lowered: 1}]


def _unit(word: str) -> Powers | None:
    for prefix, exponent in (("", 0), *_PREFIXES.items()):
        rest = word.removeprefix(prefix)
        name = rest.lower()
        singular = name.removesuffix("s") if len(name) > 2 else name
        symbol = rest if rest in _UNITS else _NAMES.get(name) or _NAMES.get(singular)
        if symbol and word.startswith(prefix) and (not prefix or symbol in _TAKE_PREFIXES):
            powers = dict(_powers(_UNITS[symbol][0])) if _UNITS[symbol][0] else {symbol: 1.0}
            return powers | {_TEN: powers.get(_TEN, 0) + exponent}
    return None
