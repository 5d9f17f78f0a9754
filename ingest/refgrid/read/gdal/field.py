"""Reads one band of a raster, window by window."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.errors import RasterioError

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.errors import InputError
from refgrid.core.logs import get_logger
from refgrid.model.scene import Band
from refgrid.read.decoding import ANY_VALUE, SINGLE_EXTREME, is_nodata, is_outside, to_physical
from refgrid.read.gdal.band import Decoding
from refgrid.read.source import Field

log = get_logger(__name__)

DAMAGED = "The file is truncated or damaged: copy or download it again."

# Lends a GDAL handle that no other thread is using.
Lender = Callable[[], AbstractContextManager[Any]]


class RasterField(Field):
    def __init__(self, lend: Lender, file_name: str, decoding: Decoding, band: Band) -> None:
        self._lend, self._file_name, self._decoding = lend, file_name, decoding
        self.band, self.is_alpha, self._warned = band, decoding.is_alpha, False
        self.tagged_scaling = decoding.tagged_scaling
        unscaled = (decoding.scale, decoding.offset) == (1, 0)
        self.single_precision = unscaled and decoding.dtype == "float32"

    def without_alpha(self) -> "RasterField":
        decoding = replace(self._decoding, alpha=None)
        return type(self)(self._lend, self._file_name, decoding, self.band)

    def read_reduced(self, window: Window, shrink: int) -> Floats:
        # GDAL would squeeze the rows and columns that are left over into the result.
        width, height = (side - side % shrink for side in (window.width, window.height))
        return self.read(window._replace(width=width, height=height), shrink=shrink)

    def read(self, window: Window, out: Floats | None = None, shrink: int = 1) -> Floats:
        decoding = self._decoding
        stored, masks = self._read_stored(window, shrink)
        out = to_physical(stored, decoding.scale, decoding.offset, out)
        if stored.dtype.kind == "f":
            np.copyto(out, np.nan, where=np.isinf(out))
        if decoding.nodata is not None:
            np.copyto(out, np.nan, where=is_nodata(stored, decoding.nodata))
        for mask in masks:
            np.copyto(out, np.nan, where=mask == 0)
        if stored.dtype.kind == "f" and not self._warned:
            self._warn_of_extremes(out)
        return out

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        stored, masks = self._read_stored(window)
        missing = ~np.isfinite(stored)
        if self._decoding.nodata:
            missing |= is_nodata(stored, self._decoding.nodata)
        for mask in masks:
            missing |= mask == 0
        return stored, missing

    def _read_stored(
        self, window: Window, shrink: int = 1
    ) -> tuple[NDArray[Any], list[NDArray[Any]]]:
        """The band's numbers, and its masks, which are 0 where a pixel does not count."""
        decoding = self._decoding
        region = {
            "window": rasterio.windows.Window(*window),
            "out_shape": (window.height // shrink, window.width // shrink),
        }
        with self._lend() as dataset:
            try:
                stored = dataset.read(decoding.index, **region)
                masks = [dataset.read(decoding.alpha, **region)] if decoding.alpha else []
                if decoding.masked:
                    masks.append(dataset.read_masks(decoding.index, **region))
            except RasterioError as error:
                cause = error.__cause__ or error
                raise InputError(f"its pixels cannot be read ({cause}). {DAMAGED}") from error
        if decoding.unsigned:
            stored = stored.view(f"u{stored.itemsize}")
        if decoding.transparent:
            masks.append(~np.isin(stored, decoding.transparent))
        if decoding.valid != ANY_VALUE:
            masks.append(~is_outside(stored, decoding.valid))
        return stored, masks

    def _warn_of_extremes(self, values: Floats) -> None:
        for extreme in (np.fmin.reduce(values, None), np.fmax.reduce(values, None)):
            if math.isclose(abs(extreme), SINGLE_EXTREME, rel_tol=1e-5) and not self._warned:
                self._warned = True
                log.warning(
                    "%s holds %.7g, which usually marks missing pixels but is not its nodata, so "
                    "it counts as a value. If it is fill, add --nodata %.7g --replace.",
                    self._file_name, extreme, extreme,
                )  # fmt: skip


class ComplexRasterField(RasterField):
    """Only an expression can read it."""

    def read_complex(self, window: Window) -> NDArray[np.complex128]:
        decoding = self._decoding
        stored, masks = self._read_stored(window)
        values = stored.astype(np.complex128) * decoding.scale + decoding.offset
        for missing in (~np.isfinite(stored), stored == decoding.nodata, *(m == 0 for m in masks)):
            values[missing] = complex(np.nan, np.nan)
        return values

    def read(self, window: Window, out: Floats | None = None, shrink: int = 1) -> Floats:
        raise self._refusal()

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        raise self._refusal()

    def _refusal(self) -> InputError:
        band = f"b{self._decoding.index}"
        return InputError(
            f"band {self._decoding.index} holds complex numbers. Take their amplitude, power or "
            f"phase: --layer 'NAME=abs({band})', 'NAME=abs({band})**2' or 'NAME=arg({band})'."
        )
