"""Reads a granule of MODIS or VIIRS: its variables by any of their names, and its indices."""

import math
import re
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.model.options import ReadOptions
from refgrid.model.scene import Band
from refgrid.read.bandmath.companions import AlignedField
from refgrid.read.cf.reader import CfSource
from refgrid.read.cf.selection import split_selection
from refgrid.read.files.locations import Location
from refgrid.read.hdfeos.coordinates import Plane
from refgrid.read.hdfeos.swaths import ResampledField
from refgrid.read.products.fields import IndexField, index_infos
from refgrid.read.products.indices import INDICES
from refgrid.read.products.modis_dataset import ModisDataset
from refgrid.read.products.modis_granule import nominal_day, product_of
from refgrid.read.products.modis_names import USUAL_LAYERS, answers_to, common_name, plain
from refgrid.read.source import BandInfo, Field, FileImage, FileSource, FormerKey, UnknownBandError


class ModisSource(FileSource):
    """Takes over `contents`. It reads each of the file's grids through a `CfSource` of its own."""

    def __init__(self, location: Location, contents: ModisDataset, options: ReadOptions) -> None:
        self.location, self.contents, self.options = location, contents, options
        self._cf = CfSource(location, contents, options)
        self.format, self.reads_positions = contents.format, self._cf.reads_positions
        self.images, self.cleanup = [], ExitStack()
        self._chosen: list[str] = []
        self._other_grids: dict[str, Sequence[FileImage]] = {}
        # A netCDF copy may hold any part of a granule, under the granule's id.
        if contents.planes or location.name.endswith((".hdf", ".h5")):
            self.product = product_of(contents.attributes.values, location.name)

    def has(self, name: str) -> bool:
        return bool(self._variables_of(name))

    def default_band(self, layer: str) -> str:
        is_lone = len(self._cf.data_variables) == 1 and not self.has(layer)
        return "1" if self.location.variable or is_lone else layer

    def band_infos(self) -> list[BandInfo]:
        usual = self._usual_layers()
        best = "ndvi" if "ndvi" in usual else usual[0]
        infos = [
            replace(
                info,
                description=": ".join(filter(None, (common_name(info.name), info.description))),
                suggested=self.variable(best) == info.name,
            )
            for info in self._cf.band_infos()
        ]
        return infos + index_infos(lambda name: self.has(name) and not self.variable(name), best)

    def pixel_grid(self, names: Sequence[str]) -> Hashable:
        variables = [variable for name in names for variable in self._variables_of(name)]
        return self._cf.pixel_grid(self._on_finest_grid(variables))

    def choose(self, bands: Sequence[str] | None) -> None:
        bands = self._usual_layers() if bands is None else bands
        self._chosen = [variable for band in bands for variable in self.require(band)]
        placing = self._on_finest_grid(self._chosen or self.require(self._usual_layers()[0]))
        self._cf.choose(placing if bands or self.contents.planes else [])
        self.plane = self._plane(placing[0])
        self.images = [_ModisImage(self, image, bands) for image in self._cf.images]

    def digest(self) -> str:
        return self.contents.digest()

    def close(self) -> None:
        self.contents.close()
        self.cleanup.close()

    def variable(self, name: str) -> str | None:
        """The variable that a name stands for, with any selection that follows it in brackets."""
        if self._cf.has(name):
            return name
        bare = split_selection(name)[0]
        if not re.fullmatch(r"[\w ]+", bare):
            return None  # an expression
        found = [
            variable.path
            for variable in self._cf.data_variables
            if answers_to(variable.name, plain(bare)) or plain(variable.name) == plain(bare)
        ]
        return max(found, key=self._pixels) + name[len(bare) :] if found else None

    def require(self, name: str) -> list[str]:
        """The variables that a name stands for, or is computed from."""
        if variables := self._variables_of(name):
            return variables
        if name in ("1", "b1"):
            return [self._cf.find(name)[0].path]
        common = ((info.name, common_name(info.name)) for info in self.band_infos())
        listed = ", ".join(f"{own} ({other})" if other else own for own, other in common)
        raise UnknownBandError(f"it has no variable {name!r}", listed, "VARIABLE")

    def field(self, variable: str, image: FileImage) -> Field:
        """A variable on the pixels of one of the images, whichever grid it has itself."""
        plane, samplings = self._plane(variable), self.contents.samplings
        if plane == self.plane or plane is None or self.plane is None:
            field = image.field(variable)
        else:
            steps = self._images_of(variable)
            step = next((step for step in steps if step.step == image.step), steps[0])
            field = step.field(variable)
            if plane in samplings and self.plane in samplings:
                field = ResampledField(field, samplings[plane], samplings[self.plane])
            else:
                field = AlignedField(field, step, image)
        return _Described(field, self._described(field.band, self._cf.find(variable)[0].path))

    def _described(self, band: Band, path: str) -> Band:
        attributes, meaning = (
            self.contents.variables[path].attributes,
            self.contents.meanings.get(path),
        )
        if meaning and not band.class_names and (meaning.is_classes or self.options.mask == "none"):
            categorical = band.categorical or meaning.is_classes
            band = replace(band, categorical=categorical, class_names=meaning.class_names)
        if "valid_range" in attributes and not (band.categorical or "flag_masks" in attributes):
            band = replace(band, reading={**band.reading, "mask": "valid_range"})
        return replace(band, name=common_name(band.name) or band.name)

    def _images_of(self, variable: str) -> Sequence[FileImage]:
        if variable not in self._other_grids:
            options = self.options
            if variable not in self._chosen:
                options = replace(options, scale=None, offset=None, nodata=None)
            source = CfSource(self.location, self.contents, options)
            source.choose([variable])
            self._other_grids[variable] = source.images
        return self._other_grids[variable]

    def _variables_of(self, name: str) -> list[str]:
        if variable := self.variable(name):
            return [variable]
        index = INDICES.get(name.lower())
        found = [self.variable(term) for term in index.terms] if index else []
        return list(dict.fromkeys(filter(None, found))) if all(found) else []

    def _usual_layers(self) -> list[str]:
        for row in USUAL_LAYERS:
            if self.has(row[0]) and len(self._cf.data_variables) > 1:
                return [name for name in row if self.has(name)]
        return [next(info.name for info in self._cf.band_infos() if info.suggested)]

    def _plane(self, variable: str) -> Plane | None:
        found = self.contents.named(variable) or self.contents.named(split_selection(variable)[0])
        return self.contents.planes.get(found[0].path)

    def _pixels(self, variable: str) -> int:
        return math.prod(dimension.size for dimension in self._plane(variable) or ())

    def _on_finest_grid(self, variables: Sequence[str]) -> list[str]:
        finest = self._plane(max(variables, key=self._pixels)) if variables else None
        return [v for v in variables if self._plane(v) in (finest, None)]


