"""Fills the gaps of a layer on the way out. Nothing is stored."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import ndimage

from refgrid.core.arrays import Bools, Floats, Window, grown, inside
from refgrid.core.logs import get_logger
from refgrid.export.columns import is_estimate
from refgrid.export.cube.computed import LayerCells
from refgrid.export.cube.kriging import ground_places, krige
from refgrid.export.cube.protocol import block_side, columns_per_turn, widened
from refgrid.export.cube.variogram import fit_variogram
from refgrid.model.export_options import fill_margin

log = get_logger(__name__)

_SAMPLES = 9
_PERIODS_PER_SAMPLE = 3


class Filled:
    """`Cells` with means, percentiles or classes filled in up to `reach` cells from data.

    The column `filled` marks those cells, and kriging adds `error`, of the first such column.
    """

    def __init__(self, source: LayerCells, method: str, reach: int) -> None:
        layer = source.layer
        self.grid, self.periods, self._source, self._reach = (
            source.grid,
            source.periods,
            source,
            reach,
        )
        self.extent = widened(source.extent, reach, self.grid)
        self._estimates = [at for at, name in enumerate(source.columns) if is_estimate(name, layer)]
        self._main = self._estimates[0]
        self.variogram = None
        if layer.categorical:
            log.info("%s holds classes, so its gaps are filled by majority.", layer.name)
        elif method == "kriging":
            self.variogram = fit_variogram(self._samples(), fill_margin(reach))
        self.columns = [*source.columns, "filled", *["error"] * (self.variogram is not None)]

    def may_hold(self, window: Window) -> bool:
        return self._source.may_hold(grown(window, self._reach))

    def read(self, window: Window) -> Floats | None:
        around = grown(window, fill_margin(self._reach) if self.variogram else self._reach + 1)
        stored = self._source.read(around)
        if stored is None:
            return None
        here, own = inside(window, around), len(self._source.columns)
        out = np.empty((self.periods, len(self.columns), window.height, window.width))
        out[:, :own] = stored[(..., *here)]
        out[:, own:] = np.where(np.isnan(out[:, self._main, None]), np.nan, 0)
        on_grid, places = self._on_grid(around), None
        for step, at in product(range(self.periods), reversed(self._estimates)):
            values, found = stored[step, at], out[step]
            empty = np.isnan(values)
            if empty.all() or not (empty & on_grid)[here].any():
                continue
            near = ndimage.distance_transform_edt(empty) <= self._reach
            gaps = np.zeros_like(empty)
            gaps[here] = (empty & on_grid & near)[here]
            if self.variogram:
                places = ground_places(self.grid, around) if places is None else places
                estimates, errors = krige(
                    values, places, gaps, self.variogram, fill_margin(self._reach)
                )
                found[own + 1][gaps[here]] = errors
            else:
                classes = self._source.layer.categorical
                estimates = spread(values, on_grid, self._reach, classes)[gaps]
            found[at][gaps[here]] = estimates
            found[own][gaps[here]] = np.where(np.isnan(estimates), np.nan, 1)
        return out

    def _on_grid(self, window: Window) -> Bools:
        line = np.arange(window.height)[:, None] + window.row
        column, period = np.arange(window.width) + window.column, columns_per_turn(self.grid)
        column = column % int(period) if period and not period % 1 else column
        return np.asarray(
            (line >= 0) & (line < self.grid.lines) & (column >= 0) & (column < self.grid.columns)
        )

    def _samples(self) -> Iterator[tuple[Floats, Floats]]:
        side = max(64, block_side(self.periods * len(self._source.columns), 2**16))
        for window in self._source.scattered(side, _SAMPLES):
            stored = self._source.read(window)
            if stored is not None:
                planes, places = stored[:, self._main], ground_places(self.grid, window)
                fullest = np.argsort(np.isnan(planes).sum(axis=(1, 2)))[:_PERIODS_PER_SAMPLE]
                yield from ((planes[step], places) for step in fullest)


def spread(values: Floats, allowed: Bools, passes: int, classes: bool) -> Floats:
    """Pass after pass, give each empty cell the mean, or the majority, of the eight round it."""
    rounds = np.pad(ndimage.distance_transform_cdt(np.isnan(values)) * allowed, 1).ravel()
    padded = np.pad(values, 1, constant_values=np.nan)
    flat, width = padded.ravel(), padded.shape[1]
    steps = np.delete(np.add.outer([-width, 0, width], [-1, 0, 1]), 4)
    cells = np.flatnonzero((rounds > 0) & (rounds <= passes))
    cells = cells[np.argsort(rounds[cells], kind="stable")]
    for ring in np.split(cells, np.flatnonzero(np.diff(rounds[cells])) + 1):
        near = flat[ring[:, None] + steps]
        if classes:
            near.sort(axis=1)  # so that the lowest class wins a tie
            votes = (near[:, :, None] == near[:, None]).sum(axis=2)
            flat[ring] = near[np.arange(len(ring)), votes.argmax(axis=1)]
        else:
            with np.errstate(invalid="ignore"):
                flat[ring] = np.nansum(near, axis=1) / (~np.isnan(near)).sum(axis=1)
    return padded[1:-1, 1:-1]
