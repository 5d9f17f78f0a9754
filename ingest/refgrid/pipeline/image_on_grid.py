"""How an image's pixels meet a grid's cells."""

import math

import numpy as np

from refgrid.core.arrays import Bools, Window
from refgrid.core.errors import InputError
from refgrid.model.grid import Grid
from refgrid.place.geotransform import Geotransform
from refgrid.place.mesh import PATCH
from refgrid.place.placement import Corners
from refgrid.place.reproject.sampling import Extent, Overview
from refgrid.place.reproject.seams import mend_torn
from refgrid.place.reproject.to_grid import grid_target, same_plane
from refgrid.weigh.overlap import MAX_CELLS_A_PIXEL, Plane, too_many_cells_a_pixel

MAX_CELLS_A_SCENE = 4 * 10**9
_SNAP = 1e-6  # of a pixel or cell, whichever is smaller


class Projection:
    """An image on one grid. It refuses one that is past the limits."""

    def __init__(
        self, grid: Grid, overview: Overview, size: tuple[int, int], tolerance: float | None
    ) -> None:
        self._placement = placement = overview.placement
        self._size, self._tolerance = size, tolerance or placement.default_tolerance
        assert placement.crs is not None
        self.grid, self.extent = grid, overview.extent(grid)
        _refuse_past_limits(self.extent, grid)
        self.covers_most = self.extent.cells > 0.9 * self.extent.cells_a_pixel * size[0] * size[1]
        self._target = grid_target(placement.crs, grid)
        native = isinstance(placement, Geotransform) and same_plane(placement.crs, grid.crs)
        self._may_tear = (
            not grid.turn and not same_plane(placement.crs, grid.crs) and overview.is_wide()
        )
        snap = max(grid.edge_tolerance, _SNAP * float(np.fmin(1.0, self.extent.pixel_side)))
        poles = -math.inf, math.inf
        if grid.crs.is_geographic and grid.turn:
            _, v = grid.to_grid(np.zeros(2), np.array([0.25, -0.25]) * grid.turn)
            poles = tuple(np.where(abs(v - np.rint(v)) <= snap, np.rint(v), v))
        period = self._target.period
        self.plane = Plane(
            lines=grid.lines,
            columns=grid.columns,
            period=round(period) if abs(period - round(period)) <= snap else period,
            joins=not native,
            poles=poles,
            snap=snap,
            eccentricity2=grid.ellipsoid[1],
        )

    def corners(self, window: Window) -> Corners:
        corners = self._placement.corners(window, self._size, self._target, self._tolerance)
        if self._may_tear:
            return mend_torn(corners, window, self._placement, self._target, self.extent.pixel_side)
        return corners

    def near(self, strip: Window) -> Bools:
        """Which pixels of a full-width strip lie on the grid, or within a pixel or two of it."""
        near = np.zeros((strip.height, strip.width), bool)
        plane, margin = self.plane, 2 * self.extent.pixel_side
        for window in strip.split(PATCH, strip.height):
            corners = self.corners(window)
            if self.may_reach(corners):
                first = np.s_[..., 0] if corners.x.ndim == 3 else np.s_[:-1, :-1]
                u, v = corners.x[first] + margin, corners.y[first] + margin
                u = u % plane.period if plane.period else u
                near[:, window.slices[1]] = (
                    (u >= 0) & (u <= plane.columns + 2 * margin)
                    & (v >= 0) & (v <= plane.lines + 2 * margin)
                )  # fmt: skip
        return near

    def may_reach(self, corners: Corners) -> bool:
        """False only if the corners are surely off the grid."""
        north, south = np.fmin.reduce(corners.y, None), np.fmax.reduce(corners.y, None)
        west, east = np.fmin.reduce(corners.x, None), np.fmax.reduce(corners.x, None)
        period = self.plane.period
        if period and east - west >= period / 2:  # it may hold a pole
            return True
        shift = period * np.floor(east / period) if period else 0
        return bool(
            south >= 0 and north <= self.plane.lines and east >= shift
            and west - shift <= self.plane.columns
        )  # fmt: skip


def _refuse_past_limits(extent: Extent, grid: Grid) -> None:
    if extent.cells and min(extent.pixel_side**2, grid.lines * grid.columns) > MAX_CELLS_A_PIXEL:
        raise too_many_cells_a_pixel()
    if extent.cells > MAX_CELLS_A_SCENE:
        raise InputError(
            f"it covers about {extent.cells:.1e} cells of grid {grid.name}, and the limit for one "
            f"scene is {MAX_CELLS_A_SCENE:.0e}. Check its CRS (--crs), or use larger cells."
        )
