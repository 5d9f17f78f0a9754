"""A product's bands, masks and indices, window by window. A file opens at its first use."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.errors import InputError
from refgrid.core.logs import get_logger
from refgrid.model.options import ReadOptions
from refgrid.model.scene import Band
from refgrid.read.bandmath.companions import AlignedField
from refgrid.read.bandmath.evaluate import Evaluation
from refgrid.read.bandmath.parser import Node, parse
from refgrid.read.decoding import is_nodata, to_physical
from refgrid.read.files.locations import Location
from refgrid.read.open import open_file
from refgrid.read.pixel_loops import every_number, look_up, normalised_difference, only
from refgrid.read.products.description import ProductBand
from refgrid.read.products.indices import INDICES
from refgrid.read.sampling import spread_windows
from refgrid.read.source import BandInfo, Field, FileImage, FileSource

log = get_logger(__name__)

# By unit, values that a band's stored numbers are far from, unless its scale is coarse.
_PHYSICAL = {"1": (-10, 10), "K": (100, 500)}
_COARSEST_SCALE = 0.01


class BandFile:
    """The file of one band."""

    def __init__(self, band: ProductBand, options: ReadOptions) -> None:
        assert band.file is not None
        self.band, self.location = band, Location.of(band.file)
        nodata = None if band.quality else options.nodata
        self._options = ReadOptions(confined=options.confined, nodata=nodata, product="none")
        self._lock = threading.Lock()
        self._source: FileSource | None = None

    @property
    def source(self) -> FileSource:
        with self._lock, self.named_in_errors():
            if self._source is None:
                self._source = open_file(self.location, self._options)
                self._source.choose([self.band.band_in_file])
            return self._source

    @property
    def image(self) -> FileImage:
        return self.source.images[0]

    @cached_property
    def field(self) -> Field:
        return self.image.field(self.band.band_in_file)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"its file {self.location.name}: {error}") from error

    def close(self) -> None:
        if self._source is not None:
            self._source.close()


def with_options(band: ProductBand, options: ReadOptions) -> ProductBand:
    """The band as --scale, --offset and --nodata have it. Flags and classes are never scaled."""
    if options.nodata is not None:
        band = replace(band, fill=(options.nodata,))
    if band.quality or (options.scale is None and options.offset is None):
        return band
    scale = band.scale if options.scale is None else options.scale
    offset = band.offset if options.offset is None else options.offset
    is_unchanged = (scale, offset, None) == (band.scale, band.offset, band.calibration)
    return replace(
        band, scale=scale, offset=offset, units=band.units if is_unchanged else None,
        calibration=None, refusal=None, warning=None,
    )  # fmt: skip


class DecodedField(Field):
    """A band's physical values on its own pixels."""

    def __init__(self, band: ProductBand, file: BandFile, product_name: str) -> None:
        self._band, self._file = band, file
        self._warnings = [f"{product_name} {band.warning}"] if band.warning else []
        self.is_bit_field = band.quality == "bits"
        self._table: Floats | None = None
        self._scaled_already: bool | None = None
        self._lock = threading.Lock()
        reading = {"scale": band.scale, "offset": band.offset}
        nodata = band.fill[0] if band.fill else None
        self.band = Band(
            key=band.name,
            name=next(iter(band.common_names), band.name),
            units=band.units,
            categorical=band.quality in ("classes", "bits") or bool(band.class_names),
            class_names=band.class_names,
            colours=band.colours,
            reading=reading | {"nodata": nodata if np.isfinite(nodata or 0) else str(nodata)},
        )

    def read(self, window: Window) -> Floats:
        stored, missing = self.stored(window)
        table = self.table(stored.dtype)
        if table is None:
            return self._decode(stored, missing, window)
        return look_up(table, stored, missing)

    def table(self, dtype: np.dtype[Any]) -> Floats | None:
        """The value of `every_number`, if they are few and mean the same in every pixel."""
        if self._table is None and not self._band.calibration:
            numbers = every_number(dtype)
            if numbers is not None:
                none = np.zeros(numbers.shape, bool)
                self._table = self._decode(numbers, none, Window(0, 0, len(numbers), 1))
        return self._table

    def _decode(self, stored: NDArray[Any], missing: Bools, window: Window) -> Floats:
        band, image = self._band, self._file.image
        own = self._file.field.band.reading
        # `Field.stored` lets 0 through, since it is a value among flags.
        if 0 in band.fill or (own.get("nodata") == 0 and not self.is_bit_field):
            missing = missing | (stored == 0)
        scale = own.get("scale", 1) if band.scale is None else band.scale
        offset = own.get("offset", 0) if band.offset is None else band.offset
        if stored.dtype.kind == "f" and self._is_scaled_already(stored[~missing]):
            return only(to_physical(stored, 1, 0), ~missing)
        values = to_physical(stored, scale, offset)
        if band.calibration:
            values = band.calibration(values, window, (image.width, image.height))
        return only(values, ~missing)

    def _is_scaled_already(self, valid: NDArray[Any]) -> bool:
        """Whether a script has put physical values in place of the producer's whole numbers.

        It is decided once, by the first pixels that are read and a sample of the others.
        """
        band, image = self._band, self._file.image
        if not (band.units in _PHYSICAL and 0 < (band.scale or 1) < _COARSEST_SCALE and len(valid)):
            return False
        with self._lock:
            if self._scaled_already is None:
                sample = map(self.stored, spread_windows(image.width, image.height))
                values = np.concatenate(
                    [valid, *(some[~gaps & (some != 0)] for some, gaps in sample)]
                )
                low, high = _PHYSICAL[band.units]
                fits = low <= values.min() and values.max() <= high
                self._scaled_already = bool(fits and (values % 1).any())
                if self._scaled_already:
                    log.warning(
                        "%s holds physical values, not its product's stored numbers, so it is not "
                        "scaled again.",
                        self._file.location.name,
                    )
            return self._scaled_already

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        field = self._file.field
        with self._file.named_in_errors():
            stored, missing = field.stored(window)
        if self._warnings:
            warnings, self._warnings = self._warnings, []
            for warning in warnings:
                log.warning("%s", warning)
        for fill in filter(None, self._band.fill):
            missing |= is_nodata(stored, fill)
        return stored, missing


