"""A netCDF or HDF5 file as a source of images, one for each step of its time axis."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.errors import InputError
from refgrid.model.options import ReadOptions
from refgrid.read.acquisition_time import time_in_metadata
from refgrid.read.cf.coordinates import Layout, find_layout, is_coordinate
from refgrid.read.cf.dataset import Contents, Dimension, Variable
from refgrid.read.cf.dimensions import Plane
from refgrid.read.cf.pixel_clock import Step, TimeAxis, as_times, is_time, pixel_clock, time_axis
from refgrid.read.cf.scaling import Packing
from refgrid.read.cf.selection import labels, selected_index, selected_steps, split_selection
from refgrid.read.files.digest import content_digest
from refgrid.read.source import Band, Field, FileImage, FileSource, Offer


class NetcdfSource(FileSource):
    """`path` is the file at `location`, or a local copy of it."""

    def __init__(
        self, location: str, path: Path, options: ReadOptions, lon_lat: tuple[str, str] | None
    ) -> None:
        self.location, self.options, self._lon_lat = location, options, lon_lat
        self.contents = Contents(path)
        self.images, self.cleanup, self.format = [], ExitStack(), self.contents.format

    def has(self, name: str) -> bool:
        return bool(self.contents.named(name) or self.contents.named(split_selection(name)[0]))

    def offers(self) -> list[Offer]:
        main = self._main_variable()
        return [
            Offer(
                name=variable.path,
                type=variable.dtype.name,
                dimensions=" ".join(f"{name}={size}" for name, size in variable.dimensions),
                units=variable.units or None,
                description=variable.attributes.text("long_name", "standard_name", "title"),
                selection=self._first_selection(variable),
                suggested=variable is main,
            )
            for variable in self.data_variables
        ]

    def choose(self, bands: Sequence[str] | None) -> None:
        names = ["1"] if bands is None else bands
        variables = [self.find(name)[0] for name in names]
        self._adjusted = set(variables)
        variables = variables or [self._main_variable()]
        first = max(variables, key=lambda variable: len(variable.dimensions))
        self.layout = self.layout_of(first)
        plane = self.layout.plane
        axes = filter(None, (time_axis(self.contents, v, plane) for v in variables))
        undated = TimeAxis(None, [Step("", None)])
        self.time_axis = max(axes, key=lambda axis: len(axis.steps), default=undated)
        self._require_known_dimensions()

        self._slices: dict[str, _Slice] = {}
        self.chosen = [self.slice(name) for name in names]
        self.fixed = next((part.fixed for part in self.chosen if part.variable is first), {})
        timed = self.layout.is_swath and self.options.time is None
        self.clock = pixel_clock(self.contents, first, plane) if timed else None
        self.repeats = Counter(step.label for step in self.time_axis.steps)
        steps = selected_steps(self.time_axis, self.options.select)
        self.images = [_NetcdfImage(self, index) for index in steps]

    def digest(self) -> str:
        return content_digest([str(self.contents.path)])

    def close(self) -> None:
        self.contents.close()
        self.cleanup.close()

    @cached_property
    def data_variables(self) -> list[Variable]:
        """The variables that hold images, rather than coordinates or their bounds."""
        every = self.contents.variables.values()
        helping = {
            helper
            for variable in every
            for attribute in ("bounds", "coordinates", "climatology")
            for helper in self.contents.referred(variable, attribute)
        }
        arrays = [
            variable
            for variable in every
            if variable.is_numeric
            and variable not in helping
            and not (is_time(variable) or variable.name.endswith(("_bnds", "_bounds")))
            and not (is_coordinate(variable, "lon") or is_coordinate(variable, "lat"))
            and [dimension.name for dimension in variable.dimensions] not in ([], [variable.name])
        ]
        images = [v for v in arrays if sum(dimension.size > 1 for dimension in v.dimensions) > 1]
        return images or [v for v in arrays if len(v.dimensions) > 1] or arrays

    def find(self, name: str) -> tuple[Variable, dict[str, str]]:
        """The variable of this name, and the selection that follows the name in brackets."""
        bare, select = (name, {}) if self.contents.named(name) else split_selection(name)
        found = self.contents.named(bare)
        # "1" is the default band, which stands for a file's only variable.
        if not found and name in ("1", "b1") and len(self.data_variables) == 1:
            found = self.data_variables
        if len(found) > 1:
            listed = ", ".join(variable.path for variable in found)
            raise InputError(f"{bare!r} is in several of its groups. Choose from: {listed}.")
        if not found:
            self._main_variable()
            fault = "it holds several variables" if name == "1" else f"it has no variable {bare!r}"
            listed = ", ".join(variable.path for variable in self.data_variables)
            raise InputError(f"{fault}. Choose with --layer NAME=VARIABLE from: {listed}.")
        if not found[0].is_numeric:
            raise InputError(f"{found[0].path} does not hold numbers. Choose another variable.")
        return found[0], select

    def layout_of(self, variable: Variable) -> Layout:
        if self._lon_lat is None:
            return find_layout(self.contents, variable, None)
        (lon, _), (lat, _) = map(self.find, self._lon_lat)
        return find_layout(self.contents, variable, (lon, lat))

    def slice(self, name: str) -> "_Slice":
        if name not in self._slices:
            variable, select = self.find(name)
            options = self.options if variable in self._adjusted else None
            self._slices[name] = _Slice(self, variable, select, Packing(variable, options))
        return self._slices[name]

    def _main_variable(self) -> Variable:
        """A guess at the variable that the file was made for."""
        if not self.data_variables:
            raise InputError("it holds no array of numbers. Check that it is the right file.")
        counts = Counter(variable.dimensions for variable in self.data_variables)
        title = set(re.findall(r"[a-z0-9]+", self.contents.attributes.text("title").lower()))

        def rank(variable: Variable) -> tuple[object, ...]:
            return (
                "flag_masks" not in variable.attributes and bool(variable.units),
                "ancillary_variables" in variable.attributes,
                counts[variable.dimensions],
                bool(variable.standard_name),
                bool(title & set(variable.name.lower().split("_"))),
            )

        return max(self.data_variables, key=rank)

    def _first_selection(self, variable: Variable) -> dict[str, str]:
        if sum(dimension.size > 1 for dimension in variable.dimensions) < 3:
            return {}
        plane = self.layout_of(variable).plane
        time = time_axis(self.contents, variable, plane)
        return {
            dimension.name: labels(self.contents, variable, dimension)[0]
            for dimension in plane.others(variable).values()
            if dimension.size > 1 and dimension != (time and time.dimension)
        }

    def _require_known_dimensions(self) -> None:
        variables = self.contents.variables.values()
        known = {dimension.name for variable in variables for dimension in variable.dimensions}
        for name in self.options.select.keys() - known - {"time"}:
            raise InputError(
                f"it has no dimension {name!r}. Give --select one of: {', '.join(sorted(known))}."
            )


class _Slice:
    """A variable with every dimension fixed but its rows, its columns and the time axis."""

    def __init__(
        self, source: NetcdfSource, variable: Variable, own: dict[str, str], packing: Packing
    ) -> None:
        self.variable, self.packing = variable, packing
        plane, contents = source.layout.plane, source.contents
        others = [d for d in plane.others(variable).values() if d != source.time_axis.dimension]
        if not plane.spans(variable) and any(dimension.size > 1 for dimension in others):
            raise InputError(
                f"{variable.path} does not lie on the same pixels as the other variables. Ingest "
                "it in a call of its own, or read it as a mask through --with NAME=FILE."
            )
        for name in own.keys() - {dimension.name for dimension in others}:
            raise InputError(f"{variable.path} has no dimension {name!r} to select. Leave it out.")
        select = {**source.options.select, **own}
        self.fixed = {d: selected_index(contents, variable, d, select) for d in others}
        selection = ",".join(
            f"{dimension.name}={labels(contents, variable, dimension)[index]}"
            for dimension, index in self.fixed.items()
            if dimension.size > 1
        )
        self.band = Band(
            key=f"{variable.path}[{selection}]" if selection else variable.path,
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


def _index(
    plane: Plane, variable: Variable, window: Window, fixed: dict[Dimension, int]
) -> list[int | slice]:
    spans = dict(zip(plane.axes_in(variable), window.slices, strict=True))
    return [spans.get(axis, fixed.get(d, 0)) for axis, d in enumerate(variable.dimensions)]


def _spread(plane: Plane, variable: Variable, values: NDArray[Any], window: Window) -> NDArray[Any]:
    return np.broadcast_to(plane.arrange(variable, values), (window.height, window.width))


class _NetcdfField(Field):
    def __init__(self, part: _Slice, plane: Plane, step: dict[Dimension, int]) -> None:
        self._part, self._plane, self._fixed = part, plane, part.fixed | step
        self.band, self.single_precision = part.band, part.packing.single_precision
        self.is_bit_field = part.packing.is_bit_field

    def read(self, window: Window) -> Floats:
        variable = self._part.variable
        values = self._part.packing.read(_index(self._plane, variable, window, self._fixed))
        return _spread(self._plane, variable, values, window)

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        variable = self._part.variable
        both = self._part.packing.read_stored(_index(self._plane, variable, window, self._fixed))
        stored, missing = (_spread(self._plane, variable, values, window) for values in both)
        return stored, missing


class _NetcdfImage(FileImage):
    def __init__(self, source: NetcdfSource, index: int) -> None:
        axis, self._source, self._plane = source.time_axis, source, source.layout.plane
        self._step = {axis.dimension: index} if axis.dimension else {}
        self._fields = [_NetcdfField(part, self._plane, self._step) for part in source.chosen]
        self.location = source.location
        self.height, self.width = self._plane.shape
        if not self.height * self.width:
            raise InputError("it holds no pixels. Check that it is complete.")
        self.bands = [part.band for part in source.chosen]
        self.georeferencing = source.layout.georeferencing(source.fixed | self._step)
        step = axis.steps[index]
        if len(axis.steps) > 1:
            self.step = (
                step.label if source.repeats[step.label] == 1 else f"{step.label}#{index + 1}"
            )
        self._start = step.time
        if step.time is None and len(axis.steps) == 1:
            self._start = time_in_metadata(source.contents.attributes.values)
        first = self._first_pixel_time() if source.clock else None
        self.has_pixel_times = first is not None
        self.time = first or self._start

    def read(self, window: Window) -> Floats:
        return np.stack([field.read(window) for field in self._fields])

    def field(self, name: str) -> Field:
        return _NetcdfField(self._source.slice(name), self._plane, self._step)

    def pixel_times(self, window: Window) -> NDArray[np.datetime64]:
        if self._source.clock is None:
            return super().pixel_times(window)
        fixed = self._source.fixed | self._step

        def read(variable: Variable) -> Floats:
            values = Packing(variable).read(_index(self._plane, variable, window, fixed))
            return self._plane.arrange(variable, values)

        times = as_times(self._source.clock(read, self._start))
        return np.broadcast_to(times, (window.height, window.width))

    def _first_pixel_time(self) -> datetime | None:
        for window in Window(0, 0, self.width, self.height).split(self.width, 64):
            times = self.pixel_times(window)
            if not np.isnat(times).all():
                first: datetime = times[~np.isnat(times)].min().item()
                return first.replace(tzinfo=UTC)
        return None
