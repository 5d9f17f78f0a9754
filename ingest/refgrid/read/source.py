"""What every reader hands to the pipeline."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS

from refgrid.core.arrays import Bools, Floats, Window


@dataclass(frozen=True, kw_only=True)
class Band:
    """A band, variable or expression that was asked for."""

    key: str  # the same for every way of naming it; part of a scene's identity
    name: str = ""  # the file's own word for it, if any
    units: str | None = None
    categorical: bool = False  # whether the file presents it as classes
    class_names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, tuple[int, int, int, int]] = field(default_factory=dict)
    reading: Mapping[str, Any] = field(default_factory=dict)  # nodata, scale...: JSON values
    zero_may_be_fill: bool = False  # nothing in the file or the call marks missing pixels


@dataclass(frozen=True, eq=False)
class AxisBounds:
    """Where each column and each row starts and ends, as (width, 2) and (height, 2)."""

    x: Floats
    y: Floats


@dataclass(frozen=True, eq=False)
class Positions:
    """The longitude and latitude of each pixel's centre, as (height, width). NaN is unknown."""

    lon: NDArray[np.floating[Any]]
    lat: NDArray[np.floating[Any]]
    # Longitudes and latitudes as (height, width, 4), where the file has them.
    corners: tuple[NDArray[np.floating[Any]], NDArray[np.floating[Any]]] | None = None


@dataclass(frozen=True, kw_only=True)
class Georeferencing:
    """What a file says about where it lies."""

    crs: CRS | None = None
    geotransform: tuple[float, float, float, float, float, float] | None = None  # a, b, ... f
    gcps: Sequence[Any] = ()  # rasterio's GroundControlPoint
    gcp_crs: CRS | None = None
    rpcs: Any = None  # rasterio's RPC
    # In place of a geotransform: uneven axes, or a function that reads a swath's positions.
    arrays: AxisBounds | Callable[[], Positions] | None = None


class Image(ABC):
    """One scene's pixels: a raster, or one step of a time axis. Threads may read it at once."""

    location: str  # the path or URL, as GDAL opens it
    width: int
    height: int
    bands: Sequence[Band]
    georeferencing: Georeferencing
    step: str = ""  # tells the images of one file apart; part of a scene's identity
    time: datetime | None = None  # from the file's metadata, in UTC
    has_pixel_times: bool = False
    # What GDAL must keep decoded to serve 512 rows window by window, and decode nothing twice.
    strip_bytes: int = 0

    @abstractmethod
    def read(self, window: Window) -> Floats:
        """Physical values as (bands, height, width), with NaN where a pixel does not count."""

    def pixel_times(self, window: Window) -> NDArray[np.datetime64]:
        """Each pixel's own time as (height, width), NaT where unknown. See `has_pixel_times`."""
        return np.full((window.height, window.width), np.datetime64("NaT", "s"))


class Source(ABC):
    """An open file."""

    images: Sequence[Image]

    @abstractmethod
    def digest(self) -> str:
        """A hash of the content, which a renamed copy shares."""

    @abstractmethod
    def close(self) -> None:
        """Release the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Field(ABC):
    """One band or variable on the pixels of an image, as an expression sees it."""

    band: Band
    single_precision: bool = False  # whether the values are 32-bit floats, as stored
    is_bit_field: bool = False  # whether the file says that each bit is a flag

    @abstractmethod
    def read(self, window: Window) -> Floats:
        """Physical values as (height, width), with NaN where there is none."""

    @abstractmethod
    def stored(self, window: Window) -> tuple[NDArray[Any], Bools]:
        """The numbers as the file holds them, for tests of bits, and where there is none.

        0 is never missing here, since no bits set is a value.
        """


class FileImage(Image):
    """An image straight from a file, whose other bands or variables can be read too."""

    @abstractmethod
    def field(self, name: str) -> Field:
        """The band or variable of this name, on this image's pixels."""


@dataclass(frozen=True, kw_only=True)
class Offer:
    """A band or variable, as `inspect` lists it."""

    name: str  # as --layer takes it
    type: str
    dimensions: str = ""
    units: str | None = None
    description: str = ""
    selection: Mapping[str, str] = field(default_factory=dict)  # a --select that would do
    suggested: bool = False  # the likeliest to be wanted


class FileSource(Source):
    """A file of one format. It has no images until `choose` says what they are to hold."""

    images: Sequence[FileImage]
    format: str
    cleanup: ExitStack  # closed with the file: it removes a local copy

    @abstractmethod
    def has(self, name: str) -> bool:
        """Whether a band or variable has this name."""

    @abstractmethod
    def offers(self) -> list[Offer]:
        """Its bands or variables."""

    @abstractmethod
    def choose(self, bands: Sequence[str] | None) -> None:
        """Make the images of these bands or variables; None takes all that the file offers."""
