"""Reads any product from its description."""

import math
import re
import threading
from collections.abc import Hashable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.crs import WGS84
from refgrid.core.errors import InputError
from refgrid.core.logs import get_logger
from refgrid.model.options import ReadOptions
from refgrid.read.bandmath.parser import names, parse
from refgrid.read.files.digest import content_digest
from refgrid.read.files.locations import Location
from refgrid.read.open import open_file
from refgrid.read.products import fields
from refgrid.read.products.description import POLARISATIONS, Description, ProductBand
from refgrid.read.products.fields import BandFile
from refgrid.read.products.indices import INDICES
from refgrid.read.products.modis_names import COMMON_NAMES
from refgrid.read.source import (
    BandInfo,
    Field,
    FileImage,
    FileSource,
    Georeferencing,
    UnknownBandError,
)

log = get_logger(__name__)

_USUAL_LAYERS = ("red", "green", "blue", "nir", "ndvi")
_COMMON_NAMES = {*COMMON_NAMES, *INDICES, *POLARISATIONS, "coastal", "cirrus", "pan"}


class ProductSource(FileSource):
    """It opens no remote file until an image is asked for its size, its place or its pixels."""

    def __init__(self, location: Location, description: Description, options: ReadOptions) -> None:
        self.location, self.description, self.options = location, description, options
        self.product, self.format = description.product, description.format
        self.images, self.cleanup = [], ExitStack()
        self._files: dict[str, BandFile] = {}
        self._loose: FileSource | None = None

    def has(self, name: str) -> bool:
        return bool(self._bands_of(name)) or self._is_loose(name)

    def default_band(self, layer: str) -> str:
        """A product's only image serves any layer, unless that is named for another band."""
        if not self.description.only_image or self.has(layer):
            return layer
        is_known = any(
            band.common_names or band.quality or band.is_radar for band in self._present()
        )
        return layer if is_known and layer in _COMMON_NAMES else "1"

    def band_infos(self) -> list[BandInfo]:
        usual = self._usual_layers()
        best = "ndvi" if "ndvi" in usual else usual[0]
        bands = [
            BandInfo(
                name=band.name,
                type=band.type,
                units=band.units,
                description=": ".join(
                    filter(None, (", ".join(band.common_names), band.description))
                ),
                suggested=band is self.description.band(best),
            )
            for band in self._present()
        ]
        return bands + fields.index_infos(
            lambda name: self._can_give(name) and not self.description.band(name), best
        )

    def pixel_grid(self, names: Sequence[str]) -> Hashable:
        if any(map(self._is_loose, names)):
            return "loose"
        file = self.finest(names)
        if file.location.is_remote:
            return file.band.resolution or file.band.name
        return file.image.width, file.image.height, file.image.georeferencing.geotransform

    def choose(self, bands: Sequence[str] | None) -> None:
        bands = self._usual_layers() if bands is None else bands
        if bands and all(map(self._is_loose, bands)):
            self._choose_loose(bands)
        else:
            self.images = [_ProductImage(self, bands)]
            if bands and self.options.mask == "clear" and not self.description.mask:
                log.warning(
                    "%s has no cloud mask, so --mask clear does nothing.", self.location.name
                )

    def digest(self) -> str:
        if self._loose is not None:
            return self._loose.digest()
        if self.description.digest:
            return self.description.digest
        (image,) = self.images
        assert isinstance(image, _ProductImage)
        digests = []
        for _, file in sorted(image.files.items()):
            source = file.source
            with file.named_in_errors():
                digests.append(source.digest())
        return content_digest([], " ".join([self.description.product.name, *digests]))

    def close(self) -> None:
        self.cleanup.close()

    def file(self, band: ProductBand) -> BandFile:
        if band.file is None:
            raise InputError(
                band.unreachable
                or f"it lacks the file of band {band.name}. Download that too, or use: "
                f"{self._listed()}."
            )
        if band.name not in self._files:
            self._files[band.name] = BandFile(band, self.options)
            self.cleanup.callback(self._files[band.name].close)
        return self._files[band.name]

    def finest(self, names: Iterable[str]) -> BandFile:
        """The file with the smallest pixels among those of some bands and indices."""
        bands = [band for name in names for band in self.require(name)]
        files = [self.file(band) for band in bands or self.require(self._usual_layers()[0])]
        return min(files, key=_pixel_size) if len(files) > 1 else files[0]

    def require(self, name: str) -> list[ProductBand]:
        """The band of this name, or the bands of this index."""
        if bands := self._bands_of(name):
            return bands
        fault = f"it has no band {name!r}"
        if name.isdecimal():
            fault = (
                "it is a product, whose bands go by name, not by number (--product none reads its "
                "files one by one, as they are stored)"
            )
        elif index := INDICES.get(name.lower()):
            fault = f"it has not all the bands of {name}, {index.formula}"
        raise UnknownBandError(fault, self._listed(), "BAND")

    def _bands_of(self, name: str) -> list[ProductBand]:
        if band := self.description.band(name):
            return [band]
        index = INDICES.get(name.lower())
        found = [self.description.band(n) for n in index.terms] if index else []
        return list(filter(None, found)) if all(found) else []

    def _present(self) -> list[ProductBand]:
        return [band for band in self.description.bands if band.file]

    def _can_give(self, name: str) -> bool:
        bands = self._bands_of(name)
        return bool(bands) and all(band.file and not band.refusal for band in bands)

    def _usual_layers(self) -> list[str]:
        present = self._present()
        if not present:
            causes = filter(None, (band.unreachable for band in self.description.bands))
            raise InputError(next(causes, "it holds none of its bands' files. Download those too."))
        usable = [band for band in present if not band.refusal] or present
        named = [band for band in usable if band.common_names]
        others = named or [band for band in usable if not band.quality] or usable
        return list(filter(self._can_give, _USUAL_LAYERS)) or [band.name for band in others]

    def _listed(self) -> str:
        return ", ".join(
            f"{info.name} ({band.common_names[0]})"
            if (band := self.description.band(info.name)) and band.common_names
            else info.name
            for info in self.band_infos()
        )

    def _is_loose(self, name: str) -> bool:
        """Whether a name is that of the first band of the product's only image."""
        is_first = re.fullmatch(r"[bB]?1", name) and not self._can_give(name)
        return bool(self.description.only_image and is_first)

    def _choose_loose(self, bands: Sequence[str]) -> None:
        assert self.description.only_image
        file = Location.of(self.description.only_image)
        self._loose = self.cleanup.enter_context(open_file(file, self.options))
        self._loose.choose(bands)
        self.images, self.product = self._loose.images, None
        log.warning(
            "%s is read as it is stored, with no quality mask. For the product's values, "
            "choose with --layer NAME=BAND from: %s.",
            file.name, self._listed(),
        )  # fmt: skip


