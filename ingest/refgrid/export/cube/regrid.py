"""Cells on another grid: area-weighted means, and the largest class.

Each output pixel is cut by the layer's cells with the kernel that ingest uses. Where the projection
bends a pixel's sides, the pixel is first divided until they are straight enough.
"""

import math
from collections.abc import Iterator

import numpy as np

from refgrid.core.arrays import Bools, Floats, Window, grown, inside
from refgrid.core.crs import same_plane
from refgrid.export.cube.aggregate import PixelSums
from refgrid.export.cube.cache import ChunkCache
from refgrid.export.cube.protocol import Cells, blank, columns_per_turn, whole_grid, wrapped
from refgrid.export.output_grid import lattice, locator, window_round
from refgrid.model.grid import Grid
from refgrid.place.mesh import PATCH, mesh_corners
from refgrid.weigh.overlap import CellPlane, cut

_MAX_DIVISIONS = 32
_SMALLEST_PART = 16
_PROBES = 8


class Regridded:
    """`Cells` whose cells are the pixels of `grid`, placed within `tolerance` pixels."""

    def __init__(self, source: Cells, grid: Grid, tolerance: float) -> None:
        self._tolerance = tolerance
        self.grid, self.extent = grid, whole_grid(grid)
        self.columns, self.periods = source.columns, source.periods
        self._source, self._chunks = source, ChunkCache(source)
        self._locate = locator(grid, source.grid)
        self._bends = not same_plane(grid.crs, source.grid.crs)
        self._period = columns_per_turn(source.grid)

    def may_hold(self, window: Window) -> bool:
        return True

    def read(self, window: Window) -> Floats | None:
        values = None
        for part, divisions in self._parts(window):
            sums = self._gather(part, divisions)
            if sums is not None:
                values = blank(self, window) if values is None else values
                place = values[(..., *inside(part, window))]
                place[:] = sums.result().reshape(place.shape)
        return values

    def _parts(self, window: Window) -> Iterator[tuple[Window, int]]:
        """Parts of the window that may hold data, and into how many a pixel's side is divided."""
        divisions = 1
        if self._bends:
            u, v = self._locate(*lattice(window, 2 * _PROBES + 1))
            if self._surely_empty(u, v):
                return
            divisions = min(
                _MAX_DIVISIONS, math.ceil(math.sqrt(self._bend(window) / self._tolerance))
            )
        side = max(window.width, window.height)
        if side * divisions <= PATCH or side <= _SMALLEST_PART:
            yield window, max(divisions, 1)
            return
        for part in window.split(-(-side // 2), -(-side // 2)):
            yield from self._parts(part)

    def _surely_empty(self, u: Floats, v: Floats) -> bool:
        if not np.isfinite(u + v).all():
            return False
        window = window_round(u, v, self._source.grid)
        assert window is not None
        margin = max(window.width, window.height) // _PROBES + 1
        return not self._source.may_hold(grown(window, margin))

    def _bend(self, window: Window) -> float:
        """How far the middle of a pixel's side lies from the straight line, in pixels."""
        column, row = (np.floor(axis) for axis in lattice(window, _PROBES + 1))
        steps = np.array([[0, 0.5, 1, 0, 0], [0, 0, 0, 0.5, 1]])[..., None, None]
        u, v = self._locate(column + steps[0], row + steps[1])
        u, v = u - u[0], v - v[0]
        if self._period:
            u -= self._period * np.rint(u / self._period)
        with np.errstate(invalid="ignore", divide="ignore"):
            area = np.abs(u[2] * v[4] - u[4] * v[2])
            bends = np.abs([u[1] * v[2] - v[1] * u[2], u[3] * v[4] - v[3] * u[4]]) / area
        # The rim of the world bends without bound, and is not worth following.
        if not np.isfinite(bends).all():
            bends = bends[np.isfinite(bends)]
            return float(np.median(bends)) if bends.size else 0.0
        return float(bends.max())

    def _gather(self, part: Window, divisions: int) -> PixelSums | None:
        grid = self._source.grid
        fine = Window(0, 0, part.width * divisions, part.height * divisions)

        def locate(column: Floats, row: Floats) -> tuple[Floats, Floats]:
            return self._locate(part.column + column / divisions, part.row + row / divisions)

        period = self._period if self._bends else 0.0
        u, v = mesh_corners(locate, fine, fine[2:], self._tolerance * divisions, period)
        under = window_round(u, v, grid) if self._bends else _span(u, v)
        if under is None:
            return None
        live = _whole_pixels(u, v) if self._bends and not period else np.ones(fine[:1:-1], bool)
        sums: PixelSums | None = None
        windows = [found for found, _ in wrapped(under, self._source.extent, self._period)]
        for window in (piece for found in _apart(windows) for piece in self._occupied(found)):
            values = self._chunks.read(window)
            if values is None:
                continue
            sums = sums or PixelSums([*self.columns] * self.periods, part)
            areas = np.ones(window.height)
            if grid.crs.is_geographic:
                areas = grid.cell_area(np.arange(window.height) + window.row + 1, 1)
            plane = cell_plane(grid, window, self._bends)
            for pieces in cut(u - window.column, v - window.row, live, plane, by_area=True):
                sums.add(pieces.places, pieces.weights * areas[pieces.line], divisions, values)
        return sums

    def _occupied(self, window: Window) -> Iterator[Window]:
        """The parts of a window of cells that may hold data, each small enough to read."""
        side, most = max(window.width, window.height), 4 * self._chunks.side
        if not self._source.may_hold(window):
            return
        if side <= most:
            yield window
            return
        half = -(-side // (2 * most)) * most
        for part in window.split(half, half):
            yield from self._occupied(part)


def cell_plane(grid: Grid, window: Window, joins: bool) -> CellPlane:
    """A window of a grid, as the kernel cuts by it."""
    poles = -math.inf, math.inf
    if grid.crs.is_geographic and grid.turn:
        v = grid.to_grid(np.zeros(2), np.array([0.25, -0.25]) * grid.turn)[1] - window.row
        poles = tuple(np.where(abs(v - np.rint(v)) <= 1e-6, np.rint(v), v))
    return CellPlane(
        lines=window.height,
        columns=window.width,
        period=columns_per_turn(grid),
        joins=joins,
        poles=poles,
        snap=max(grid.edge_tolerance, 1e-7),
        eccentricity2=grid.ellipsoid[1],
    )


def _span(u: Floats, v: Floats) -> Window:
    left, top = math.floor(u[0, 0] + 1e-7), math.floor(v[0, 0] + 1e-7)
    return Window(left, top, math.ceil(u[-1, -1] - 1e-7) - left, math.ceil(v[-1, -1] - 1e-7) - top)


def _apart(windows: list[Window]) -> Iterator[Window]:
    """Windows on the same lines, with no column twice."""
    done = -math.inf
    for window in sorted(windows):
        start, done = max(window.column, done), max(window.column + window.width, done)
        if start < done:
            yield Window(int(start), window.row, int(done - start), window.height)


def _whole_pixels(u: Floats, v: Floats) -> Bools:
    """False for a pixel over the seam of the layer's projection, whose corners are a map apart."""
    size = np.abs(u[1:, 1:] - u[:-1, :-1]) + np.abs(u[1:, :-1] - u[:-1, 1:])
    size += np.abs(v[1:, 1:] - v[:-1, :-1]) + np.abs(v[1:, :-1] - v[:-1, 1:])
    sample = size[::8, ::8][np.isfinite(size[::8, ::8])]
    return np.asarray(size < 20 * (np.median(sample) if sample.size else np.inf))
