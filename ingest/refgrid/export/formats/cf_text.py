"""Names and units in the few forms that the CF conventions allow."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

# The letters and signs that Unicode does not take apart into ASCII and an accent.
_IN_ASCII = str.maketrans(
    dict(zip("łŁøØđĐðÐħĦ\u0131\u2013\u2014", "lLoOdDdDhHi--", strict=True))
    | {"ß": "ss", "æ": "ae", "Æ": "Ae", "œ": "oe", "Œ": "Oe", "þ": "th", "Þ": "Th"}
    | {"<": "_lt_", ">": "_gt_", "≤": "_le_", "≥": "_ge_"}
)
# The part of UDUNITS that the Earth sciences use. Case counts in symbols, but not in names.
_SYMBOL = (
    "(?:da|[EPTGMkhdcmuµμnpf])?(?:m|g|s|A|K|mol|cd|rad|sr|Hz|N|Pa|J|W|C|V|F|S|T|Wb|H|lm|lx|Bq|Gy|Sv"
    "|L|l|t|bar|eV|yr)|min|h|hr|d|ft|in|kt|kts|atm|cal|DU|dBZ|PVU|pp[mbt]v?|%|°[CFK]?|℃|℉"
)
_NAME = (
    "(?:giga|mega|kilo|hecto|deci|centi|milli|micro|nano|pico)?(?:met(?:er|re)|gram|sec(?:ond)?"
    "|kelvin|mole|molec(?:ule)?|radian|steradian|newton|pascal|joule|watt|volt|ampere|tesla|lit(?:er|re)"
    "|bar|tonne|ton|micron|minute|hour|day|week|month|year|count|knot|mile|hectare|acre|dobson"
    "|sverdrup|einstein|langley|gal|arcsec|arcmin)s?|hertz|siemens|percent|foot|feet|inch(?:es)?"
    "|celsius|fahrenheit|degrees?(?:_(?:north|east|true|celsius|kelvin|fahrenheit))?"
    "|deg(?:ree)?s?_?[CFK]|degrees?_?[NE]"
)
_NUMBER = r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_POWER = r"(?:(?:\^|\*\*)?[-+]?\d+|[¹²³])?"
_FACTOR = rf"(?:(?:{_SYMBOL}|(?i:{_NAME})){_POWER}|{_NUMBER}(?:(?:\^|\*\*)[-+]?\d+)?)"
_TIMES = r"(?: ?/ ?| per |[ .*·])"
_GROUP = rf"(?:{_FACTOR}|\({_FACTOR}(?:{_TIMES}{_FACTOR})*\){_POWER})"
_UDUNITS = re.compile(rf"{_GROUP}(?:{_TIMES}{_GROUP})*(?: since \d[-\d :.TZ]*)?")
_RESPELLINGS = (
    (r"(?i)^(unitless|dimensionless|none|fraction|ratio|n/?a|-+)$", "1"),
    (r"(?i)^(?:deg(?:ree)?s?\.?|°|º)[ _]?([CFK])(?:elsius|elvin|ahrenheit)?$", r"deg\1"),
    (r"(?i)^deg$", "degree"),
    (r"\bha\b", "hectare"),
    (r"\bmb\b", "mbar"),
    (r"^gpm$", "m"),
    (r"\u2212", "-"),
    (r"\^[({]([-+]?\d+)[)}]", r"\1"),
    (r"\s*([*·])\s*", r"\1"),
    (r"\s+", " "),
)


def cf_units(units: str) -> str | None:
    """The units as UDUNITS spells them, or None if it is not known to have them."""
    if _UDUNITS.fullmatch(units):
        return units
    text = unicodedata.normalize("NFKC", units.replace("º", "°")).strip().strip("[]")
    for pattern, spelling in _RESPELLINGS:
        text = re.sub(pattern, spelling, text)
    return text if _UDUNITS.fullmatch(text) else None


def flag_meanings(classes: Sequence[int], names: Mapping[int, str]) -> str:
    """A distinct ASCII word for each class. One named in another script goes by its number."""
    words = {number: _word(names.get(number, "")) or f"class_{number}" for number in classes}
    uses = Counter(words.values())
    return " ".join(word if uses[word] == 1 else f"{word}_{n}" for n, word in words.items())


def _word(name: str) -> str:
    parts = unicodedata.normalize("NFKD", name).translate(_IN_ASCII)
    text = "".join(part for part in parts if not unicodedata.combining(part))
    if any(letter.isalpha() and not letter.isascii() for letter in text) and not re.search(
        "[A-Za-z]{3}", text
    ):
        return ""
    return re.sub(r"[^A-Za-z0-9.+@-]+", "_", text).strip("_")
