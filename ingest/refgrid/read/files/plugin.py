"""A read-only file system for GDAL whose files are Python objects."""

import ctypes
import itertools
import os
import threading
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from dataclasses import dataclass
from typing import Any

from refgrid.read.files import libgdal
from refgrid.read.files.remote_file import LocalCopy

PREFIX = "/vsirefgrid/"
_PREFIX = PREFIX.encode()  # GDAL keeps the pointer
# Where each function stands in GDAL's VSIFilesystemPluginCallbacksStruct, its C type, and what it
# returns on failure.
_CALLBACKS: dict[str, tuple[int, Any, int]] = {
    "stat": (1, CFUNCTYPE(c_int, c_void_p, c_char_p, c_void_p, c_int), -1),
    "open": (7, CFUNCTYPE(c_void_p, c_void_p, c_char_p, c_char_p), 0),
    "tell": (8, CFUNCTYPE(c_uint64, c_void_p), 0),
    "seek": (9, CFUNCTYPE(c_int, c_void_p, c_uint64, c_int), -1),
    "read": (10, CFUNCTYPE(c_size_t, c_void_p, c_void_p, c_size_t, c_size_t), 0),
    "read_ranges": (
        11,
        CFUNCTYPE(c_int, c_void_p, c_int, POINTER(c_void_p), POINTER(c_uint64), POINTER(c_size_t)),
        -1,
    ),
    "eof": (13, CFUNCTYPE(c_int, c_void_p), 1),
    "close": (17, CFUNCTYPE(c_int, c_void_p), 0),
}
_ERROR_CALLBACKS = 22  # error and clear_err, since GDAL 3.10
_installing = threading.Lock()
_installed: list[Any] = []


@dataclass
class _Handle:
    path: str
    file: LocalCopy
    position: int = 0
    at_end: bool = False
    has_failed: bool = False  # GDAL would go on to the next block, and wait out every retry


class _FileSystem:
    def __init__(self, find: Callable[[str], LocalCopy | None]) -> None:
        self._find, self._numbers = find, itertools.count(1)
        self.handles: dict[int, _Handle] = {}

    def stat(self, _: int, path: bytes, result: int, flags: int) -> int:
        file = self._find(os.fsdecode(path))
        # The local file has the right size, and GDAL knows this platform's struct.
        return int(libgdal.library().VSIStatL(os.fsencode(file.path), result)) if file else -1

    def open(self, _: int, path: bytes, mode: bytes) -> int:
        file = self._find(os.fsdecode(path)) if mode in (b"r", b"rb", b"rt") else None
        if file is None:
            return 0
        number = next(self._numbers)
        self.handles[number] = _Handle(os.fsdecode(path), file)
        return number

    def tell(self, number: int) -> int:
        return self.handles[number].position

    def seek(self, number: int, offset: int, whence: int) -> int:
        handle = self.handles[number]
        handle.position = (offset + (0, handle.position, handle.file.size)[whence]) % 2**64
        handle.at_end = False
        return 0

    def read(self, number: int, buffer: int, size: int, count: int) -> int:
        handle = self.handles[number]
        got = _copy(handle, handle.position, size * count, buffer)
        handle.position, handle.at_end = handle.position + got, got < size * count
        return got // size if size else 0

    def read_ranges(self, number: int, count: int, buffers: Any, starts: Any, sizes: Any) -> int:
        handle = self.handles[number]
        got = (_copy(handle, starts[i], sizes[i], buffers[i]) for i in range(count))
        return 0 if list(got) == sizes[:count] else -1

    def eof(self, number: int) -> int:
        return self.handles[number].at_end

    def close(self, number: int) -> int:
        del self.handles[number]
        return 0


def install(
    find: Callable[[str], LocalCopy | None], failed: Callable[[str, BaseException], None]
) -> None:
    """Serve the files that `find` gives, once for all. No error can pass through GDAL."""
    import rasterio

    system = _FileSystem(find)

    def guarded(name: str, failure: int) -> Callable[..., int]:
        def call(*arguments: Any) -> int:
            try:
                return int(getattr(system, name)(*arguments))
            except BaseException as error:
                handle = system.handles.get(arguments[0])
                if handle:
                    handle.at_end = handle.has_failed = True
                failed(handle.path if handle else os.fsdecode(arguments[1]), error)
                return failure

        return call

    with _installing:
        if _installed:
            return
        gdal = libgdal.library()
        table = gdal.VSIAllocFilesystemPluginCallbacksStruct()
        callbacks = {at: kind(guarded(name, bad)) for name, (at, kind, bad) in _CALLBACKS.items()}
        if tuple(map(int, rasterio.__gdal_version__.split(".")[:2])) >= (3, 10):
            nothing = CFUNCTYPE(c_int, c_void_p)(lambda _: 0)
            callbacks |= {_ERROR_CALLBACKS: nothing, _ERROR_CALLBACKS + 1: nothing}
        for at, callback in callbacks.items():
            ctypes.cast(table, POINTER(c_void_p))[at] = ctypes.cast(callback, c_void_p)
        _installed.extend(callbacks.values())
        # GDAL may close a file while Python shuts down.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(_installed))
        gdal.VSIInstallPluginHandler(_PREFIX, table)


def _copy(handle: _Handle, start: int, count: int, buffer: int) -> int:
    data = b"" if handle.has_failed or start >= handle.file.size else handle.file.read(start, count)
    ctypes.memmove(buffer, data, len(data))
    return len(data)
