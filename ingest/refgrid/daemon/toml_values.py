"""Reads typed values out of a TOML table. Every error names the key."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import date
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from refgrid.core.errors import UsageError
from refgrid.core.units import age, duration

_LONGEST = 366 * 86400
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    Sequence: "a list",
    Mapping: 'a table, such as { name = "value" }',
}


class TomlTable:
    """`place` says where it is, for messages. A key may be written with - or with _."""

    def __init__(self, values: Mapping[str, Any], place: str, keys: Collection[str]) -> None:
        self.place = place
        self._values = {key.replace("_", "-"): value for key, value in values.items()}
        for key in values:
            if key.replace("_", "-") not in keys:
                close = difflib.get_close_matches(key.lower(), keys, 1)
                remedy = f"Did you mean {close[0]}?" if close else f"Use: {', '.join(keys)}."
                raise UsageError(f"{place}: there is no setting {key!r} here. {remedy}")
        if len(self._values) < len(values):
            twice = next(key for key in values if "_" in key and key.replace("_", "-") in values)
            raise self.fault(twice, "is given twice, with - and with _. Keep one.")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def fault(self, key: str, words: str) -> UsageError:
        return UsageError(f"{self.place}: {key} {words}")

    def get(self, key: str, kind: Any, default: Any = None) -> Any:
        """The value as `kind`, which is a type annotation."""
        if key not in self._values:
            return default
        try:
            return _convert(self._values[key], kind)
        except ValueError:
            kinds = [get_origin(one) or one for one in _alternatives(kind)]
            wanted = " or ".join(words for one, words in _KINDS.items() if one in kinds)
            raise self.fault(key, f"cannot be {self._values[key]!r}. Give {wanted}.") from None

    def require(self, key: str, kind: Any, example: str) -> Any:
        if not (value := self.get(key, kind)):
            raise self.fault(key, f"is missing. Add it, as in {key} = {example}.")
        return value

    def seconds(self, key: str, default: float, zero: bool = True) -> float:
        """A duration such as "1h30m". A bare number is seconds."""
        text = str(self._values.get(key, default)).lower()
        text += "s" if text[-1:].isdigit() and not re.search("[a-z]", text) else ""
        total = duration(text)
        if total is not None and (zero or total) and total <= _LONGEST:
            return total
        raise self.fault(
            key,
            f"cannot be {self._values[key]!r}. Give a time {'' if zero else 'above 0 and '}"
            'of up to a year, such as "30s", "15m" or "1h30m".',
        )

    def age(self, key: str) -> float | None:
        """How old something may grow, in seconds."""
        if key not in self._values:
            return None
        if (seconds := age(str(self._values[key]))) is None:
            raise self.fault(
                key,
                f'cannot be {self._values[key]!r}. Give an age such as "90d", "6mo" or "2y".',
            )
        return seconds

    def tables(self, key: str, keys: Collection[str]) -> list["TomlTable"]:
        """The tables written as [[key]]."""
        found = self._values.get(key, [])
        found = [found] if isinstance(found, dict) else found
        if not (isinstance(found, list) and all(isinstance(one, dict) for one in found)):
            raise self.fault(key, f"must be a table. Start each with a line [[{key}]].")
        return [
            TomlTable(one, f"{self.place}, [[{key}]] {number}", keys)
            for number, one in enumerate(found, 1)
        ]

    def options(self, kind: Any, flags: Mapping[str, str], **defaults: Any) -> Any:
        """The dataclass `kind`, from the keys that `flags` pairs with its fields."""
        hints = get_type_hints(kind)
        given = {name: self.get(key, hints[name]) for key, name in flags.items() if key in self}
        try:
            return kind(**defaults | given)
        except UsageError as error:
            raise self.reworded(error) from None

    def reworded(self, error: UsageError) -> UsageError:
        """An error about flags as one about keys."""
        return UsageError(f"{self.place}: {re.sub(r'--(?=[a-z])', '', str(error))}")


def _alternatives(kind: Any) -> tuple[Any, ...]:
    return get_args(kind) if isinstance(kind, UnionType) else (kind,)


def _convert(value: Any, kind: Any) -> Any:
    """The value in the first form that `kind` allows; else a ValueError."""
    kinds = _alternatives(kind)
    if type(value) in kinds or (isinstance(value, date) and date in kinds):
        return value
    for one in kinds:
        if get_origin(one) is Mapping:
            with suppress(ValueError):
                return {k: _convert(v, get_args(one)[1]) for k, v in _pairs(value).items()}
        if get_origin(one) is Sequence and isinstance(value, list):
            return [_convert(item, get_args(one)[0]) for item in value]
    if type(value) in (int, float, str):
        if float in kinds:
            return float(value)
        if str in kinds:
            return str(value)
    raise ValueError


def _pairs(value: Any) -> dict[str, Any]:
    """A table, or the KEY=VALUE texts that the flag takes."""
    if isinstance(value, dict):
        return value
    items = value if isinstance(value, list) else [value]
    if not all(isinstance(item, str) and "=" in item for item in items):
        raise ValueError
    return {key.strip(): rest for key, _, rest in (item.partition("=") for item in items)}
