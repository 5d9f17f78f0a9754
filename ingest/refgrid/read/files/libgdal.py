"""Bytes and listings from GDAL's virtual file systems: archives, HTTP and cloud storage.

rasterio does not wrap these calls, so they are made on the GDAL library that it has loaded. Every
location is thus read with the same settings and credentials as its pixels are.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

from refgrid.core.errors import InputError

_CHUNK = 1 << 22
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "VSIFOpenExL": (c_void_p, c_char_p, c_char_p, c_int),
    "VSIFReadL": (c_size_t, c_void_p, c_size_t, c_size_t, c_void_p),
    "VSIFSeekL": (c_int, c_void_p, c_uint64, c_int),
    "VSIFTellL": (c_uint64, c_void_p),
    "VSIFCloseL": (c_int, c_void_p),
    "VSIReadDir": (POINTER(c_char_p), c_char_p),
    "VSIReadDirRecursive": (POINTER(c_char_p), c_char_p),
    "CSLDestroy": (None, POINTER(c_char_p)),
    "VSIErrorReset": (None,),
    "VSIGetLastErrorMsg": (c_char_p,),
    "VSICurlPartialClearCache": (None, c_char_p),
    "CPLPushErrorHandler": (None, c_void_p),
    "CPLPopErrorHandler": (None,),
    "CPLErrorReset": (None,),
    "CPLGetLastErrorType": (c_int,),
    "CPLGetLastErrorMsg": (c_char_p,),
}
_FAILURE = 3  # GDAL's CE_Failure

# GDAL would leave a note of its size beside each .gz file that it reads.
os.environ.setdefault("CPL_VSIL_GZIP_WRITE_PROPERTIES", "NO")


def is_virtual(path: str) -> bool:
    return path.startswith("/vsi")


def chunks(path: str, size: int = _CHUNK) -> Iterator[bytes]:
    """All the bytes of a file, local or virtual."""
    if not is_virtual(path):
        with Path(path).open("rb") as file:
            yield from iter(lambda: file.read(size), b"")
        return
    buffer = ctypes.create_string_buffer(size)
    with _opened(path) as handle:
        while True:
            with _quiet() as gdal:
                count = gdal.VSIFReadL(buffer, 1, size, handle)
                if gdal.CPLGetLastErrorType() >= _FAILURE:
                    raise _broken(gdal.CPLGetLastErrorMsg().decode(errors="replace"))
            if count:
                yield ctypes.string_at(buffer, count)
            if count < size:
                return


def head(path: str, size: int) -> bytes:
    """The first bytes of a file."""
    return next(chunks(path, size), b"")


def length(path: str) -> int:
    """The size of a virtual file in bytes."""
    with _opened(path) as handle, _quiet() as gdal:
        gdal.VSIFSeekL(handle, 0, os.SEEK_END)
        return int(gdal.VSIFTellL(handle))


def can_seek(path: str) -> bool:
    """Whether the last byte can be had by itself; simple web servers send whole files only."""
    size = length(path)
    with _opened(path) as handle, _quiet() as gdal:
        gdal.VSIFSeekL(handle, max(size - 1, 0), os.SEEK_SET)
        return bool(size and gdal.VSIFReadL(ctypes.create_string_buffer(1), 1, 1, handle))


def listing(folder: str, recursive: bool = False) -> list[str]:
    """The names in a folder. A recursive listing of a virtual one ends its folders with /."""
    if not is_virtual(folder):
        return os.listdir(folder)  # noqa: PTH208
    with _quiet() as gdal:
        found = (gdal.VSIReadDirRecursive if recursive else gdal.VSIReadDir)(os.fsencode(folder))
        names: list[str] = []
        while found and found[len(names)]:
            names.append(os.fsdecode(found[len(names)]))
        gdal.CSLDestroy(found)
    return names


def forget(path: str) -> None:
    """Drop what GDAL remembers of a remote file, which may have changed since."""
    _gdal().VSICurlPartialClearCache(os.fsencode(path))


def _broken(cause: str) -> InputError:
    return InputError(
        f"it cannot be read to its end ({cause.strip()}). The file is truncated or damaged, or the "
        "connection broke: copy or download it again."
    )


@contextmanager
def _opened(path: str) -> Iterator[int]:
    with _quiet() as gdal:
        gdal.VSIErrorReset()
        handle = gdal.VSIFOpenExL(os.fsencode(path), b"rb", 1)
        cause = (gdal.VSIGetLastErrorMsg() or gdal.CPLGetLastErrorMsg()).decode(errors="replace")
    if not handle:
        raise InputError(
            f"it cannot be opened ({cause.strip() or 'no such file, or a damaged archive'}). "
            "Check the address, and your access to it."
        )
    try:
        yield handle
    finally:
        with _quiet() as gdal:
            gdal.VSIFCloseL(handle)


@contextmanager
def _quiet() -> Iterator[Any]:
    """GDAL, keeping its errors for us instead of printing them."""
    gdal = _gdal()
    gdal.CPLPushErrorHandler(ctypes.cast(gdal.CPLQuietErrorHandler, c_void_p))
    gdal.CPLErrorReset()
    try:
        yield gdal
    finally:
        gdal.CPLPopErrorHandler()


@cache
def _gdal() -> Any:
    import rasterio._base

    # An extension module finds the symbols of the libraries that it links to.
    gdal = ctypes.CDLL(rasterio._base.__file__)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(gdal, name)
        function.restype, function.argtypes = result, arguments
    return gdal
