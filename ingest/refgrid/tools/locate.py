"""`fit` and `locate`: how an image is placed, and where its pixels lie."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from refgrid.adjust.fitting_plane import convert
from refgrid.core.arrays import Floats
from refgrid.core.crs import horizontal, parse_crs
from refgrid.core.errors import InputError, UsageError
from refgrid.georeference.choose import choose_placement
from refgrid.model.options import IngestOptions, PlacementOptions
from refgrid.place.placement import Placement, TerrainPlacement
from refgrid.read.open import open_source
from refgrid.read.source import Image

_ALWAYS = {"unit": None, "rms": None, "check_rms": None}


@contextmanager
def placed_image(
    location: str | Path | None, options: PlacementOptions, bands: Sequence[str] | None = ()
) -> Iterator[tuple[Image | None, Placement]]:
    """A file's first image, open, and its placement. Errors get the file's name in front.

    `bands` are those that can be read from the image; None takes all.
    """
    if location is None:
        yield None, choose_placement(None, options)
        return
    # The reader takes --lat, --lon and --crs from the options too.
    reading = IngestOptions(**{f.name: getattr(options, f.name) for f in fields(options)})
    try:
        with open_source(str(location), bands, reading) as source:
            yield source.images[0], choose_placement(source.images[0], options)
    except InputError as error:
        raise InputError(f"{location}: {error}") from error


def fit(
    image: str | Path | None = None, options: PlacementOptions | None = None, **more_options: Any
) -> dict[str, Any]:
    """How an image is placed and how well: the document of `refgrid fit --json`.

    Options come as a `PlacementOptions`, or as keywords with the names of its fields.
    """
    options = replace(options or PlacementOptions(), **more_options)
    with placed_image(image, options) as (_, placement):
        return describe(placement)


def describe(placement: Placement) -> dict[str, Any]:
    """A placement's own account, with the keys that every report has."""
    lists: dict[str, Any] = {"rejected": [], "points": [], "candidates": []}
    return {"model": placement.model} | _ALWAYS | lists | placement.describe()


class Locator:
    """Carries positions between an image and the ground, which is in `to` or the placement's CRS.

    Options are as for `fit`. Arrays may have any shape, and hold NaN where there is no answer.
    """

    def __init__(
        self,
        image: str | Path | None = None,
        options: PlacementOptions | None = None,
        *,
        to: str | None = None,
        **more_options: Any,
    ) -> None:
        options = replace(options or PlacementOptions(), **more_options)
        self._to = None if to is None else horizontal(parse_crs(to, "--to"))
        if to is None:
            # Nothing is unprojected.
            options = replace(options, inverse_projection="exact")
        with placed_image(image, options) as (_, self._placement):
            own = self._placement.crs
        if own is None and to is not None:
            raise UsageError("--to needs a real CRS to start from. Give one with --crs.")
        self._own = None if own is None else horizontal(own)

    def to_ground(self, column: ArrayLike, row: ArrayLike) -> tuple[Floats, ...]:
        """x and y; over terrain, z too."""
        shape, (columns, rows) = _flat(column, row)
        if isinstance(self._placement, TerrainPlacement):
            x, y, *z = self._placement.to_surface(columns, rows)
        else:
            x, y, *z = self._placement.to_ground(columns, rows)
        return _shaped(shape, *convert(self._own, self._to, x, y), *z)

    def to_image(self, x: ArrayLike, y: ArrayLike, z: ArrayLike = np.nan) -> tuple[Floats, ...]:
        """Column and row. Over terrain, a z that is given yields the bare projection."""
        shape, (xs, ys, zs) = _flat(x, y, z)
        xs, ys = convert(self._to, self._own, xs, ys)
        found, bare = np.full((2, len(xs)), np.nan), np.zeros(len(xs), dtype=bool)
        if isinstance(self._placement, TerrainPlacement) and (bare := np.isfinite(zs)).any():
            found[:, bare] = self._placement.project(xs[bare], ys[bare], zs[bare])
        if not bare.all():
            found[:, ~bare] = self._placement.to_image(xs[~bare], ys[~bare])
        return _shaped(shape, *found)


def _flat(*arrays: ArrayLike) -> tuple[tuple[int, ...], list[Floats]]:
    together = np.broadcast_arrays(*(np.asarray(array, dtype=float) for array in arrays))
    return together[0].shape, [np.where(np.isinf(a), np.nan, a).ravel() for a in together]


def _shaped(shape: tuple[int, ...], *arrays: Floats) -> tuple[Floats, ...]:
    """A position has all of its coordinates or none."""
    known = np.isfinite(arrays).all(axis=0)
    return tuple(np.where(known, array, np.nan).reshape(shape) for array in arrays)
