"""Reads, places and weighs one image, part by part. No database."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property
from typing import Any

import numpy as np

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.errors import InputError
from refgrid.model.grid import Grid
from refgrid.model.layer import Layer
from refgrid.pipeline.image_on_grid import Projection
from refgrid.place.mesh import PATCH
from refgrid.place.placement import Corners, Placement
from refgrid.place.reproject.sampling import Overview
from refgrid.read.source import Image
from refgrid.weigh.overlap import cut
from refgrid.weigh.sums import M2, MAX, MAX_W, MIN, SUM_VW, SUM_W, CellSums, Sums, merge, sum_pieces
from refgrid.weigh.tile_buffer import Slot

LARGEST_VALUE = 1e100  # squares of larger ones overflow
_CELLS_A_PART = 2**19
_FEWEST_ROWS = 64  # of a part whose pixels are smaller than cells
_ALWAYS_READ = 10**8  # pixels; of a larger image, blocks off the grid are not read


@dataclass
class Tally:
    """What became of one band's pixels."""

    read: int = 0
    valid: int = 0
    zeros: int = 0  # counted only where a zero may be undeclared fill
    rim_zeros: int = 0
    unplaced: int = 0  # valid, but with no place on the ground
    inside: float = 0.0  # valid and on the grid, parts included

    def add(self, other: "Tally") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


@dataclass
class Weighed:
    """The sums of one part of an image."""

    tallies: list[Tally]
    tiles: dict[Slot, Sums] = field(default_factory=dict)


class Weighing:
    """One image on its way into layers, one layer for each of its bands. Threads may share it."""

    def __init__(
        self,
        image: Image,
        placement: Placement,
        layers: Sequence[Layer],
        time: datetime | None = None,
        overlap: str = "exact",
        tolerance: float | None = None,
        overview: Overview | None = None,
        block: int = PATCH,
    ) -> None:
        """`overview` may come from another image with the same placement and size."""
        self.image, self.layers = image, layers
        self.overview = overview or Overview(placement, image.width, image.height)
        self.placement = self.overview.placement
        self._day = time.date() if time else None
        self._overlap, self._block = overlap, block
        self._whole = Window(0, 0, image.width, image.height)
        grids = {layer.grid.name: layer.grid for layer in layers}
        size = image.width, image.height
        self._projections = [
            Projection(grid, self.overview, size, tolerance) for grid in grids.values()
        ]

    @cached_property
    def parts(self) -> list[Window]:
        """Windows that tile the image from the top down, each with a bounded number of cells."""
        strips = self._whole.split(self.image.width, self._block)
        return [part for strip in strips for part in _parts(strip, self._loads(strip))]

    def _loads(self, strip: Window) -> Floats:
        """About how many cells each pixel of a strip gives sums to."""
        loads: Any = 0.0
        for projection in self._projections:
            if projection.grid.lines * projection.grid.columns > _CELLS_A_PART:
                density = len(self._bands_on(projection)) * np.nan_to_num(
                    projection.extent.cells_a_pixel
                )
                crowded = density * strip.width * strip.height > _CELLS_A_PART
                loads += density * (
                    projection.near(strip) if crowded and not projection.covers_most else 1
                )
        return np.broadcast_to(loads, (strip.height, strip.width))

    def _bands_on(self, projection: Projection) -> list[int]:
        return [i for i, layer in enumerate(self.layers) if layer.grid.name == projection.grid.name]

    def weigh(self, part: Window) -> Weighed:
        tallies = [Tally() for _ in self.layers]
        found: dict[Slot, list[Sums]] = defaultdict(list)
        for window in part.split(self._block, self._block):
            for band, period, sums in self._weigh_block(window, tallies):
                tallies[band].inside += sums.pixels
                for tile, tile_sums in sums.by_tile():
                    found[Slot(band, period, tile)].append(tile_sums)
        return Weighed(tallies, {slot: merge(all, same_scene=True) for slot, all in found.items()})

    def reaches(self, grid: Grid) -> bool:
        """Whether any pixel, valid or not, lies on the grid."""
        (projection,) = (p for p in self._projections if p.grid.name == grid.name)
        for window in self._whole.split(self._block, self._block):
            corners = projection.corners(window)
            live = _placed(np.ones((window.height, window.width), bool), corners)
            if projection.may_reach(corners) and any(
                len(pieces.shares) for pieces in cut(corners.x, corners.y, live, projection.plane)
            ):
                return True
        return False

    def _weigh_block(
        self, window: Window, tallies: list[Tally]
    ) -> Iterator[tuple[int, date, CellSums]]:
        corners = {projection: projection.corners(window) for projection in self._projections}
        reached = [p for p in self._projections if p.covers_most or p.may_reach(corners[p])]
        if not reached and self.image.width * self.image.height > _ALWAYS_READ:
            return
        values = self.image.read(window)
        valid = ~np.isnan(values)
        self._count(window, values, valid, tallies)
        for projection, placed in corners.items():
            on_grid = self._bands_on(projection)
            some_unplaced = placed.placed is not None or projection not in reached
            for weight in {self.layers[band].weight for band in on_grid if projection in reached}:
                bands = [band for band in on_grid if self.layers[band].weight == weight]
                live = _placed(np.asarray(valid[bands].any(axis=0)), placed)
                series = [
                    (band, *dated)
                    for band in bands
                    for dated in self._by_period(window, band, values[band])
                ]
                by_area = weight == "area"
                for pieces in cut(
                    placed.x, placed.y, live, projection.plane, self._overlap, by_area
                ):
                    some_unplaced |= pieces.unplaced > 0
                    for band, period, period_values in series:
                        layer = self.layers[band]
                        sums = sum_pieces(pieces, period_values, layer.categorical)
                        yield band, period, _finish(sums, layer)
            if some_unplaced:
                lost = _unplaced(placed)
                for band in on_grid:
                    tallies[band].unplaced += int(np.count_nonzero(valid[band] & lost))

    def _by_period(
        self, window: Window, band: int, values: Floats
    ) -> Iterator[tuple[date, Floats]]:
        layer = self.layers[band]
        if layer.period == "all" or not self.image.has_pixel_times:
            yield layer.period_of(self._day), values
            return
        periods = layer.periods_of(self.image.pixel_times(window))
        valid = ~np.isnan(values)
        undated = np.isnat(periods) & valid
        if undated.any():
            if self._day is None:
                raise InputError("some of its pixels have no time. Give one for them with --time.")
            periods[undated] = layer.period_of(self._day)
        for period in np.unique(periods[valid]):
            yield period.item(), np.where(periods == period, values, np.nan)

    def _count(self, window: Window, values: Floats, valid: Bools, tallies: list[Tally]) -> None:
        for band, band_values, band_valid, tally in zip(
            self.image.bands, values, valid, tallies, strict=True
        ):
            tally.read += band_values.size
            tally.valid += int(np.count_nonzero(band_valid))
            if band.zero_may_be_fill:
                zero = band_values == band.reading.get("offset", 0)
                rims = (
                    (window.row == 0, zero[0]),
                    (window.row + window.height == self.image.height, zero[-1]),
                    (window.column == 0, zero[:, 0]),
                    (window.column + window.width == self.image.width, zero[:, -1]),
                )
                tally.zeros += int(np.count_nonzero(zero))
                tally.rim_zeros += sum(int(rim.sum()) for is_outer, rim in rims if is_outer)


