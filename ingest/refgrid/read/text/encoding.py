"""Decodes the small text files that people type, or save from a spreadsheet."""

import codecs
import re
import unicodedata
from pathlib import Path, PureWindowsPath

from refgrid.core.errors import InputError

LARGEST_TEXT = 64 << 20  # bytes

# The mark of UTF-32 begins like that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: str | Path) -> str:
    """A file's text with plain line ends. An `InputError` speaks of the file as "it"."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(LARGEST_TEXT + 1)
    except FileNotFoundError:
        raise InputError("there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > LARGEST_TEXT:
        raise InputError(
            f"it is larger than the limit of {LARGEST_TEXT >> 20} MB for a text file. "
            "Check that it is the right file."
        )
    if data.startswith(_SPREADSHEETS):
        raise InputError("it is a workbook or an archive, not text. Save the table as CSV.")
    # DOS ends a file with Ctrl-Z, and files that were joined keep a mark in the middle.
    text = _decode(data).rstrip("\x1a\0").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:
        raise InputError("it is not a text file. Check that it is the right file.")
    return re.sub(r"\r*\n|\r", "\n", text).replace("\u00a0", " ")


def named_file(name: str) -> PureWindowsPath:
    """A file's name as a table has it, to compare with others. macOS stores accents apart."""
    return PureWindowsPath(unicodedata.normalize("NFC", name))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    start = data[:4096]
    for half, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if half.count(0) > len(half) / 2:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Digits and the degree sign are the same in every Windows code page; only labels differ.
        return data.decode("cp1252", errors="replace")
