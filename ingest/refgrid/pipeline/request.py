"""What one call asks of each file: the steps that are the same here and on a Dask worker."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from refgrid.core.crs import crs_label, epsg_code
from refgrid.core.errors import InputError
from refgrid.core.redact import redact
from refgrid.georeference.choose import choose_placement
from refgrid.model.layer import Layer
from refgrid.model.options import IngestOptions
from refgrid.pipeline.failures import printable
from refgrid.pipeline.pixel_report import account
from refgrid.pipeline.weighing import Tally, Weighing
from refgrid.read.acquisition_time import parse_time, time_in_name
from refgrid.read.files.digest import content_digest
from refgrid.read.inputs import file_name
from refgrid.read.source import Band, Image, Source
from refgrid.store.ledger.entries import TileRow
from refgrid.store.ledger.scenes import NewScene, as_json
from refgrid.weigh.tile_buffer import TileSums

# A layer, and the band that goes into it.
Feed = tuple[Layer, str]

# How a call runs, not what it stores; and what `Band.reading` records in effect.
_UNRECORDED = ("replace", "workers", "scheduler", "confined", "nodata", "scale", "offset")
_SMALL_FILE_OPTIONS = ("gcps", "camera", "orientation")


class Contents(NamedTuple):
    """What a file holds, without its pixels."""

    digest: str
    images: list[tuple[str, Sequence[Band], int]]  # each one's step, bands and number of pixels

    @classmethod
    def of(cls, source: Source) -> "Contents":
        images = [(one.step, one.bands, one.width * one.height) for one in source.images]
        return cls(source.digest(), images)


class Wanted(NamedTuple):
    """An image of a file, and the scenes to be made of it: one for each of the bands."""

    image: int
    bands: tuple[str, ...]
    scenes: list[NewScene]


class Request:
    """The layers and options of one call."""

    def __init__(self, feeds: Sequence[Feed], options: IngestOptions) -> None:
        self.options = options
        self.layers = [layer for layer, _ in feeds]
        self.bands = tuple(band for _, band in feeds)
        self._time = None if options.time is None else parse_time(options.time)
        self._recorded = _recorded_options(options, self._time)

    def wanted(
        self, location: str, contents: Contents, is_wanted: Callable[[NewScene], bool]
    ) -> Iterator[Wanted]:
        """The file's images that have scenes to count."""
        path = str(Path(location).absolute()) if Path(location).exists() else location
        seen = set()
        for index, (step, bands, _) in enumerate(contents.images):
            chosen = []
            for layer, asked, band in zip(self.layers, self.bands, bands, strict=True):
                scene = NewScene(
                    layer=layer,
                    name=printable(file_name(location)),
                    location=printable(path),
                    digest=contents.digest,
                    band=band,
                    step=step,
                    options=self._recorded,
                )
                if scene.identity not in seen and is_wanted(scene):
                    chosen.append((asked, scene))
                seen.add(scene.identity)
            if chosen:
                asked_bands, scenes = zip(*chosen, strict=True)
                yield Wanted(index, asked_bands, list(scenes))

    def weighing(
        self, image: Image, scenes: Sequence[NewScene], last: Weighing | None = None
    ) -> Weighing:
        """Date the scenes, and place their image. A file's steps share the `last` placement."""
        options = self.options
        time = self._time or image.time or time_in_name(scenes[0].name)
        for scene in scenes:
            scene.time, layer = time, scene.layer
            if layer.period != "all" and time is None and not image.has_pixel_times:
                raise InputError(
                    f"layer {layer.name} is kept by {layer.period}, and neither the file's "
                    "metadata nor its name holds a date. Give one with --time, such as "
                    "--time 2024-05-31."
                )
        overview = None
        if last and last.image.georeferencing is image.georeferencing:
            overview = last.overview
        placement = overview.placement if overview else choose_placement(image, options)
        layers = [scene.layer for scene in scenes]
        return Weighing(
            image, placement, layers, time, options.overlap, options.tolerance, overview
        )


def describe(wanted: Wanted, weighing: Weighing, tallies: Sequence[Tally], quiet: bool) -> None:
    """Put into weighed scenes what the catalog says of them.

    Callers are `quiet` after a file's first step, or a long time axis would repeat each warning.
    """
    for scene, tally in zip(wanted.scenes, tallies, strict=True):
        account(scene, tally, weighing, quiet)
    footprint, crs = weighing.overview.footprint(), weighing.placement.crs
    assert crs is not None
    placement = {"crs": crs_label(crs) if epsg_code(crs) else crs.to_wkt()}
    for scene in wanted.scenes:
        scene.footprint = footprint.wkb if footprint else None
        scene.placement = placement | weighing.placement.describe()


def tile_rows(scenes: Sequence[NewScene], part: int, tiles: TileSums) -> Iterator[TileRow]:
    """The tiles as rows of the scenes' ledger entries."""
    for slot, sums in tiles:
        scene = scenes[slot.band]
        yield TileRow(scene.id, part, scene.layer.id, slot.period, slot.tile, sums)


def _recorded_options(options: IngestOptions, time: datetime | None) -> dict[str, Any]:
    defaults = IngestOptions()
    given = {
        field.name: getattr(options, field.name)
        for field in fields(options)
        if field.name not in _UNRECORDED
        and getattr(options, field.name) != getattr(defaults, field.name)
    }
    if time:
        given["time"] = time.isoformat()
    for name in _SMALL_FILE_OPTIONS:
        # Mended points in the same file are other options; the same points elsewhere are not.
        if name in given and Path(given[name]).is_file():
            given[name] = "sha256:" + content_digest([str(given[name])])
    return dict(as_json(json.loads(redact(json.dumps(given, default=str)))))
