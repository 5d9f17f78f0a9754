"""Makes a local copy of what cannot be read where it is."""

import atexit
import bz2
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from refgrid.core.errors import InputError
from refgrid.read.files import libgdal as virtual

_REMOTE_ARCHIVE = re.compile(r"(?<=/vsi(?:zip|tar)/)/vsicurl/.*?\.(zip|tar|tgz|tar\.gz)(?=/)", re.I)
_WORLD_FILES = {".tif": ".tfw", ".tiff": ".tfw", ".jpg": ".jgw", ".jpeg": ".jgw", ".png": ".pgw"}


def fetch(path: str, copy: Path) -> None:
    """Copy a virtual file, or unpack a .bz2 one."""
    # The streaming twin of /vsicurl/ asks for the whole file once.
    is_url = path.startswith("/vsicurl/")
    parts = virtual.chunks(path.replace("/vsicurl/", "/vsicurl_streaming/") if is_url else path)
    packed = path.lower().endswith(".bz2")
    expected = virtual.length(path) if is_url and not packed else 0
    # Where the length is known, the check below says best what went wrong.
    with copy.open("wb") as file, suppress(*[InputError] * bool(expected)):
        file.writelines(_unpacked(parts) if packed else parts)
    if copy.stat().st_size < expected:
        raise InputError("its download broke off. Try again.")


def with_archive_at_hand(path: str) -> str:
    """The path of an archive's member, through a local copy if its server cannot seek."""
    return _REMOTE_ARCHIVE.sub(lambda match: _archive_at_hand(match[0]), path, count=1)


@cache
def _archive_at_hand(path: str) -> str:
    if virtual.can_seek(path):
        return path
    folder = tempfile.mkdtemp(prefix="refgrid-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    copy = Path(folder) / Path(path).name
    fetch(path, copy)
    return str(copy)


def fetch_sidecars(path: str, copy: Path) -> None:
    """Copy the files that place a raster or mask it, where the server has them."""
    if "?" in path:
        return
    stem = re.sub(r"\.\w+$", "", path)
    own = _WORLD_FILES.get(copy.suffix.lower(), ".hdr")
    beside = {stem + end: copy.with_suffix(end) for end in (own, ".wld", ".prj", ".RPB")}
    beside |= {path + end: copy.with_name(copy.name + end) for end in (".aux.xml", ".msk")}
    for sidecar, local in beside.items():
        with suppress(InputError):
            virtual.length(sidecar)
            fetch(sidecar, local)


def _unpacked(parts: Iterable[bytes]) -> Iterator[bytes]:
    unpacker = bz2.BZ2Decompressor()
    try:
        for part in parts:
            while part or not (unpacker.needs_input or unpacker.eof):
                if unpacker.eof:
                    unpacker = bz2.BZ2Decompressor()
                yield unpacker.decompress(part, 1 << 24)
                part = unpacker.unused_data if unpacker.eof else b""
        if not unpacker.eof:
            raise EOFError("it ends early")
    except (OSError, EOFError) as error:
        raise InputError(f"it cannot be unpacked ({error}). Copy or download it again.") from error