class RegriddedField(Field):
    """A field of one file, on the pixels of another."""

    def __init__(self, field: Field, own: BandFile, target: BandFile) -> None:
        self._field, self._own, self._target = field, own, target
        self.band, self.is_bit_field = field.band, field.is_bit_field

    @cached_property
    def _aligned(self) -> Field:
        own, target = self._own.image, self._target.image
        with self._own.named_in_errors():
            return AlignedField(self._field, own, target)

    def read(self, window: Window) -> Floats:
        return self._aligned.read(window)

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        return self._aligned.stored(window)


class _EveryNumber(Field):
    """A band with one pixel for each number that it can hold."""

    def __init__(self, field: Field, numbers: NDArray[Any], values: Floats) -> None:
        self.band, self.is_bit_field = field.band, field.is_bit_field
        self._numbers, self._values = numbers, values

    def read(self, window: Window) -> Floats:
        return self._values

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        return self._numbers, np.zeros(self._numbers.shape, bool)


class MaskField(Field):
    """1 where a test over some fields holds, else 0."""

    def __init__(self, test: Node, fields: Mapping[str, Field]) -> None:
        self._test, self._fields, self.band = test, fields, Band(key="mask")
        self._table: Floats | None = None

    def read(self, window: Window) -> Floats:
        return self.stored(window)[0].astype(np.float64)

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        holds = self._looked_up(window)
        if holds is None:
            holds = Evaluation(self._fields, window).holds(self._test)
        return holds, np.zeros_like(holds)

    def _looked_up(self, window: Window) -> Bools | None:
        """A test of one band of few numbers is worked out once for each number."""
        (name, field), *others = self._fields.items()
        if others or not isinstance(field, DecodedField):
            return None
        stored, missing = field.stored(window)
        if self._table is None:
            numbers, values = every_number(stored.dtype), field.table(stored.dtype)
            if numbers is None or values is None:
                return None
            evaluation = Evaluation({name: _EveryNumber(field, numbers, values)}, window)
            self._table = evaluation.holds(self._test).astype(np.float64)
        return look_up(self._table, stored, missing) > 0


class IndexField(Field):
    """A spectral index. It has no value where a reflectance is negative, or beyond -1 and 1."""

    def __init__(self, name: str, field_of: Callable[[str], Field]) -> None:
        """`field_of` gives the band of a common name."""
        name = name.lower()
        index = INDICES[name]
        self._formula = parse(index.formula)
        self._fields = {term: field_of(term) for term in index.terms}
        bands = {field.band.key: dict(field.band.reading) for field in self._fields.values()}
        self.band = Band(key=name, name=name, units="1", reading={"bands": bands})
        a, b, *_ = self._fields
        self._is_difference = self._formula == parse(f"({a} - {b}) / ({a} + {b})")

    def read(self, window: Window) -> Floats:
        if self._is_difference:
            return normalised_difference(*(field.read(window) for field in self._fields.values()))
        evaluation = Evaluation(self._fields, window)
        values: Floats = evaluation.result(self._formula)
        valid = np.abs(values) <= 1
        for name in self._fields:
            valid &= evaluation.band(name) >= 0
        return only(values, valid)

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        values = self.read(window)
        return values, np.isnan(values)


def index_infos(is_given: Callable[[str], bool], best: str) -> list[BandInfo]:
    """The indices that a product gives, as `inspect` lists them. `best` is the band to suggest."""
    return [
        BandInfo(
            name=name, type="index", units="1", suggested=name == best,
            description=f"{index.description}: {index.formula}",
        )
        for name, index in INDICES.items()
        if is_given(name)
    ]  # fmt: skip


class MaskedField(Field):
    """A field where the product's mask keeps it."""

    def __init__(self, field: Field, mask: str, clear: Callable[[Window], Bools]) -> None:
        self._field, self._clear = field, clear
        self.band = replace(field.band, reading={**field.band.reading, "mask": mask})

    def read(self, window: Window) -> Floats:
        clear = self._clear(window)
        if not clear.any():
            return np.full(clear.shape, np.nan)
        return only(self._field.read(window), clear)

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        stored, missing = self._field.stored(window)
        return stored, missing | ~self._clear(window)
