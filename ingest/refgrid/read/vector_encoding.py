"""Brings the text of a vector file into Unicode, whatever it was saved in."""

import codecs
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio

from refgrid.core.logs import get_logger
from refgrid.read.code_pages import guess_encoding, is_utf8, named_encoding

log = get_logger(__name__)

BYTES = "ISO-8859-1"  # gives each byte as the character of its number, so nothing is lost

_TEXT_FORMATS = re.compile(r"(?i)\.((geo|topo)?json[ls]?|[ct]sv|[gkx]ml|gpx)$")
_PLACES = 1000  # features that tell where a file's names are from


@contextmanager
def in_utf8(path: str, label: str) -> Iterator[str]:
    """The path itself, or for a text format in another encoding, that of a copy in UTF-8."""
    file = Path(path)
    if not (_TEXT_FORMATS.search(path) and file.is_file()) or _is_plain_utf8(file):
        yield path
        return
    data = file.read_bytes()
    with tempfile.TemporaryDirectory(prefix="refgrid-") as folder:
        copy = Path(folder, file.name)
        for sidecar in (file.with_suffix(suffix) for suffix in (".prj", ".csvt", ".xsd", ".gfs")):
            if sidecar.exists():
                Path(folder, sidecar.name).write_bytes(sidecar.read_bytes())
        # This suits any text that starts in ASCII or with a byte order mark.
        encoding: str = json.detect_encoding(data)
        if encoding.startswith("utf-8"):
            data, shapes = data.removeprefix(codecs.BOM_UTF8), gpd.GeoSeries()
            _write_utf8(copy, data.decode("ascii", "ignore"))
            with suppress(RuntimeError, ValueError, AttributeError):  # the reader will say why
                shapes = pyogrio.read_dataframe(copy, columns=[], max_features=_PLACES).geometry
            copy.with_suffix(".gfs").unlink(missing_ok=True)  # GDAL's notes on the text just read
            encoding = _encoding(data, shapes, path, label)
        _write_utf8(copy, data.decode(encoding, "replace"))
        yield str(copy)


def text_of(frame: gpd.GeoDataFrame) -> str:
    """The names of the columns, and their distinct texts. Bad UTF-8 raises UnicodeDecodeError."""
    values = (value for name in _text_columns(frame) for value in frame[name].tolist())
    return "\n".join(dict.fromkeys(v for v in (*frame.columns, *values) if isinstance(v, str)))


def is_western(text: str, raw: gpd.GeoDataFrame) -> bool:
    """Whether `text` is what Latin-1 or Windows-1252 makes of a frame that was read as `BYTES`."""
    latin = text_of(raw)
    return text in (latin, latin.encode(BYTES, "replace").decode("cp1252", "replace"))


def recoded(raw: gpd.GeoDataFrame, path: str, label: str) -> gpd.GeoDataFrame:
    """A frame that was read as `BYTES`, with the letters that were meant."""
    encoding = _encoding(text_of(raw).encode(BYTES, "replace"), raw.geometry, path, label)

    def decode(value: object) -> object:
        is_text = isinstance(value, str)
        return str(value).encode(BYTES, "replace").decode(encoding, "replace") if is_text else value

    columns = {name: raw[name].map(decode) for name in _text_columns(raw)}
    return raw.assign(**columns).rename(columns=decode)


def _encoding(data: bytes, shapes: gpd.GeoSeries, path: str, label: str) -> str:
    if is_utf8(data):
        return "utf-8"
    if named := named_encoding(path, data):
        return named
    lon = lat = np.empty(0)
    if shapes.crs and (shapes.crs.is_geographic or shapes.crs.is_projected):
        lon, lat = shapes.iloc[:_PLACES].to_crs(4326).bounds.to_numpy().T[:2]
    guess = guess_encoding(data, lon, lat)
    log.warning(
        "%s is not in UTF-8, and is read as %s. If letters come out wrong, write the encoding's "
        "name into %s.", label, guess, Path(path).with_suffix(".cpg").name,
    )  # fmt: skip
    return guess


def _text_columns(frame: gpd.GeoDataFrame) -> list[str]:
    return [name for name, kind in frame.dtypes.items() if pd.api.types.is_string_dtype(kind)]


def _is_plain_utf8(file: Path) -> bool:
    """Without a byte order mark, after which GDAL reads only one line of GeoJSON."""
    with file.open(encoding="utf-8") as text:
        try:
            blocks = iter(lambda: text.read(2**20), "")
            return not any("\0" in block or block[0] == "\ufeff" for block in blocks)
        except UnicodeDecodeError:
            return False


def _write_utf8(copy: Path, text: str) -> None:
    text = re.sub(r"""\A(\s*<\?xml[^>]*encoding=["'])[\w-]+""", r"\1UTF-8", text)
    copy.write_text(text, encoding="utf-8", newline="")
