"""Shows GDAL a remote file and its neighbours under a path that holds no secret.

GDAL's own /vsicurl/ takes a short reply for the end of a file, a failing sidecar for an absent
one, and a query for a part of the name. Under a mount it reads through `RemoteFile` instead, and
whatever went wrong there is kept until `checked` raises it.
"""

import itertools
import posixpath
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from refgrid.core.errors import InputError
from refgrid.read.files import libgdal, plugin, sidecars
from refgrid.read.files.archives import Archive, Packed
from refgrid.read.files.remote_file import LocalCopy, RemoteFile
from refgrid.read.files.transfer import MissingFileError

_REMOTE = re.compile(r"/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)(_streaming)?[/?]")
_ADDRESS = re.compile(r"(/vsicurl\w*/\w+://[^/?]*/|/vsi\w+/)([^?]*)(\?.*|)", re.S)
_numbers = itertools.count(1)
_mounts: dict[str, "_Mount"] = {}


def is_remote(path: str) -> bool:
    """Whether it is a file on a server, or one in an archive there."""
    packed = Packed.of(path)
    return is_remote(packed.container) if packed else bool(_REMOTE.match(path))


def mount(path: str, cleanup: ExitStack, alone: bool = False) -> str:
    """The path by which to read a remote file until `cleanup` closes.

    Beside a file that is `alone`, no sidecar is looked for.
    """
    packed = Packed.of(path)
    if packed and not _is_read_by_ranges(packed):
        # GDAL calls back under its archive locks, which could deadlock with Python's.
        copy = (_opened if packed.system == "gzip" else _container)(packed.container)
        cleanup.callback(lambda _: None, copy)  # keeps it from being removed
        return packed.within(copy.whole())
    number, new = str(next(_numbers)), _Mount(path, alone)
    try:
        new.file(new.name, required=True)
    except MissingFileError:
        is_folder = not packed and posixpath.splitext(path)[1] in ("", ".zarr") and "?" not in path
        if is_folder and libgdal.read_dir(path):
            return path
        raise
    plugin.install(_find, _note_failure)
    _mounts[number] = new
    cleanup.callback(lambda: _mounts.pop(number).close())
    return f"{plugin.PREFIX}{number}/{new.name}"


def mounted_file(path: str) -> LocalCopy | None:
    """The file at a path under a mount; None for any other path."""
    if not path.startswith(plugin.PREFIX):
        return None
    number, _, name = path.removeprefix(plugin.PREFIX).partition("/")
    return _mounts[number].file(name, required=True)


@contextmanager
def checked(path: str) -> Iterator[None]:
    """Around GDAL's work on a path: raises what failed under its mount, even if GDAL went on."""
    number = path.removeprefix(plugin.PREFIX).partition("/")[0]
    found = _mounts.get(number) if path.startswith(plugin.PREFIX) else None
    try:
        yield
    except InputError as error:
        if found:
            error.args = (str(error).replace(f"{plugin.PREFIX}{number}/", ""),)
        raise
    finally:
        if found and found.failure:
            raise found.failure


def origin(path: str) -> str:
    """The path that was mounted as this one; any other path as it is."""
    number = path.removeprefix(plugin.PREFIX).partition("/")[0]
    return _mounts[number].path if path.startswith(plugin.PREFIX) else path


def archive_names(path: str) -> list[str] | None:
    """The files under a folder of a remote archive; None if GDAL is to list a local copy."""
    packed = Packed.of(path)
    if not (packed and _is_read_by_ranges(packed)):
        return None
    folder = posixpath.join(packed.member, "")
    names = _archive(packed.container, packed.system).names
    return [name.removeprefix(folder) for name in names if name.startswith(folder)]


def forget_archives() -> None:
    """They may have changed on their servers."""
    _archive.cache_clear()
    _container.cache_clear()


class _Mount:
    def __init__(self, path: str, alone: bool) -> None:
        self._packed, self._alone = Packed.of(path), alone
        self._before, self._query = path, ""
        if self._packed:
            self.name = self._packed.member
        elif address := _ADDRESS.fullmatch(path):
            self._before, self.name, self._query = address.groups()
            if not self._before.startswith("/vsicurl"):
                self.name, self._query = self.name + self._query, ""
        else:
            self.name = ""
        self.path, self.name = path, self.name or "file"
        self._files: dict[str, LocalCopy | str] = {}  # or why there is none
        self._lock = threading.Lock()
        self.failure: BaseException | None = None

    def file(self, name: str, required: bool = False) -> LocalCopy | None:
        name = name if name == self.name else posixpath.normpath(name)
        with self._lock:
            if name not in self._files:
                try:
                    self._files[name] = self._open(name)
                except MissingFileError as error:
                    self._files[name] = str(error)
                except InputError as error:
                    if name == self.name:
                        raise
                    other = posixpath.basename(name)
                    raise InputError(f"{other} may belong to it, but {error}") from None
        found = self._files[name]
        if isinstance(found, LocalCopy):
            return found
        if required:
            raise MissingFileError(found)
        return None

    def close(self) -> None:
        for file in self._files.values():
            if isinstance(file, LocalCopy):
                file.close()

    def _open(self, name: str) -> LocalCopy:
        if self._packed:
            return _opened(self._packed._replace(member=name).within(self._packed.container))
        if name == self.name:
            return _opened(self.path)
        if self._alone or not sidecars.is_worth_a_request(name, self.name):
            raise MissingFileError("there is no such file. Check the path.")
        return _opened(self._before + name + self._query)


def _is_read_by_ranges(packed: Packed) -> bool:
    if packed.system == "gzip" or Packed.of(packed.container):
        return False
    return packed.system == "zip" or _container(packed.container).read(0, 2) != b"\x1f\x8b"


def _opened(path: str) -> LocalCopy:
    if not (packed := Packed.of(path)):
        return RemoteFile(path, posixpath.basename(path.partition("?")[0]))
    if packed.system == "gzip":
        raise InputError("it is packed twice over. Download it, and unpack it once.")
    archive = _archive(packed.container, packed.system)
    if packed.member not in archive.names:
        raise MissingFileError("there is no such file in its archive. Check the path.")
    return LocalCopy(posixpath.basename(packed.member), archive.chunks(packed.member))


@lru_cache(maxsize=8)
def _container(path: str) -> LocalCopy:
    return _opened(path)


@lru_cache(maxsize=8)
def _archive(path: str, system: str) -> Archive:
    return Archive(_container(path).stream(), system)


def _find(path: str) -> LocalCopy | None:
    number, _, name = path.partition("/")
    found = _mounts.get(number)
    return found.file(name) if found and not found.failure else None


def _note_failure(path: str, error: BaseException) -> None:
    if found := _mounts.get(path.partition("/")[0]):
        found.failure = found.failure or error
