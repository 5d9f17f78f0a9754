"""Finds the encoding of names that are not in UTF-8.

Statistical detectors need sentences, and a map may hold one accented letter. So each code page is
tried, and judged by its misshapen words; where the features lie settles a tie.
"""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

import numpy as np

from refgrid.core.arrays import Floats

# By how common they are, with the regions (west, south, east, north) where each is the usual one.
_CODE_PAGES: dict[str, list[tuple[float, float, float, float]]] = {
    "cp1252": [],
    "cp1250": [(12, 47, 24.2, 54.9), (13.4, 42.6, 29.8, 48.5)],
    "cp1251": [],
    "cp1253": [(19.3, 34.5, 29.7, 41.8), (32, 34.5, 34.7, 35.8)],
    "cp1254": [(25.6, 35.8, 44.9, 42.2)],
    "cp1257": [(20.9, 53.8, 28.3, 59.7)],
    "cp932": [(129.6, 30, 146, 46)],
    "gbk": [(73, 18, 124, 54)],
    "cp949": [(124, 33, 131, 43)],
    "cp950": [(118, 21.8, 122.1, 26.5), (113.5, 22.1, 114.5, 22.6)],
    "cp1256": [(-17, 12, 63, 37.5)],
    "cp1255": [(34.2, 29.4, 35.9, 33.4)],
    "cp874": [(97.3, 5.6, 105.7, 20.5)],
    "iso8859_2": [],
    "cp850": [],
    "cp852": [],
    "cp866": [],
    "mac_roman": [],
}
_MAX_WORDS = 2000
_WORDS = re.compile(rb"[@-~\x80-\xff]+")
# Signs that do stand beside letters: quotes, dashes, degrees, currencies and units.
_SIGNS = re.compile(
    "[\u2018-\u201e\u2013\u2014\u2026\u00a0\u3000-\u3002\u30fb\uff08\uff09«»°·€ºª]|µ(?=[gm])|(?<=m)[²³]\\b"
)


def is_utf8(data: bytes) -> bool:
    """Also where a few letters are cut in two, as by the fixed widths of a shapefile."""
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(re.findall(r"[^\0-\x7f]", text)) - broken >= 3 * broken


def named_encoding(path: str, data: bytes) -> str | None:
    """The one that the data's XML declaration or a .cpg beside the file names, if it fits."""
    names = re.findall(rb"\A\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    for suffix in (".cpg", ".CPG"):
        with suppress(OSError):
            names.append(Path(path).with_suffix(suffix).read_bytes()[:64])
    for name in names:
        # ESRI writes "1250", "ANSI 1250", "OEM 852" or "88592".
        spelled = re.sub(r"^(ANSI|OEM)? ?(?=\d)", "cp", name.decode("utf-8-sig", "ignore").strip())
        with suppress(LookupError, ValueError):
            encoding = codecs.lookup(re.sub(r"^cp8859\D?", "iso8859_", spelled)).name
            # Those who say Latin-1 mean its superset, as in a browser.
            encoding = "cp1252" if encoding == "iso8859-1" else encoding
            data.decode(encoding)
            return encoding
    return None


def guess_encoding(data: bytes, lon: Floats, lat: Floats) -> str:
    """The likeliest code page of some text about features at these places."""
    found = dict.fromkeys(word for word in _WORDS.findall(data) if not word.isascii())
    sample = b" ".join(list(found)[:_MAX_WORDS])

    def rank(page: str) -> tuple[int, float]:
        boxes = _CODE_PAGES[page]
        within = [(w < lon) & (lon < e) & (s < lat) & (lat < n) for w, s, e, n in boxes]
        is_local = bool(within) and np.any(within, axis=0).sum() > 0.8 * len(lon)
        area = sum((e - w) * (n - s) for w, s, e, n in boxes) if is_local else np.inf
        text = _SIGNS.sub(" ", sample.decode(page, "replace"))
        words = re.findall(r"[A-Za-z\x80-\U0010ffff]+", text)
        # A large table has some odd words in any encoding.
        return sum(map(_is_misshapen, words)) * 20 // max(len(found), 20), area

    return min(_CODE_PAGES, key=rank)


def _is_misshapen(word: str) -> bool:
    """Whether a word has signs inside it, mixed scripts, stray capitals, or little but accents."""
    if word.isascii() or (len(word) == 1 and word in "£¥§©®±×"):
        return False
    if any(unicodedata.category(letter)[0] not in "LM" for letter in word):
        return True
    scripts = {unicodedata.name(letter, "").partition(" ")[0] for letter in word}
    if "HALFWIDTH" in scripts or (len(scripts) > 1 and scripts & {"LATIN", "HANGUL", "MICRO"}):
        return True
    if not word.isupper() and any(c.isupper() and not c.isascii() for c in word[1:]):
        return True
    return "LATIN" in scripts and bool(re.search(r"[^A-Za-z]{4}|^[^A-Za-z]{2,}$", word))
