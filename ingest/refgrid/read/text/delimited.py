"""Finds the header, the separator and the decimal mark of a table in text."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from refgrid.core.arrays import Floats
from refgrid.core.errors import InputError
from refgrid.core.numbers import decimal_mark, doubtful_mark, parse_angle, parse_number
from refgrid.read.text.cells import is_comment, is_error_value, is_value, split_cells

Row = tuple[int, list[str]]  # a line's number, and its cells

_SEPARATORS = "\t;,| :"
_HEADER_WITHIN = 100  # lines that are not blank
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|rmse?):?", re.IGNORECASE)
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")


@dataclass(frozen=True)
class Table:
    """Rows of text under named columns. An `InputError` names the line, but not the file."""

    columns: Mapping[str, int]
    rows: Sequence[Row]
    separator: str = " "
    units: Mapping[str, str] = field(default_factory=dict)  # as the header has them in brackets

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def texts(self, name: str) -> list[str]:
        index = self.columns[name]
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def words(self, name: str) -> list[str]:
        """`texts` of a column that decides whether a row counts, so an error value will not do."""
        for (line, _), text in zip(self.rows, self.texts(name), strict=True):
            if is_error_value(text):
                raise InputError(f"line {line}: {name} is {text!r}. Mend or remove that line.")
        return self.texts(name)

    def numbers(self, name: str, *, optional: bool = False, angles: bool = False) -> Floats:
        """A column's values. `optional` reads blanks as NaN; `angles` also takes 53°34'12"N."""
        texts = self.texts(name)
        # Longitudes and latitudes never reach a thousand.
        in_degrees = name in ("lon", "lat", "longitude", "latitude")
        decimal = None if in_degrees else decimal_mark(texts) or self._decimal_mark
        values = np.full(len(texts), np.nan)
        for index, ((line, _), text) in enumerate(zip(self.rows, texts, strict=True)):
            if optional and text.lower() in _MISSING:
                continue
            if decimal is None and doubtful_mark(text) == "," and not in_degrees:
                raise InputError(
                    f"line {line}: the comma in {text!r} may mark decimals or thousands. "
                    "Save the numbers with a decimal point and no thousands mark."
                )
            value = parse_number(text, decimal or doubtful_mark(text) or ".")
            if value is None and angles and (angle := parse_angle(text)):
                value = angle[0]
            if value is None:
                fault = f"is {text[:40]!r}, not a number" if text else "is missing"
                raise InputError(f"line {line}: {name} {fault}. Mend or remove that line.")
            values[index] = value
        return values

    @cached_property
    def _decimal_mark(self) -> str | None:
        texts = [text for name in self.columns for text in self.texts(name)]
        mark = decimal_mark(texts)
        # Spreadsheets part cells by semicolons where the comma is taken for decimals.
        if mark is None and self.separator == ";" and "," in map(doubtful_mark, texts):
            return ","
        return mark


def find_table(
    text: str,
    names: Mapping[str, Sequence[str]],
    is_header: Callable[[set[str]], bool],
) -> Table | None:
    """The table under the first line whose column names satisfy `is_header`.

    `names` gives each column's spellings, the best first, in lower-case letters and digits alone:
    "Pixel X (px)" is `pixelx`. Title lines, blank lines, totals and other columns are skipped.
    """
    for number, line in itertools.islice(_lines(text), _HEADER_WITHIN):
        for separator in _SEPARATORS:
            header = split_cells(_without_units(line.lstrip("#/ "), separator), separator)
            keys = [re.sub(r"[\W_]", "", cell.lower()) for cell in header]
            found = {name: [s for s in spellings if s in keys] for name, spellings in names.items()}
            spelled = {name: spellings[0] for name, spellings in found.items() if spellings}
            if not is_header(set(spelled)):
                continue
            for key in spelled.values():
                if keys.count(key) > 1:
                    raise InputError(f"line {number}: two columns are named {key!r}. Rename one.")
            rows = _rows(text, separator, after=number)
            if separator == "\t":
                keys, rows = _without_padding(keys, rows)
            _require_width(rows, len(keys), separator)
            columns = {name: keys.index(key) for name, key in spelled.items()}
            return Table(columns, rows, separator, _units(line, spelled))
    return None


def bare_rows(text: str, numbers: int) -> tuple[list[Row], str]:
    """The rows and separator of a table with no header, from its first line with so many numbers.

    `Table({"x": 0, "y": 1}, *bare_rows(text, 2))` names the columns.
    """
    for number, line in itertools.islice(_lines(text), _HEADER_WITHIN):
        for separator in "\t; ,|:":
            if is_comment(line, separator):
                continue
            cells = split_cells(line, separator)
            loose_commas = separator == " " and any(cell.endswith(",") for cell in cells)
            if not loose_commas and sum(map(is_value, cells)) >= numbers:
                return _rows(text, separator, after=number - 1), separator
    return [], " "


def _lines(text: str) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def _units(header: str, spelled: Mapping[str, str]) -> dict[str, str]:
    """What stands in brackets after each name: "ft" for "Height (ft)"."""
    units = {}
    for name, key in spelled.items():
        letters = r"[\W_]*".join(key)
        if found := re.search(rf"(?<![^\W_]){letters}[ _]*[(\[] *([^)\]]*)", header, re.IGNORECASE):
            units[name] = found[1].strip().lower()
    return units


def _without_units(header: str, separator: str) -> str:
    return re.sub(r"\([^)]*\)|\[[^]]*\]", "", header) if separator in header else ""


def _rows(text: str, separator: str, after: int) -> list[Row]:
    rows = []
    lines = (
        item for item in _lines(text) if item[0] > after and not is_comment(item[1], separator)
    )
    for number, line in lines:
        # A quoted cell may hold line breaks.
        while re.search(rf'(^|[{re.escape(separator)}])"(?:[^"]|"")*$', line) and (
            line.count('"') % 2 and len(line) < 10_000 and (more := next(lines, None))
        ):
            line += " " + more[1]
        cells = split_cells(line, separator)
        while cells and not cells[-1]:
            cells.pop()
        # Units, a repeated header and a closing remark hold no numbers.
        if any(map(is_value, cells)) and not _SUMMARY.fullmatch(cells[0]):
            rows.append((number, cells))
    return rows


def _without_padding(keys: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Drop the tabs that only line columns up, if every row then has a value for each name."""

    def tight(cells: list[str]) -> list[str]:
        return [cells[0], *filter(None, cells[1:])]

    if all(len(tight(cells)) == len(tight(keys)) for _, cells in rows) and any(
        len(cells) != len(keys) for _, cells in rows
    ):
        return tight(keys), [(line, tight(cells)) for line, cells in rows]
    return keys, rows


def _require_width(rows: Sequence[Row], width: int, separator: str) -> None:
    for line, cells in rows:
        if len(cells) > width and not cells[width].startswith("#"):
            remedy = {
                ",": "If the commas are also decimal marks, part the columns with semicolons.",
                " ": "Put quotes round a value that holds spaces.",
            }.get(separator, "Mend that line.")
            raise InputError(
                f"line {line} has {len(cells)} values under {width} column names. {remedy}"
            )
