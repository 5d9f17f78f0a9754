"""Tells whether two spellings name one unit of measure."""

import re
from collections import Counter

_SPELLINGS = {
    "K": "k kelvin degk degreek degreekelvin",
    "degC": "c degc degreec celsius degreecelsius degcelsius centigrade degreecentigrade",
    "degF": "degf degreef fahrenheit degreefahrenheit",
    "degree": "deg degree",
    "%": "percent percentage",
    "1": "none unitless dimensionless fraction",
    "m": "meter metre",
    "mm": "millimeter millimetre",
    "cm": "centimeter centimetre",
    "km": "kilometer kilometre",
    "um": "µm μm micron micrometer micrometre",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "yr": "year",
    "g": "gram",
    "kg": "kilogram",
    "mol": "mole",
    "molec": "molecule",
    "W": "watt",
    "Pa": "pascal",
    "hPa": "hpa mb mbar millibar hectopascal",
    "sr": "steradian",
    "rad": "radian",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_PLAIN = str.maketrans("⁻¹²³·", "-123 ")
_FACTOR = re.compile(r"([/()])|([^\W\d_]+|%)(?:\^|\*\*)?([-+]?\d+)?|(\d+\.?\d*(?:[eE][-+]?\d+)?)")


def same_units(first: str, second: str) -> bool:
    """True for "K" and "kelvin", or "m s-1" and "m/s". Units that need converting differ."""
    return _powers(first) == _powers(second)


def _powers(units: str) -> dict[str, int]:
    text = re.sub(r"\s+per\s+", "/", units.translate(_PLAIN).replace("°", "deg"))
    text = re.sub(r"(?i)\b(deg(?:ree)?)s?[ _]*(?=[ckf])", r"\1", text)
    powers: Counter[str] = Counter()
    signs, dividing = [1], False
    for mark, word, power, number in _FACTOR.findall(text):
        sign = -signs[-1] if dividing else signs[-1]
        dividing = mark == "/"
        if mark == "(":
            signs.append(sign)
        elif mark == ")":
            signs = signs[:-1] or [1]
        elif not mark:
            powers[_symbol(word) if word else f"{float(number):g}"] += sign * int(power or 1)
    return {symbol: power for symbol, power in powers.items() if power and symbol != "1"}


def _symbol(word: str) -> str:
    # Case matters in short symbols only: mW is not MW.
    lowered = word.lower()
    singular = lowered.removesuffix("s") if len(word) > 3 else lowered
    return _SYMBOLS.get(lowered) or _SYMBOLS.get(singular) or (singular if len(word) > 3 else word)
