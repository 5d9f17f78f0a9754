"""The calls into ecCodes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from refgrid.core.arrays import Floats
from refgrid.core.errors import InputError
from refgrid.read.grib.framing import DAMAGED, Frame

INSTALL = "pip install '.[grib]'"
# Not every build of ecCodes is safe for threads.
_LOCK = threading.RLock()
_MISSING = -3.3e38  # ecCodes' own mark, 9999, is a possible value


@cache
def eccodes() -> Any:
    """The module, or None if it or its native library is not installed."""
    # Its wheels carry another PROJ, whose symbols may shadow those of libraries loaded later.
    import pyproj  # noqa: F401
    import rasterio  # noqa: F401

    try:
        import eccodes
    except (ImportError, RuntimeError, OSError):
        return None
    return eccodes


class Keys:
    """The keys of one open message."""

    def __init__(self, handle: Any) -> None:
        self._handle, self._codes = handle, eccodes()

    def has(self, key: str) -> bool:
        codes, handle = self._codes, self._handle
        return bool(codes.codes_is_defined(handle, key)) and not codes.codes_is_missing(handle, key)

    def text(self, key: str) -> str:
        """Empty if the message lacks the key."""
        if not self._codes.codes_is_defined(self._handle, key):
            return ""
        return str(self._codes.codes_get_string(self._handle, key))

    def whole(self, key: str, default: int | None = None) -> int:
        if default is not None and not self.has(key):
            return default
        return int(self._codes.codes_get_long(self._handle, key))

    def number(self, key: str) -> float:
        return float(self._codes.codes_get_double(self._handle, key))

    def array(self, key: str) -> Floats:
        return np.asarray(self._codes.codes_get_double_array(self._handle, key))

    def set(self, key: str, value: str | float) -> None:
        self._codes.codes_set(self._handle, key, value)

    def values(self) -> Floats:
        """In the order of storage, with NaN where the bitmap or the packing marks a gap."""
        self.set("missingValue", _MISSING)
        values = self.array("values")
        values[(values <= _MISSING * 0.999) | np.isinf(values)] = np.nan
        return values


@contextmanager
def opened(frame: Frame) -> Iterator[Keys]:
    codes, message = eccodes(), frame.read()
    with _LOCK:
        try:
            handle = codes.codes_new_from_message(message)
            try:
                yield Keys(handle)
            finally:
                codes.codes_release(handle)
        except codes.CodesInternalError as error:
            raise InputError(
                f"ecCodes cannot read its message at byte {frame.spans[0][0]} ({error}). {DAMAGED}"
            ) from error
