"""Reads any raster that GDAL opens, window by window, as physical values."""

import logging
import math
import os
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from pyproj import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.errors import InputError
from refgrid.model.options import ReadOptions
from refgrid.read.acquisition_time import time_in_metadata
from refgrid.read.decoding import SINGLE_EXTREME, is_nodata, to_physical
from refgrid.read.files import confine
from refgrid.read.files.digest import content_digest, without_statistics
from refgrid.read.files.libgdal import is_virtual
from refgrid.read.gdal.attribute_table import class_names
from refgrid.read.gdal.world_files import with_sidecars
from refgrid.read.inputs import file_name
from refgrid.read.source import Band, Field, FileImage, FileSource, Georeferencing, Offer

log = logging.getLogger(__name__)

# An image with no geotransform is ordinary here: `georeference` says what it lacks.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
# GDAL's short cut for a whole PNG gives zeros for a truncated one.
os.environ.setdefault("GDAL_PNG_WHOLE_IMAGE_OPTIM", "NO")

# Statistics and overviews come and go beside a file without changing what it shows.
_INCIDENTAL_SIDECARS = (".aux.xml", ".ovr", ".aux", ".rrd", ".stx", ".sta", ".clr", ".enp")
_SELF_CONTAINED_DRIVERS = ("GTiff", "PNG", "JPEG", "JP2OpenJPEG", "GIF", "BMP", "WEBP")
_DEEPEST_VRT = 8
_WINDOW = 512
_COLOURS = ("red", "green", "blue", "alpha")
_DAMAGED = "The file is truncated or damaged: copy or download it again."


@dataclass(frozen=True)
class _Decoding:
    """How one band's stored numbers become physical values."""

    index: int
    dtype: str
    nodata: float | None
    scale: float
    offset: float
    masked: bool  # by a mask band
    alpha: int | None
    transparent: tuple[int, ...]  # entries of a palette


class RasterImage(FileImage, FileSource):
    """A raster file, which is one image. `bands` None takes every band but alpha."""

    def __init__(self, location: str, bands: Sequence[str] | None, options: ReadOptions) -> None:
        self.location, self._options = location, options
        self.images, self.cleanup = [self], ExitStack()
        self._lock = threading.Lock()
        self._idle: list[Any] = []
        if options.confined:
            for sidecar in confine.raster_sidecars(location):
                _open(sidecar, confined=True).close()
        with self._dataset() as dataset:
            if dataset.count == 0:
                raise InputError(
                    "it holds no bands of its own. Name one of its parts instead: "
                    + ", ".join(dataset.subdatasets)
                )
            _require_whole(dataset)
            self.width, self.height = dataset.width, dataset.height
            self.georeferencing = _georeferencing(dataset)
            if not is_virtual(location) and _is_file(location):
                self.georeferencing = with_sidecars(
                    self.georeferencing, Path(location), options.confined
                )
            self.time = time_in_metadata(dataset.tags() | dataset.tags(ns="IMAGERY"))
            self._names = _band_names(dataset)
            self.format, self.strip_bytes = dataset.driver, _strip_bytes(dataset)
        self.choose(bands)

    def has(self, name: str) -> bool:
        return _find(self._names, name) is not None

    def offers(self) -> list[Offer]:
        with self._dataset() as dataset:
            return [
                Offer(name=str(at), type=dtype, units=units or None, description=self._names[at])
                for at, dtype, units in zip(self._names, dataset.dtypes, dataset.units, strict=True)
            ]

    def choose(self, bands: Sequence[str] | None) -> None:
        if bands is None:
            with self._dataset() as dataset:
                bands = [str(index) for index in _data_bands(dataset)]
        self._fields = [self.field(band) for band in bands]
        self.bands = [field.band for field in self._fields]

    def field(self, name: str) -> "_RasterField":
        index = _find(self._names, name)
        if index is None:
            listed = (f"{at} ({own})" if own else str(at) for at, own in self._names.items())
            raise InputError(
                f"it has no band {name!r}. Choose with --layer NAME=BAND from: {', '.join(listed)}."
            )
        with self._dataset() as dataset:
            decoding = _decoding(dataset, index, self._options)
            return _RasterField(self, decoding, _describe(dataset, decoding, self._names[index]))

    def read(self, window: Window) -> Floats:
        values = np.empty((len(self._fields), window.height, window.width))
        for field, band in zip(self._fields, values, strict=True):
            field.read(window, band)
        return values

    def read_stored(
        self, decoding: _Decoding, window: Window
    ) -> tuple[NDArray[Any], list[NDArray[Any]]]:
        """A band's numbers, and its masks, which are 0 where a pixel does not count."""
        region = rasterio.windows.Window(*window)
        with self._dataset() as dataset:
            try:
                stored = dataset.read(decoding.index, window=region)
                masks = [dataset.read(decoding.alpha, window=region)] if decoding.alpha else []
                if decoding.masked:
                    masks.append(dataset.read_masks(decoding.index, window=region))
                if decoding.transparent:
                    masks.append(~np.isin(stored, decoding.transparent))
            except RasterioError as error:
                cause = error.__cause__ or error
                raise InputError(f"its pixels cannot be read ({cause}). {_DAMAGED}") from error
        return stored, masks

    def digest(self) -> str:
        with self._dataset() as dataset:
            if dataset.driver in _SELF_CONTAINED_DRIVERS and _is_file(self.location):
                parts = [self.location]
                described = ""
            else:
                parts, described = _parts(dataset)
        # Tiles can have equal bytes and differ in their world files alone.
        extra = described + repr(self.georeferencing.geotransform)
        if not _is_file(self.location) and not Path(self.location).is_dir():
            # One of GDAL's names for a part of a file.
            extra += reduce(lambda name, part: name.replace(part, ""), parts, self.location)
        return content_digest(parts or filter(_is_file, [self.location]), extra)

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()
        self.cleanup.close()

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        """A GDAL handle that no other thread is using."""
        with self._lock:
            dataset = self._idle.pop() if self._idle else None
        if dataset is None:
            dataset = _open(self.location, self._options.confined)
        try:
            yield dataset
        finally:
            with self._lock:
                self._idle.append(dataset)


