"""A layer's means over all its periods, as an image that is read by windows."""

from datetime import date

import numpy as np

from refgrid.core.arrays import Floats, Window
from refgrid.model.layer import Layer
from refgrid.store.snapshot import Selection, Snapshot


class LayerMeans:
    """`extent` holds all its cells, and is None if it has none."""

    def __init__(self, snapshot: Snapshot, layer: Layer) -> None:
        self._snapshot, self._cells = snapshot, Selection(layer, date.min, date.max)
        grid = Window(0, 0, layer.grid.columns, layer.grid.lines)
        lines, lefts, rights = snapshot.spans(self._cells, grid)
        self.extent = None
        if len(lines):
            left, top = int(lefts.min()), int(lines[0])
            self.extent = Window(left, top, int(rights.max()) - left, int(lines[-1]) + 1 - top)

    def read(self, window: Window, step: int) -> Floats:
        """The mean of each square of `step` cells a side; NaN where it has none."""
        width, height = window.width // step, window.height // step
        weights, sums = np.zeros((2, height * width))
        for rows in self._snapshot.rows(self._cells, window, ["sum_w", "sum_vw"]):
            line, column = np.divmod(rows["cell"].astype(np.int64), window.width)
            at = line // step * width + column // step
            weights += np.bincount(at, rows["sum_w"], len(weights))
            sums += np.bincount(at, rows["sum_vw"], len(sums))
        return np.asarray(sums / np.where(weights > 0, weights, np.nan)).reshape(height, width)
