"""A bounded memory of the cells that were read last."""

import threading
from concurrent.futures import Future

from refgrid.core.arrays import Floats, Window, inside, moved, overlap
from refgrid.export.cube.protocol import Cells, blank, block_side

_CACHE_BYTES = 2**27


class ChunkCache:
    """Keeps the squares that were read last, since neighbouring pixels' windows overlap."""

    def __init__(self, source: Cells, side: int | None = None) -> None:
        planes = source.periods * len(source.columns)
        self.side = side or block_side(planes, 2**17)
        self._source, self._most = source, _CACHE_BYTES // (8 * planes * self.side**2)
        self._kept: dict[Window, Future[Floats | None]] = {}
        self._lock = threading.Lock()

    def read(self, window: Window) -> Floats | None:
        values, side = None, self.side
        left, top = window.column % side, window.row % side
        start = moved(window, -left, -top)
        squares = start._replace(
            width=-(-(window.width + left) // side) * side,
            height=-(-(window.height + top) // side) * side,
        )
        for square in squares.split(side, side):
            found, shared = self._square(square), overlap(square, window)
            if found is not None and shared:
                values = blank(self._source, window) if values is None else values
                values[(..., *inside(shared, window))] = found[(..., *inside(shared, square))]
        return values

    def _square(self, square: Window) -> Floats | None:
        mine: Future[Floats | None] = Future()
        with self._lock:
            kept = self._kept[square] = self._kept.pop(square, mine)
            if len(self._kept) > self._most:
                del self._kept[next(iter(self._kept))]
        if kept is mine:
            try:
                mine.set_result(self._source.read(square))
            except BaseException as error:
                mine.set_exception(error)
        return kept.result()