class _RasterField(Field):
    def __init__(self, image: RasterImage, decoding: _Decoding, band: Band) -> None:
        self._image, self._decoding, self.band = image, decoding, band
        self._warned = False
        unscaled = (decoding.scale, decoding.offset) == (1, 0)
        self.single_precision = unscaled and decoding.dtype == "float32"

    def read(self, window: Window, out: Floats | None = None) -> Floats:
        decoding = self._decoding
        stored, masks = self._image.read_stored(decoding, window)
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

    def _warn_of_extremes(self, values: Floats) -> None:
        for extreme in (np.fmin.reduce(values, None), np.fmax.reduce(values, None)):
            if math.isclose(abs(extreme), SINGLE_EXTREME, rel_tol=1e-5) and not self._warned:
                self._warned = True
                log.warning(
                    "%s holds %.7g, which usually marks missing pixels but is not its nodata, so "
                    "it counts as a value. If it is fill, add --nodata %.7g --replace.",
                    file_name(self._image.location), extreme, extreme,
                )  # fmt: skip

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        stored, masks = self._image.read_stored(self._decoding, window)
        missing = ~np.isfinite(stored)
        if self._decoding.nodata:
            missing |= is_nodata(stored, self._decoding.nodata)
        for mask in masks:
            missing |= mask == 0
        return stored, missing


def gdal_georeferencing(name: str) -> Georeferencing:
    """What GDAL makes of where a dataset lies; nothing if it cannot open it."""
    try:
        with _open(name, confined=False) as dataset:
            return _georeferencing(dataset)
    except InputError:
        return Georeferencing()


def _parts(dataset: Any, depth: int = 0) -> tuple[list[str], str]:
    """The files that hold a dataset's pixels, and what any VRTs among them say."""
    names = [name for name in dataset.files if not name.lower().endswith(_INCIDENTAL_SIDECARS)]
    if dataset.driver != "VRT":
        return names, ""
    parts, described = [], without_statistics("".join(dataset.tags(ns="xml:VRT").values()))
    for name in names:
        if not name.lower().endswith(".vrt"):
            parts.append(name)
        elif name != dataset.name and depth < _DEEPEST_VRT:
            with _open(name, confined=False) as inner:
                inner_parts, inner_text = _parts(inner, depth + 1)
            parts, described = parts + inner_parts, described + inner_text
    return parts, described


def _is_file(location: str) -> bool:
    return is_virtual(location) or os.path.isfile(location)  # noqa: PTH113


def _open(location: str, confined: bool) -> Any:
    exists = os.path.exists(location)  # noqa: PTH110
    # A whole path cannot be taken for one of GDAL's or rasterio's special names.
    path = str(Path(location).absolute()) if exists else location
    try:
        if not confined:
            return rasterio.open(path)
        with rasterio.Env():
            dataset = rasterio.io.DatasetReader(path, driver=list(confine.CONFINED_DRIVERS))
    except RasterioError as error:
        if not (exists or is_virtual(location) or re.match(r"\w{2,}:", location)):
            raise InputError("there is no such file. Check the path.") from error
        if confined and "not recognized" in str(error):
            raise confine.refusal(
                "it is damaged, or in no self-contained raster format", "Copy it again, convert"
            ) from error
        raise InputError(
            f"GDAL cannot open it ({error}). Check that it is a whole, readable raster file."
        ) from error
    try:
        confine.check_metadata(dataset)
    except InputError:
        dataset.close()
        raise
    return dataset


