"""The C functions of GDAL that rasterio does not wrap, on the library that it has loaded."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from functools import cache
from typing import Any

from refgrid.core.redact import redact, redact_log

_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "VSIFOpenExL": (c_void_p, c_char_p, c_char_p, c_int),
    "VSIFReadL": (c_size_t, c_void_p, c_size_t, c_size_t, c_void_p),
    "VSIFSeekL": (c_int, c_void_p, c_uint64, c_int),
    "VSIFTellL": (c_uint64, c_void_p),
    "VSIFCloseL": (c_int, c_void_p),
    "VSIStatL": (c_int, c_char_p, c_void_p),
    "VSIReadDir": (POINTER(c_char_p), c_char_p),
    "VSIReadDirRecursive": (POINTER(c_char_p), c_char_p),
    "VSIGetFileMetadata": (POINTER(c_char_p), c_char_p, c_char_p, c_void_p),
    "VSIErrorReset": (None,),
    "VSIGetLastErrorNo": (c_int,),
    "VSIGetLastErrorMsg": (c_char_p,),
    "VSICurlPartialClearCache": (None, c_char_p),
    "VSIAllocFilesystemPluginCallbacksStruct": (c_void_p,),
    "VSIInstallPluginHandler": (c_int, c_char_p, c_void_p),
    "CSLAddString": (c_void_p, c_void_p, c_char_p),
    "CSLDestroy": (None, POINTER(c_char_p)),
    "CPLHTTPFetchEx": (c_void_p, c_char_p, POINTER(c_char_p), *[c_void_p] * 4),
    "CPLHTTPDestroyResult": (None, c_void_p),
    "CPLGetConfigOption": (c_char_p, c_char_p, c_char_p),
    "CPLGetThreadLocalConfigOption": (c_char_p, c_char_p, c_char_p),
    "CPLSetThreadLocalConfigOption": (None, c_char_p, c_char_p),
    "CPLPushErrorHandler": (None, c_void_p),
    "CPLPopErrorHandler": (None,),
    "CPLErrorReset": (None,),
    "CPLGetLastErrorType": (c_int,),
    "CPLGetLastErrorMsg": (c_char_p,),
}
_DEFAULTS = {
    # GDAL would leave a note of its size beside each .gz file that it reads.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
    # It would give up at the first 503, and wait for ever on a silent server.
    "GDAL_HTTP_MAX_RETRY": "5",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_TIME": "20",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}

for _name, _value in _DEFAULTS.items():
    os.environ.setdefault(_name, _value)
for _name in ("env", "_env", "_err", "_base", "_io"):
    redact_log(f"rasterio.{_name}")


@cache
def library() -> Any:
    import rasterio._base

    # An extension module finds the symbols of the libraries that it links to.
    gdal = ctypes.CDLL(rasterio._base.__file__)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(gdal, name)
        function.restype, function.argtypes = result, arguments
    return gdal


@contextmanager
def quiet(**settings: str) -> Iterator[Any]:
    """GDAL with these settings in this thread, keeping its errors instead of printing them."""
    gdal = library()
    names = [name.encode() for name in settings]
    before = [gdal.CPLGetThreadLocalConfigOption(name, None) for name in names]
    for name, value in zip(names, settings.values(), strict=True):
        gdal.CPLSetThreadLocalConfigOption(name, value.encode())
    gdal.CPLPushErrorHandler(ctypes.cast(gdal.CPLQuietErrorHandler, c_void_p))
    gdal.CPLErrorReset()
    gdal.VSIErrorReset()
    try:
        yield gdal
    finally:
        gdal.CPLErrorReset()  # or rasterio would take it for its own
        gdal.CPLPopErrorHandler()
        for name, earlier in zip(names, before, strict=True):
            gdal.CPLSetThreadLocalConfigOption(name, earlier)


def setting(name: str) -> str:
    """One of GDAL's configuration options, from wherever the user set it."""
    value = library().CPLGetConfigOption(name.encode(), None)
    return _DEFAULTS.get(name, "") if value is None else os.fsdecode(value)


def last_error() -> str:
    gdal = library()
    message = gdal.VSIGetLastErrorMsg() or gdal.CPLGetLastErrorMsg()
    return redact(message.decode(errors="replace").strip())


def strings(found: Any) -> list[str]:
    """The items of one of GDAL's lists of strings."""
    items: list[str] = []
    while found and found[len(items)]:
        items.append(os.fsdecode(found[len(items)]))
    return items


def read_dir(folder: str, recursive: bool = False) -> list[str]:
    with quiet() as gdal:
        found = (gdal.VSIReadDirRecursive if recursive else gdal.VSIReadDir)(os.fsencode(folder))
        names = strings(found)
        gdal.CSLDestroy(found)
    return names
