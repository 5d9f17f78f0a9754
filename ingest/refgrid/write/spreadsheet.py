"""CSV in which a spreadsheet takes no text for a formula."""

import csv
import io
import re
from collections.abc import Iterable

FORMULA = r"^(\s*[=+\-@]|[\t\r])"


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """The rows, without the end of the last line."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [re.sub(FORMULA, r"'\1", value) if isinstance(value, str) else value for value in row]
        for row in rows
    )
    return text.getvalue().removesuffix("\n")
