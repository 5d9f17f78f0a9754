"""One step of some variables of a CF dataset, as an image."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.errors import InputError
from refgrid.model.scene import Band
from refgrid.read.cf.dataset import MOST_POSITIONS, Dataset, Dimension, Variable, require_size
from refgrid.read.cf.dates import in_utc
from refgrid.read.cf.dimensions import ImageDims
from refgrid.read.cf.former_steps import former_axes, former_labels, numbered
from refgrid.read.cf.pixel_clock import as_times, pixel_clock
from refgrid.read.cf.scaling import Scaling
from refgrid.read.cf.selection import labels, selected_index, single_dates
from refgrid.read.cf.time_axis import time_in_attributes
from refgrid.read.source import Field, FileImage, FormerKey

if TYPE_CHECKING:
    from refgrid.read.cf.reader import CfSource

_MOST_FORMER_STEPS, _LARGEST_RECORD = 100_000, 30_000_000


class Slice:
    """A variable with every dimension fixed but its rows, its columns and the time axis."""

    def __init__(
        self, source: "CfSource", variable: Variable, own: dict[str, str], packing: Scaling
    ) -> None:
        self.variable, self.packing = variable, packing
        plane, contents = source.layout.plane, source.contents
        stepped = [d for d in source.time_axis.dimensions if d.name not in own]
        others = [d for d in plane.others(variable).values() if d not in stepped]
        if not plane.spans(variable) and any(dimension.size > 1 for dimension in others):
            raise InputError(
                f"{variable.path} does not lie on the same pixels as the other variables. Ingest "
                "it in a call of its own, or read it as a mask through --with NAME=FILE."
            )
        for name in own.keys() - {dimension.name for dimension in others}:
            raise InputError(f"{variable.path} has no dimension {name!r} to select. Leave it out.")
        dated = single_dates(contents, variable)  # `selected_steps` has matched these
        select = {k: v for k, v in source.options.select.items() if k not in dated} | own
        self.fixed = {d: selected_index(contents, variable, d, select) for d in others}
        self.band = Band(
            key=_band_key(contents, variable, self.fixed),
            name=variable.name,
            units=packing.units,
            categorical=packing.is_classes,
            class_names=packing.class_names,
            reading={
                "nodata": [fill for fill in packing.fills if fill == fill],
                "scale": packing.scale,
                "offset": packing.offset,
            },
        )


def _band_key(contents: Dataset, variable: Variable, fixed: Mapping[Dimension, int]) -> str:
    selection = ",".join(
        f"{dimension.name}={labels(contents, variable, dimension)[fixed[dimension]]}"
        for dimension in dict.fromkeys(variable.dimensions)
        if dimension in fixed and dimension.size > 1
    )
    return f"{variable.path}[{selection}]" if selection else variable.path


def _index(
    plane: ImageDims, variable: Variable, window: Window, fixed: dict[Dimension, int]
) -> list[int | slice]:
    spans = dict(zip(plane.axes_in(variable), window.slices, strict=True))
    return [spans.get(axis, fixed.get(d, 0)) for axis, d in enumerate(variable.dimensions)]


def _spread(
    plane: ImageDims, variable: Variable, values: NDArray[Any], window: Window
) -> NDArray[Any]:
    return np.broadcast_to(plane.arrange(variable, values), (window.height, window.width))


class _CfField(Field):
    def __init__(self, part: Slice, plane: ImageDims, step: dict[Dimension, int]) -> None:
        self._part, self._plane, self._fixed = part, plane, step | part.fixed
        self.band, self.single_precision = part.band, part.packing.single_precision
        self.is_bit_field = part.packing.is_bit_field

    def read(self, window: Window) -> Floats:
        variable = self._part.variable
        values = self._part.packing.read(_index(self._plane, variable, window, self._fixed))
        return _spread(self._plane, variable, values, window)

    def read_reduced(self, window: Window, shrink: int) -> Floats:
        variable = self._part.variable
        reduced = window._replace(width=window.width // shrink, height=window.height // shrink)
        index = [
            slice(at.start + shrink // 2, at.stop - (at.stop - at.start) % shrink, shrink)
            if isinstance(at, slice)
            else at
            for at in _index(self._plane, variable, window, self._fixed)
        ]
        return _spread(self._plane, variable, self._part.packing.read(index), reduced).copy()

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        variable = self._part.variable
        both = self._part.packing.read_stored(_index(self._plane, variable, window, self._fixed))
        stored, missing = (_spread(self._plane, variable, values, window) for values in both)
        return stored, missing


class Series:
    """What the images of a source's steps share.

    `first` is the variable that lays out the pixels, and `timed` the one that gives the steps.
    `is_pinned` says that its own selection, as in `t[step=6]`, has fixed a dimension of time.
    """

    def __init__(
        self, source: "CfSource", first: Variable, timed: Variable, is_pinned: bool
    ) -> None:
        self.source, self._timed = source, timed
        contents, layout, axis = source.contents, source.layout, source.time_axis
        self.fixed = next((part.fixed for part in source.chosen if part.variable is first), {})
        has_clock = layout.is_swath and source.options.time is None
        self.clock = pixel_clock(contents, first, layout.plane) if has_clock else None
        self.axis, self._stated = axis, None
        if not axis.dimensions:
            self._stated = time_in_attributes(contents, first, layout.is_swath)

        self.steps = numbered(axis.labels)
        time = next(iter(former_axes(contents, timed, axis.dimensions)), None)
        self._former_dimension = time.dimensions[0] if time else None
        self._former_labels = former_labels(contents, time) if time else []
        if axis.dimensions == (self._former_dimension,):
            # A mended label is marked, or it could pass for the former label of another step.
            self.steps = [
                old if is_pinned or old == new else new if "undated" in new else f"{new}Z"
                for old, new in zip(self._former_labels, self.steps, strict=True)
            ]

    def time(self, step: int) -> datetime | None:
        return in_utc(self.axis.dates[step]) or self._stated

    def former_keys(self, band: Band, step: int, parts: Iterable[Slice]) -> list[FormerKey]:
        """`band` is one of `parts`, or an expression over them."""
        index = self.axis.index(step)
        if not index:
            return [FormerKey(band.key, label) for label in self._labels_of_other_axes]
        along = self._former_dimension
        label = self._former_labels[index.pop(along)] if along else ""
        # The other dimensions of time had to be selected, and so were part of the band's key.
        keys = {
            part.band.key: _band_key(self.source.contents, part.variable, index | part.fixed)
            for part in (parts if index else ())
        }
        names = "|".join(map(re.escape, sorted(keys, key=len, reverse=True)))
        pattern = rf"(?<![\w./])(?:{names})(?![\w./(\[])"
        key = re.sub(pattern, lambda found: keys[found[0]], band.key) if keys else band.key
        return [] if (key, label) == (band.key, self.steps[step]) else [FormerKey(key, label)]

    @cached_property
    def _labels_of_other_axes(self) -> list[str]:
        """In one call with a variable of many steps, one without any was stored for each."""
        contents = self.source.contents
        every = {d for variable in self.source.data_variables for d in variable.dimensions}
        best = reversed(former_axes(contents, self._timed, every - set(self._timed.dimensions)))
        axes = {time.dimensions: time for time in best if time.size <= _MOST_FORMER_STEPS}
        return [former_labels(contents, time)[0] for time in axes.values()]


class CfImage(FileImage):
    def __init__(self, series: Series, index: int) -> None:
        source = series.source
        self._series, self._number, self._plane = series, index, source.layout.plane
        self._step, self._parts = series.axis.index(index), list(source.chosen)
        self._fields = [_CfField(part, self._plane, self._step) for part in source.chosen]
        self.location = source.location
        self.height, self.width = self._plane.shape
        if not self.height * self.width:
            raise InputError("it holds no pixels. Check that it is complete.")
        self.bands = [part.band for part in source.chosen]
        self.georeferencing = source.layout.georeferencing(self._step | series.fixed)
        self.step, self._start = series.steps[index], series.time(index)
        first = self._first_pixel_time() if series.clock else None
        self.has_pixel_times = first is not None
        self.time = first or self._start

    def former_keys(self, band: Band) -> Sequence[FormerKey]:
        return self._series.former_keys(band, self._number, self._parts)

    def is_empty(self) -> bool:
        """Asked of all variables, so that a file has the same steps whichever are chosen."""
        for variable in self._series.source.data_variables:
            if self._step.keys() <= set(variable.dimensions):
                rest = [d for d in variable.dimensions if d not in self._step]
                if math.prod(dimension.size for dimension in rest) > _LARGEST_RECORD:
                    return False
                index = [self._step.get(d, slice(None)) for d in variable.dimensions]
                if not np.isnan(Scaling(variable).read(index)).all():
                    return False
        return True

    def read(self, window: Window) -> Floats:
        return np.stack([field.read(window) for field in self._fields])

    def field(self, name: str) -> Field:
        self._parts.append(part := self._series.source.slice(name))
        return _CfField(part, self._plane, self._step)

    def pixel_times(self, window: Window) -> NDArray[np.datetime64]:
        if self._series.clock is None:
            return super().pixel_times(window)
        fixed = self._step | self._series.fixed

        def read(variable: Variable) -> Floats:
            values = Scaling(variable).read(_index(self._plane, variable, window, fixed))
            return self._plane.arrange(variable, values)

        times = as_times(self._series.clock(read, self._start))
        return np.broadcast_to(times, (window.height, window.width))

    def _first_pixel_time(self) -> datetime | None:
        require_size("its swath", self._plane.dimensions, MOST_POSITIONS)
        for window in Window(0, 0, self.width, self.height).split(self.width, 64):
            times = self.pixel_times(window)
            if not np.isnat(times).all():
                first: datetime = times[~np.isnat(times)].min().item()
                return first.replace(tzinfo=UTC)
        return None