def _pixel_size(file: BandFile) -> float:
    if file.location.is_remote and file.band.resolution:
        return file.band.resolution
    if transform := file.image.georeferencing.geotransform:
        a, b, _, d, e, _ = transform
        return math.sqrt(abs(a * e - b * d))
    return 1 / file.image.width


class _ProductImage(FileImage):
    """Some bands and indices, on the pixels of the finest of them."""

    def __init__(self, source: ProductSource, chosen: Sequence[str]) -> None:
        self._source, self._description = source, source.description
        self.location, self.time = source.location, source.description.time
        self._chosen = {band.name for name in chosen for band in source.require(name)}
        self._grid = source.finest(chosen)
        self.files = {self._grid.band.name: self._grid}  # all that its fields read
        self._last = threading.local()
        self._mask: Field | None = None
        self._fields = [self.field(name) for name in chosen]
        self.bands = [field.band for field in self._fields]

    @cached_property
    def width(self) -> int:  # type: ignore[override]
        return self._grid.image.width

    @cached_property
    def height(self) -> int:  # type: ignore[override]
        return self._grid.image.height

    @cached_property
    def georeferencing(self) -> Georeferencing:  # type: ignore[override]
        band, own = self._grid.band, self._grid.image.georeferencing
        if band.control_points and not (own.geotransform or own.gcps):
            own = replace(own, gcps=band.control_points(self.width, self.height), gcp_crs=WGS84)
        return replace(own, may_be_mirrored=band.is_radar)

    @cached_property
    def strip_bytes(self) -> int:  # type: ignore[override]
        return sum(file.image.strip_bytes for file in self.files.values())

    @cached_property
    def is_remote(self) -> bool:
        return any(file.location.is_remote for file in self.files.values())

    def read(self, window: Window) -> Floats:
        if len(self._fields) == 1:
            return self._fields[0].read(window)[None]
        values = np.empty((len(self._fields), window.height, window.width))
        for field, band in zip(self._fields, values, strict=True):
            band[...] = field.read(window)
        return values

    def field(self, name: str) -> Field:
        self._source.require(name)
        if band := self._description.band(name):
            field = self._band_field(band, self._grid)
        else:
            field = fields.IndexField(
                name, lambda term: self._band_field(self._source.require(term)[0], self._grid)
            )
        mask = self._description.mask
        if not mask or self._source.options.mask == "none" or (band and band.quality):
            return field
        self._mask = self._mask or self._mask_field(mask)
        return fields.MaskedField(field, mask, self._clear)

    def _band_field(self, band: ProductBand, grid: BandFile, for_mask: bool = False) -> Field:
        file = self.files[band.name] = self._source.file(band)
        if not (for_mask or (band.quality and band.name not in self._chosen)):
            band = fields.with_options(band, self._source.options)
        if band.refusal:
            raise InputError(band.refusal)
        field = fields.DecodedField(band, file, self._description.product.name)
        return field if file is grid else fields.RegriddedField(field, file, grid)

    def _mask_field(self, mask: str) -> Field:
        """The test is worked out on its own band's pixels, which are often fewer."""
        test = parse(mask)
        bands = {name: self._description.band(name) for name in names(test)}
        for name, band in bands.items():
            if band is None or not (band.file or band.unreachable):
                raise InputError(
                    f"it lacks the file of {name}, which its mask needs. Download that too, or "
                    "add --mask none to count cloudy pixels as well."
                )
        grid = self._source.finest(bands)
        parts = {name: self._band_field(band, grid, True) for name, band in bands.items() if band}
        field = fields.MaskField(test, parts)
        return field if grid is self._grid else fields.RegriddedField(field, grid, self._grid)

    def _clear(self, window: Window) -> Bools:
        """Each thread keeps its last window's mask, for the next band."""
        assert self._mask is not None
        if getattr(self._last, "window", None) != window:
            holds, missing = self._mask.stored(window)
            self._last.window, self._last.clear = window, (holds != 0) & ~missing
        clear: Bools = self._last.clear
        return clear
