"""Totals on another grid. Each cell is shared out among the pixels, so the sum is kept.

`Regridded` cuts pixels by cells, and the slivers between its parts would lose a millionth. Here
cells are cut by pixels, as at ingest: a cell's shares add up to 1 whichever windows ask for them.
"""

import math
from functools import cached_property

import numpy as np

from refgrid.core.arrays import Floats, Window, overlap
from refgrid.core.crs import full_turn
from refgrid.core.logs import get_logger
from refgrid.core.sphere import METRES_PER_DEGREE
from refgrid.export.cube.protocol import Cells, block_side
from refgrid.export.cube.regrid import Regridded, cell_plane
from refgrid.export.output_grid import crs_name, lattice, window_under
from refgrid.model.grid import Grid
from refgrid.place.geotransform import Geotransform
from refgrid.place.mesh import PATCH
from refgrid.place.reproject.seams import mend_seams
from refgrid.place.reproject.to_grid import grid_target
from refgrid.weigh.overlap import cut
from refgrid.weigh.sums import SUM_VW, sum_pieces
from refgrid.write.pixel_grid import part_of

log = get_logger(__name__)

_STRAIGHT_DEGREES = 0.1  # a side this long bends by about 1/5000 of its length
_MAX_DIVISIONS = 8


class SharedOut(Regridded):
    """`Regridded`, for a source that has the column `total`."""

    def __init__(self, source: Cells, grid: Grid, tolerance: float) -> None:
        super().__init__(source, grid, tolerance)
        cells, self._at = source.grid, list(source.columns).index("total")
        turn = full_turn(cells.crs)
        degrees = max(cells.cell_width, cells.cell_height) * (
            360 / turn
            if turn
            else cells.crs.axis_info[0].unit_conversion_factor / METRES_PER_DEGREE
        )
        parts = 2 ** max(0, math.ceil(math.log2(degrees / _STRAIGHT_DEGREES)))
        self._divisions = parts = min(parts, _MAX_DIVISIONS) if self._bends else 1
        self._size = cells.columns * parts, cells.lines * parts
        self._placement = Geotransform(
            (cells.cell_width / parts, 0, cells.west, 0, -cells.cell_height / parts, cells.north),
            cells.crs,
        )
        self._target, self._warned = grid_target(cells.crs, grid), False

    def read(self, window: Window) -> Floats | None:
        totals = np.full((self.periods, window.height, window.width), np.nan)
        under = window_under(part_of(self.grid, window), self._source.grid)
        side = min(PATCH // self._divisions, block_side(self.periods * len(self.columns)))
        for occupied in self._occupied(overlap(under, self._source.extent) or under):
            for part in occupied.split(side, side):
                if (values := self._chunks.read(part)) is not None:
                    self._share(values[:, self._at], part, window, totals)
        values = super().read(window) if len(self.columns) > 1 else None
        if values is None:
            values = np.full((self.periods, len(self.columns), *totals.shape[1:]), np.nan)
        values[:, self._at] = totals
        return values

    def _share(self, values: Floats, cells: Window, window: Window, totals: Floats) -> None:
        """Add the totals of some cells to those of a window of pixels."""
        parts = self._divisions
        fine = Window(*(side * parts for side in cells))
        corners = self._placement.corners(fine, self._size, self._target, self._tolerance)
        if self._bends and not self.grid.turn:
            corners = mend_seams(corners, fine, self._placement, self._target, self._usual_side)

        def divided(plane: Floats) -> Floats:
            return plane.repeat(parts, axis=0).repeat(parts, axis=1) / parts**2

        live = ~np.isnan(divided(np.fmax.reduce(values)))
        plane = cell_plane(self.grid, window, self._bends)
        for pieces in cut(corners.x - window.column, corners.y - window.row, live, plane):
            if pieces.unplaced and not self._warned:
                self._warned = True
                log.warning(
                    "some cells have no place in %s, so their totals are left out.",
                    crs_name(self.grid.crs),
                )
            for step, found in zip(values, totals, strict=True):
                sums = sum_pieces(pieces, divided(step))
                at = sums.line, sums.column
                found[at] = np.nan_to_num(found[at]) + sums.stats[:, SUM_VW]

    @cached_property
    def _usual_side(self) -> float:
        """Of a part of a cell, in pixels."""
        column, row = (axis * self._divisions for axis in lattice(self._source.extent, 17))
        (u, v), (next_u, next_v) = (
            self._target.convert(*self._placement.to_ground(column + step, row + step))
            for step in (0, 0.01)
        )
        return float(np.nanmedian(np.hypot(next_u - u, next_v - v))) * 100