def _require_whole(dataset: Any) -> None:
    """GDAL takes a short ENVI file for a sparse one, and reads zeros past its end."""
    if dataset.driver == "ENVI" and Path(dataset.name).is_file():
        header = dataset.tags(ns="ENVI")
        size = dataset.width * dataset.height * sum(np.dtype(t).itemsize for t in dataset.dtypes)
        short = Path(dataset.name).stat().st_size < size + int(header.get("header_offset", 0))
        if short and header.get("file_compression", "0") == "0":
            raise InputError(f"it ends before its last pixel. {_DAMAGED}")


def _strip_bytes(dataset: Any) -> int:
    rows, columns = dataset.block_shapes[0]
    if _WINDOW % rows == 0 and _WINDOW % columns == 0:
        return 0
    pixel = sum(np.dtype(dtype.replace("_int16", "64")).itemsize for dtype in dataset.dtypes)
    return int(min(dataset.height, _WINDOW + 2 * rows) * dataset.width * pixel)


def _georeferencing(dataset: Any) -> Georeferencing:
    gcps, gcp_crs = dataset.gcps
    a, b, c, d, e, f = dataset.transform[:6]
    return Georeferencing(
        crs=_crs(dataset.crs),
        geotransform=None if (a, b, c, d, e, f) == (1, 0, 0, 0, 1, 0) else (a, b, c, d, e, f),
        gcps=gcps,
        gcp_crs=_crs(gcp_crs),
        rpcs=dataset.rpcs,
    )


def _crs(crs: Any) -> CRS | None:
    # Through WKT, since rasterio's short form guesses an EPSG code.
    return CRS.from_wkt(crs.to_wkt(version="WKT2_2019")) if crs else None


def _data_bands(dataset: Any) -> list[int]:
    meanings = zip(dataset.indexes, dataset.colorinterp, strict=True)
    return [index for index, meaning in meanings if meaning != ColorInterp.alpha] or [1]


def _band_names(dataset: Any) -> dict[int, str]:
    described = zip(dataset.indexes, dataset.descriptions, dataset.colorinterp, strict=True)
    return {
        index: description or (meaning.name if meaning.name in _COLOURS else "")
        for index, description, meaning in described
    }


def _find(names: dict[int, str], band: str) -> int | None:
    """A band by its number, else by its name, else as b1, b2..."""
    if band.isdecimal() and int(band) in names:
        return int(band)
    named = (index for index, name in names.items() if name and name.lower() == band.lower())
    numbered = (index for index in names if band.lower() == f"b{index}")
    return next(named, None) or next(numbered, None)


def _decoding(dataset: Any, index: int, options: ReadOptions) -> _Decoding:
    if dataset.dtypes[index - 1].startswith("complex"):
        raise InputError(
            f"band {index} holds complex numbers. Convert it to amplitude or phase first."
        )
    flags = dataset.mask_flag_enums[index - 1]
    nodata = dataset.nodatavals[index - 1] if options.nodata is None else options.nodata
    # rasterio drops a 64-bit integer nodata that a double cannot hold; GDAL's mask still has it.
    by_value = flags == [MaskFlags.nodata] and nodata is not None
    # GDAL ignores an alpha band beside a nodata value, or among more than four bands.
    alphas = set(dataset.indexes) - set(_data_bands(dataset))
    return _Decoding(
        index=index,
        dtype=dataset.dtypes[index - 1],
        nodata=nodata,
        scale=dataset.scales[index - 1] if options.scale is None else options.scale,
        offset=dataset.offsets[index - 1] if options.offset is None else options.offset,
        masked=not (MaskFlags.all_valid in flags or MaskFlags.alpha in flags or by_value),
        alpha=max(alphas) if alphas and index not in alphas else None,
        transparent=_transparent(dataset, index),
    )


def _transparent(dataset: Any, index: int) -> tuple[int, ...]:
    """GDAL takes a PNG's transparent colour for nodata only where there is just one."""
    if dataset.driver != "PNG" or dataset.colorinterp[index - 1] != ColorInterp.palette:
        return ()
    return tuple(entry for entry, colour in dataset.colormap(index).items() if colour[3] == 0)


def _describe(dataset: Any, decoding: _Decoding, name: str) -> Band:
    index, nodata = decoding.index, decoding.nodata
    paletted = dataset.colorinterp[index - 1] == ColorInterp.palette
    try:
        colours = dataset.colormap(index) if paletted else {}
    except ValueError:
        colours = {}
    names = class_names(dataset, index) if (decoding.scale, decoding.offset) == (1, 0) else {}
    return Band(
        key=str(index),
        name=name,
        units=dataset.units[index - 1] or None,
        categorical=bool(colours or names),
        class_names=names,
        colours=colours,
        reading={
            "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
            "scale": decoding.scale,
            "offset": decoding.offset,
        },
        zero_may_be_fill=nodata is None and not decoding.masked and decoding.alpha is None,
    )
