"""The parts of pixels that lie in each cell: the geometry that every band shares."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from refgrid.core.arrays import Bools, Floats, Ints
from refgrid.core.errors import InputError
from refgrid.model.options import OVERLAPS
from refgrid.weigh.buffers import LINE, PIXEL, Places
from refgrid.weigh.kernel import cut_pixels
from refgrid.weigh.polygon import cut_rings

MAX_CELLS_PER_PIXEL = 2**24
_PIECES = 2**18 + 2**16  # holds a usual block at once
_NO_WEIGHTS = np.empty(0)


@dataclass(frozen=True, kw_only=True)
class CellPlane:
    """A plane of unit cells, `columns` wide along u and `lines` high along v."""

    lines: int
    columns: int
    period: float = 0.0  # the length of 360° along u, if u is a longitude
    joins: bool = True  # whether a pixel's corners may differ by a period
    poles: tuple[float, float] = (-np.inf, np.inf)  # v of the north and south poles
    snap: float = 1e-9  # a corner this near an edge is on it
    eccentricity2: float = 0.0  # of the ellipsoid, where there are poles

    @property
    def frame(self) -> Floats:
        """As the kernels take it."""
        return np.array([
            self.lines, min(self.columns, self.period or np.inf), self.period,
            self.joins and self.period > 0, *self.poles, self.snap, self.eccentricity2,
        ])  # fmt: skip


@dataclass(frozen=True)
class Pieces:
    """Each row of `places` is a run of pixels in one cell: see `refgrid.weigh.buffers`.

    The arrays are the thread's own buffers: they hold until its next cut.
    """

    places: Places
    shares: Floats  # the share of each of those pixels that lies in the cell
    weights: Floats  # the same; or by area, the share of the cell's ground that it covers
    areas: Floats  # of each whole pixel in cells, by flat index
    unplaced: int  # live pixels with no place on the plane

    @property
    def line(self) -> Places:
        """From 0."""
        return self.places[:, LINE]


class _Buffers(threading.local):
    """Fresh memory costs a page fault for every 4 kB, which is more than the kernel's own work."""

    def __init__(self) -> None:
        self._arrays: dict[str, Floats] = {}

    def take(self, name: str, size: int) -> Floats:
        held = self._arrays.get(name)
        if held is None or len(held) < size:
            held = self._arrays[name] = np.empty(size)
        return held[:size]


buffers = _Buffers()


def cut(
    u: Floats,
    v: Floats,
    live: Bools,
    plane: CellPlane,
    overlap: str = "exact",
    by_area: bool = False,
) -> Iterator[Pieces]:
    """Cut the live pixels by the plane's cells, a bounded number of pieces at a time.

    `u` and `v` are as in `refgrid.place.placement.Corners`. `live` is (height, width).
    """
    own_corners = u.ndim == 3
    u, v = (np.ascontiguousarray(values, np.float64).ravel() for values in (u, v))
    live, method = np.ascontiguousarray(live), OVERLAPS.index(overlap)
    areas, width = buffers.take("areas", live.size), live.shape[1]
    scratch = (
        np.empty((7, 8)),
        np.empty((8, width + 1)),
        np.empty((5, width)),
        np.empty((4, width), np.int32),
    )

    def fill(start: int, places: Places, shares: Floats, weights: Floats) -> tuple[int, int, int]:
        return cut_pixels(
            u,
            v,
            own_corners,
            live,
            start,
            method,
            plane.frame,
            places,
            shares,
            weights,
            areas,
            *scratch,
        )

    return _in_batches(fill, live.size, areas, by_area)


def cut_polygons(
    u: Floats, v: Floats, starts: Ints, pixels: Ints, areas: Floats, plane: CellPlane, by_area: bool
) -> Iterator[Pieces]:
    """`cut` for pixels that are polygons, as in `refgrid.place.reproject.outlines.Polygons`.

    `pixels` has each ring's flat pixel index.
    """
    ring = np.empty((7, np.diff(starts).max(initial=8)))

    def fill(start: int, places: Places, shares: Floats, weights: Floats) -> tuple[int, int, int]:
        return *cut_rings(u, v, starts, areas, start, plane.frame, places, shares, weights, ring), 0

    totals = np.bincount(pixels, areas).astype(np.float64)
    has_parts = len(np.unique(pixels)) < len(pixels)
    for pieces in _in_batches(fill, len(pixels), totals, by_area):
        places, rings = pieces.places, pieces.places[:, PIXEL].copy()
        places[:, PIXEL] = pixels[rings]
        shares = pieces.shares * areas[rings] / totals[pixels[rings]]
        weights = pieces.weights if by_area else shares
        if has_parts:  # a pixel's weight in a cell is that of all its parts
            places, same = np.unique(places, axis=0, return_inverse=True)
            shares, weights = (np.bincount(same, a).astype(np.float64) for a in (shares, weights))
        if len(places):
            yield Pieces(places, shares, weights, totals, 0)


def _in_batches(
    fill: Callable[[int, Places, Floats, Floats], tuple[int, int, int]],
    total: int,
    areas: Floats,
    by_area: bool,
) -> Iterator[Pieces]:
    """Have a kernel fill the buffers until it reaches `total`. They grow for a large pixel."""
    start, room = 0, _PIECES
    while start < total:
        places = buffers.take("places", 2 * room).view(np.int32)
        shares = buffers.take("shares", room)
        weights = buffers.take("weights", room) if by_area else _NO_WEIGHTS
        reached, count, unplaced = fill(start, places, shares, weights)
        if reached == start:
            if room >= MAX_CELLS_PER_PIXEL:
                raise too_many_cells_a_pixel()
            room = min(4 * room, MAX_CELLS_PER_PIXEL)
            continue
        start = reached
        weights = weights if by_area else shares
        yield Pieces(
            places.reshape(room, 4)[:count], shares[:count], weights[:count], areas, unplaced
        )


def too_many_cells_a_pixel() -> InputError:
    return InputError(
        f"one of its pixels covers more than the limit of {MAX_CELLS_PER_PIXEL:,} cells. "
        "Check its CRS (--crs), or use a grid with larger cells."
    )