class _Described(Field):
    """A field under another description."""

    def __init__(self, field: Field, band: Band) -> None:
        self._field, self.band = field, band
        self.single_precision, self.is_bit_field = field.single_precision, field.is_bit_field

    def read(self, window: Window) -> Floats:
        return self._field.read(window)

    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        return self._field.stored(window)


class _ModisImage(FileImage):
    def __init__(self, source: ModisSource, image: FileImage, bands: Sequence[str]) -> None:
        self._source, self._image = source, image
        self.location, self.width, self.height = image.location, image.width, image.height
        self.georeferencing, self.step = image.georeferencing, image.step
        self.has_pixel_times, self.written = image.has_pixel_times, image.written
        nominal = nominal_day(source.contents.attributes.values, self.location.name)
        self.time = (nominal if source.product else None) or image.time
        self._fields = [self.field(band) for band in bands]
        self.bands = [field.band for field in self._fields]

    def read(self, window: Window) -> Floats:
        return np.stack([field.read(window) for field in self._fields])

    def field(self, name: str) -> Field:
        source = self._source
        variables = source.require(name)
        if source.variable(name) or name.lower() not in INDICES:
            return source.field(variables[0], self._image)
        return IndexField(name, self.field)

    def pixel_times(self, window: Window) -> NDArray[np.datetime64]:
        return self._image.pixel_times(window)

    def former_keys(self, band: Band) -> Sequence[FormerKey]:
        return self._image.former_keys(band)