def _parts(window: Window, loads: Floats) -> Iterator[Window]:
    """Halve the window until its load is light. Wide parts finish rows of tiles soonest."""
    uniform = not any(loads.strides)
    load = loads[0, 0] * loads.size if uniform else loads.sum()
    if load <= _CELLS_A_PART or loads.size == 1:
        yield window
        return
    width, height = window.width, window.height
    if height > 1 and (height > _FEWEST_ROWS or load > loads.size or width == 1):
        height = (height + 1) // 2
    else:
        width = (width + 1) // 2
    for half in window.split(width, height):
        inner = half._replace(column=half.column - window.column, row=half.row - window.row)
        yield from _parts(half, loads[inner.slices])


def _placed(live: Bools, corners: Corners) -> Bools:
    return live if corners.placed is None else live & corners.placed


def _finish(sums: CellSums, layer: Layer) -> CellSums:
    stats = sums.stats
    if not layer.categorical and len(stats):
        extreme = max(stats[:, MIN].min(), stats[:, MAX].max(), key=abs)
        if abs(extreme) > LARGEST_VALUE:
            raise InputError(
                f"it holds the value {float(extreme)!r}, and the limit is ±{LARGEST_VALUE:g}. "
                "If that marks missing pixels, name it with --nodata."
            )
    if layer.weight == "area":
        weighted = [SUM_W, MAX_W] if layer.categorical else [SUM_W, SUM_VW, M2]
        stats[:, weighted] *= layer.grid.cell_area(sums.line + 1, sums.column + 1)[:, None]
    return sums


def _unplaced(corners: Corners) -> Bools:
    lost = np.isnan(corners.x + corners.y)
    if lost.ndim == 3:
        lost = np.asarray(lost.any(axis=-1))
    else:
        lost = lost[:-1, :-1] | lost[:-1, 1:] | lost[1:, 1:] | lost[1:, :-1]
    return np.asarray(lost if corners.placed is None else lost | ~corners.placed)
