"""What archives and compressed files hold, within limits on what they unpack to."""

import bz2
import gzip
import os
import re
import struct
import tarfile
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

from refgrid.core.errors import InputError

MAX_MEMBERS = 200_000
# A small file may unpack to the first, and a large one to so many times its own size.
MAX_UNPACKED, MAX_RATIO = 2 << 30, 100

UNREAD_ARCHIVE = re.compile(r"\.(7z|rar|tbz2?|txz|tar\.(bz2?|xz|zst))$", re.I)

_CHUNK = 1 << 22
_PACKED = re.compile(r"/vsi(zip|tar|gzip)/(.*)", re.S)
_ENDINGS = {"zip": r"\.(zip|kmz)(?=/|$)", "tar": r"\.(tar|tgz|tar\.gz)(?=/|$)"}


class Packed(NamedTuple):
    """The parts of a path such as /vsizip/a.zip/b.tif."""

    system: str  # zip, tar or gzip
    container: str
    member: str = ""

    @classmethod
    def of(cls, path: str) -> "Packed | None":
        if not (match := _PACKED.fullmatch(path)):
            return None
        system, rest = match.groups()
        rest = f"/{rest}" if re.match(r"vsi\w+/", rest) else rest
        if system == "gzip":
            return cls(system, rest)
        if rest.startswith("{"):
            depth = 0
            for at, letter in enumerate(rest):
                depth += (letter == "{") - (letter == "}")
                if not depth:
                    return cls(system, rest[1:at], rest[at + 2 :])
        for ending in re.finditer(_ENDINGS[system], rest, re.I):
            if not os.path.isdir(rest[: ending.end()]):  # noqa: PTH112
                return cls(system, rest[: ending.end()], rest[ending.end() + 1 :])
        return None

    def within(self, container: str) -> str:
        """The path of the same member in another copy of the container."""
        if self.system == "gzip":
            return f"/vsigzip/{container}"
        return f"/vsi{self.system}/{{{container}}}/{self.member}".removesuffix("/")


class Archive:
    """The index of a zip or tar file that is whole and within the limits."""

    def __init__(self, file: IO[bytes], system: str) -> None:
        self._lock, size = threading.Lock(), _size(file)
        self._members: dict[str, Any] = {}
        self._tar: tarfile.TarFile | None = None
        self._file = file
        with _damage_explained("a damaged archive"):
            if system == "zip":
                _check_members(_declared_members(file))
                zipped = zipfile.ZipFile(file)
                _check_members(len(zipped.infolist()))
                _check_size(sum(member.file_size for member in zipped.infolist()), size)
                self._members = {m.filename: m for m in zipped.infolist() if not m.is_dir()}
                self._open: Any = zipped.open
            else:
                tar = self._tar = tarfile.open(fileobj=file)  # noqa: SIM115
                for number, member in enumerate(tar, 1):
                    _check_members(number, "at least ")
                    _check_size(member.offset_data + member.size, size, "at least ")
                    if member.isfile():
                        self._members[member.name.removeprefix("./").lstrip("/")] = member
                # tarfile takes a file that is cut within a header for a whole one.
                tar.fileobj.seek(tar.offset)
                if tar.fileobj.read(tarfile.BLOCKSIZE).strip(b"\0"):
                    raise EOFError("it ends within a member's header")
                tar.fileobj.read(_CHUNK)  # on to a compressed file's checksum
                self._open = tar.extractfile
        self.names = self._members.keys()

    def chunks(self, name: str) -> Iterator[bytes]:
        with self._lock, _damage_explained("in a damaged archive"):
            member = self._open(self._members[name])
            yield from iter(lambda: member.read(_CHUNK), b"")

    def suits_gdal(self, name: str) -> bool:
        """GDAL goes by a tar's name for its compression, and misses members with pax names."""
        if self._tar is None:
            return True
        stream: object = self._tar.fileobj
        is_named_gzip = name.lower().endswith((".tgz", ".tar.gz"))
        is_as_named = isinstance(stream, gzip.GzipFile) if is_named_gzip else stream is self._file
        return is_as_named and not any(
            "path" in one.pax_headers or one.name.startswith("/") for one in self._members.values()
        )

    def as_gnu_tar(self) -> Iterator[bytes]:
        """The bytes of a tar with the same files, whose long names GDAL can read."""
        for name, member in self._members.items():
            header = tarfile.TarInfo(name)
            header.size = member.size
            yield header.tobuf(tarfile.GNU_FORMAT, "utf-8")
            yield from self.chunks(name)
            yield bytes(-member.size % tarfile.BLOCKSIZE)
        yield bytes(2 * tarfile.BLOCKSIZE)


def unpacked(file: IO[bytes]) -> Iterator[bytes]:
    """The content of a gzip or bzip2 file, which does not say how much there is."""
    size, total = _size(file), 0
    is_gzip = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    with _damage_explained("damaged"), (gzip.open if is_gzip else bz2.open)(file) as stream:
        while chunk := stream.read(_CHUNK):
            total += len(chunk)
            _check_size(total, size, "at least ")
            yield chunk


def _size(file: IO[bytes]) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def _declared_members(file: IO[bytes]) -> int:
    """From the end record of a ZIP64 file, since reading a huge index takes long."""
    file.seek(max(_size(file) - 1024, 0))
    _, found, record = file.read(1024).rpartition(b"PK\6\6")
    is_record = found and record[52:56] == b"PK\6\7"
    return int(struct.unpack_from("<Q", record, 28)[0]) if is_record else 0


def _check_members(count: int, at_least: str = "") -> None:
    if count > MAX_MEMBERS:
        raise InputError(
            f"it has {at_least}{count:,} members, and the limit is {MAX_MEMBERS:,}. Unpack it "
            "yourself if you trust it."
        )


def _check_size(size: int, packed: int, at_least: str = "") -> None:
    if size > (limit := max(MAX_UNPACKED, MAX_RATIO * packed)):
        raise InputError(
            f"it unpacks to {at_least}{size:,} bytes, and the limit for a file of its size is "
            f"{limit:,} ({MAX_UNPACKED >> 30} GiB, or {MAX_RATIO} times the file). Unpack it "
            "yourself if you trust it."
        )


@contextmanager
def _damage_explained(what: str) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, OSError, RuntimeError,
        ValueError,
    ) as error:  # fmt: skip
        if getattr(error, "errno", None):
            raise
        cause = str(error).partition("\n")[0].rstrip(":")
        raise InputError(f"it is {what} ({cause}). Copy or download it again.") from error
