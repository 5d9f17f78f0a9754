"""Runs the parts of an image on threads, and hands back their tiles in order."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from typing import TypeVar

import rasterio

from refgrid.core.arrays import Window
from refgrid.core.parallel import all_cores
from refgrid.pipeline.weighing import Tally, Weighing
from refgrid.weigh.tile_buffer import Gatherer, TileSums

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_LEAST_CACHE = 32 * 2**20


class Workers:
    """A pool of threads that lasts for a whole call, so that their buffers are used again."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or all_cores()
        self._pool = ThreadPoolExecutor(self.count, "refgrid-weigh", _give_way)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(
        self, work: Callable[[_Item], _Result], items: Iterable[_Item]
    ) -> Generator[_Result, None, None]:
        """Results in order, with only a few worked out ahead. Close it to stop the work."""
        ahead: deque[Future[_Result]] = deque()
        try:
            for item in items:
                ahead.append(self._pool.submit(work, item))
                if len(ahead) > self.count + 1:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            wait([future for future in ahead if not future.cancel()])

    def weigh(
        self, weighing: Weighing, tallies: Sequence[Tally], parts: Sequence[Window] | None = None
    ) -> Generator[TileSums, None, None]:
        """After each part, the tiles that it completes. Adds to `tallies` as it goes."""
        parts = weighing.parts if parts is None else parts
        gatherer = Gatherer()
        with (
            _block_cache(weighing, self.count),
            closing(self.map(weighing.weigh, parts)) as results,
        ):
            for part, weighed in zip(parts, results, strict=True):
                for total, tally in zip(tallies, weighed.tallies, strict=True):
                    total.add(tally)
                ends_strip = part.column + part.width == weighing.image.width
                done = gatherer.add(weighed.tiles, ends_strip)
                yield done + gatherer.rest() if part is parts[-1] else done


def _give_way() -> None:
    """The database is the slowest stage, so where it shares the cores it goes first."""
    if sys.platform == "linux":  # elsewhere this would lower the whole process
        with suppress(OSError):
            thread = threading.get_native_id()
            os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + 5)


@contextmanager
def _block_cache(weighing: Weighing, workers: int) -> Iterator[None]:
    """GDAL's default would keep up to 5% of the machine's memory in blocks never needed again."""
    needed = max(_LEAST_CACHE, int(1.25 * workers * weighing.image.strip_bytes))
    with rasterio.Env(GDAL_CACHEMAX=needed):
        yield
