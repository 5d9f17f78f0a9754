"""The parts of pixels that lie in each cell: the geometry that every band shares."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from refgrid.core.arrays import Bools, Floats
from refgrid.core.errors import InputError
from refgrid.model.options import OVERLAPS
from refgrid.weigh.buffers import LINE, Places
from refgrid.weigh.kernel import cut_pixels

MAX_CELLS_A_PIXEL = 2**24
_PIECES = 2**18 + 2**16  # holds a usual block at once
_NO_WEIGHTS = np.empty(0)


@dataclass(frozen=True, kw_only=True)
class Plane:
    """A plane of unit cells, `columns` wide along u and `lines` high along v."""

    lines: int
    columns: int
    period: float = 0.0  # the length of 360° along u, if u is a longitude
    joins: bool = True  # whether a pixel's corners may differ by a period
    poles: tuple[float, float] = (-np.inf, np.inf)  # v of the north and south poles
    snap: float = 1e-9  # a corner this near an edge is on it
    eccentricity2: float = 0.0  # of the ellipsoid, where there are poles


@dataclass(frozen=True)
class Pieces:
    """Each row of `places` is a run of pixels in one cell: see `refgrid.weigh.layout`.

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
    u: Floats, v: Floats, live: Bools, plane: Plane, overlap: str = "exact", by_area: bool = False
) -> Iterator[Pieces]:
    """Cut the live pixels by the plane's cells, a bounded number of pieces at a time.

    `u` and `v` are corners as `refgrid.place.base.Corners` has them. `live` is (height, width).
    """
    own_corners = u.ndim == 3
    u, v = (np.ascontiguousarray(values, np.float64).ravel() for values in (u, v))
    frame = np.array([
        plane.lines, min(plane.columns, plane.period or np.inf), plane.period,
        plane.joins and plane.period > 0, *plane.poles, plane.snap, plane.eccentricity2,
    ])  # fmt: skip
    live, method = np.ascontiguousarray(live), OVERLAPS.index(overlap)
    areas, width = buffers.take("areas", live.size), live.shape[1]
    scratch = (
        np.empty((7, 8)),
        np.empty((8, width + 1)),
        np.empty((5, width)),
        np.empty((4, width), np.int32),
    )
    start, room = 0, _PIECES
    while start < live.size:
        places = buffers.take("places", 2 * room).view(np.int32)
        shares = buffers.take("shares", room)
        weights = buffers.take("weights", room) if by_area else _NO_WEIGHTS
        reached, count, unplaced = cut_pixels(
            u, v, own_corners, live, start, method, frame,
            places, shares, weights, areas, *scratch,
        )  # fmt: skip
        if reached == start:
            if room >= MAX_CELLS_A_PIXEL:
                raise too_many_cells_a_pixel()
            room = min(4 * room, MAX_CELLS_A_PIXEL)
            continue
        start = reached
        weights = weights if by_area else shares
        yield Pieces(
            places.reshape(room, 4)[:count], shares[:count], weights[:count], areas, unplaced
        )


def too_many_cells_a_pixel() -> InputError:
    return InputError(
        f"one of its pixels covers more than the limit of {MAX_CELLS_A_PIXEL:,} cells. "
        "Check its CRS (--crs), or use a grid with larger cells."
    )
