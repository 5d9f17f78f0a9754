"""Turns layers and options into blocks of values on the output's grid, for a writer to take."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import TypeVar

import numpy as np

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.crs import crs_label
from refgrid.core.errors import UsageError
from refgrid.core.parallel import all_cores
from refgrid.core.progress import Progress
from refgrid.export import output_grid as layout
from refgrid.export.columns import Band, choose_columns, main_column
from refgrid.export.cube.protocol import Cells, blank, block_side, moved, whole_grid, widened
from refgrid.export.cube.stored import Days, StoredCells
from refgrid.model.export_options import (
    FILL_DISTANCE,
    TABLES,
    ExportOptions,
    NoDataError,
    as_list,
    day_range,
    fill_sight,
)
from refgrid.model.grid import Grid
from refgrid.model.layer import ALL_TIME, PERIODS, Layer
from refgrid.store.server.connection import Server
from refgrid.store.snapshot import Selection, Snapshot, snapshot

log = logging.getLogger(__name__)

MOST_PIXELS = 4 * 10**9
PICTURE_SIDE = 1600  # pixels along the map, where no resolution is asked for
_MOST_PICTURE_PIXELS = 25 * 10**6
_MOST_WORKERS = 4
_TOLERANCE, _PICTURE_TOLERANCE = 2e-4, 0.05  # of a pixel

# One array for each band, as (periods, height, width). A layer without periods has one.
Block = list[Floats]
_Result = TypeVar("_Result")


@contextmanager
def open_plan(
    server: Server, names: Sequence[str], kind: str, options: ExportOptions, progress: Progress
) -> Iterator["Plan"]:
    """The plan for a format, on one snapshot of the database."""
    if not names:
        raise UsageError("no layer is named. Write it as `refgrid export LAYER OUT`.")
    if kind != "picture" and len(set(names)) < len(names):
        raise UsageError("a layer is named twice. For more of one layer, repeat --column.")
    workers = min(all_cores(), _MOST_WORKERS)
    with snapshot(server, names, workers) as moment:
        threads = ThreadPoolExecutor(workers, "refgrid-export")
        try:
            yield Plan(moment, kind, options, threads, progress)
        finally:
            threads.shutdown(cancel_futures=True)


class Plan:
    """What is exported: `bands` on `grid`, in the periods that start on `days`, if any."""

    def __init__(
        self,
        moment: Snapshot,
        kind: str,
        options: ExportOptions,
        threads: ThreadPoolExecutor,
        progress: Progress,
    ) -> None:
        self.options, self._threads, self._progress = options, threads, progress
        layers = moment.layers
        self.home = layers[0].grid
        self.crs = layout.output_crs(self.home, options)
        self.turn = layout.turn_of(self.crs)
        self.area = None if options.bounds is None else layout.asked_area(self.crs, options.bounds)
        self._reach = int(options.fill_distance or FILL_DISTANCE) if options.fill else 0
        progress("Looking at the cells", 0, 0)
        chosen = choose_columns(layers, as_list(options.columns), every=kind in TABLES)
        self.stored = self._stored(moment, chosen)
        blanks = [stored.layer.name for stored in self.stored if not stored.extent.width]
        if len(blanks) == len(layers):
            raise self.no_data()
        for name in blanks:
            log.warning("%s holds no data here, so it is left blank.", name)
        self.period = "all" if kind in ("geotiff", "picture") else _period(layers, options.period)
        self.days = self._keep_periods_apart()
        self.grid = self._lay_out(kind)
        self.variograms: dict[str, dict[str, float]] = {}
        self._sources = [self._source(stored, kind) for stored in self.stored]
        self.bands = [
            Band(stored.layer, column)
            for stored, (cells, _) in zip(self.stored, self._sources, strict=True)
            for column in cells.columns
        ]
        self.count = 0  # of pixels and periods with a value, once they have been read

    @cached_property
    def regridded(self) -> bool:
        return any(layout.offset_on(self.grid, stored.grid) is None for stored in self.stored)

    @property
    def planes(self) -> int:
        return len(self.bands) * (1 if self.days is None else len(self.days))

    def stored_of(self, band: Band) -> StoredCells:
        return next(stored for stored in self.stored if stored.layer is band.layer)

    def dtype_of(self, band: Band) -> str:
        """Counts stop being whole once they are averaged."""
        if band.categorical:
            return "int64"
        if band.column == "filled":
            return "int16"
        if band.column == "scenes" and not self.regridded:
            return "int32"
        return "float32" if self.options.float32 else "float64"

    def is_dated(self, band: Band) -> bool:
        return self.days is not None and band.layer.period != "all"

    def blocks(self, shape: tuple[int, int] | None = None) -> Iterator[tuple[Window, Block]]:
        """The windows of this width and height that hold any value, row by row."""
        return self.map(lambda window, block: (window, block), shape)

    def map(
        self, work: Callable[[Window, Block], _Result], shape: tuple[int, int] | None = None
    ) -> Iterator[_Result]:
        """Do work on each block in the threads that read them, and give the results in order."""
        width, height = shape or (block_side(self.planes),) * 2

        def job(window: Window) -> tuple[int, _Result] | None:
            block = self._read(window)
            count = 0 if block is None else int(np.count_nonzero(held(block)))
            return (count, work(window, block)) if block and count else None

        total = -(-self.grid.columns // width) * -(-self.grid.lines // height)
        for done, found in self._in_order(job, whole_grid(self.grid), width, height):
            self._progress("Exporting", done, total)
            if found:
                self.count += found[0]
                yield found[1]
        if not self.count:
            raise self.no_data()
        self._progress("Finishing the file", 0, 0)

    def _in_order(
        self, job: Callable[[Window], _Result], whole: Window, width: int, height: int
    ) -> Iterator[tuple[int, _Result]]:
        waiting: deque[tuple[int, Future[_Result]]] = deque()
        try:
            for number, window in self._windows(whole, width, height):
                waiting.append((number, self._threads.submit(job, window)))
                if len(waiting) > _MOST_WORKERS:
                    number, future = waiting.popleft()
                    yield number, future.result()
            while waiting:
                number, future = waiting.popleft()
                yield number, future.result()
        finally:  # the writer is about to close what the jobs may be using
            for _, future in waiting:
                if not future.cancel():
                    future.exception()

    def _windows(self, whole: Window, width: int, height: int) -> Iterable[tuple[int, Window]]:
        """Numbered windows, but for those that surely hold nothing: a sparse grid may be vast."""
        across = -(-whole.width // width)
        for row, strip in enumerate(whole.split(whole.width, height)):
            if any(cells.may_hold(moved(strip, *offset)) for cells, offset in self._sources):
                yield from enumerate(strip.split(width, height), row * across + 1)

    def _read(self, window: Window) -> Block | None:
        found = [cells.read(moved(window, *offset)) for cells, offset in self._sources]
        if all(values is None for values in found):
            return None
        return [
            band
            for values, (cells, _) in zip(found, self._sources, strict=True)
            for band in (blank(cells, window) if values is None else values).swapaxes(0, 1)
        ]

    def _stored(self, moment: Snapshot, chosen: list[list[str]]) -> list[StoredCells]:
        first, last = day_range(self.options.since, self.options.until)
        if (first, last) != (date.min, date.max):
            for layer in (layer for layer in moment.layers if layer.period == "all"):
                log.warning("%s has no periods, so the dates do not apply to it.", layer.name)
        found = []
        for layer, columns in zip(moment.layers, chosen, strict=True):
            grid = layer.grid
            within = layout.window_under(self.area, grid) if self.area else whole_grid(grid)
            if self._reach:
                within = widened(within, fill_sight(self._reach), grid)
                if main_column(layer) not in columns:
                    columns.insert(0, main_column(layer))
            periods = Selection(
                layer, layer.period_of(first), ALL_TIME if layer.period == "all" else last
            )
            found.append(StoredCells(moment, periods, columns, within))
        return found

    def _keep_periods_apart(self) -> Days | None:
        if self.period == "all":
            return None
        dated = [stored for stored in self.stored if stored.layer.period != "all"]
        days = np.concatenate([stored.days for stored in dated])
        days = np.unique(replace(dated[0].layer, period=self.period).periods_of(days))
        if not len(days):
            raise self.no_data()
        for stored in dated:
            stored.keep_apart(days)
        return days

    def _lay_out(self, kind: str) -> Grid:
        resolution, crs, area = self.options.resolution, self.crs, self.area
        data = [layout.part_of(s.grid, s.extent) for s in self.stored if s.extent.width]
        if kind in TABLES and resolution is None:  # its rows stay cells, whatever their CRS
            crs, area = self.home.crs, area if crs is self.home.crs else None
        grid = layout.lay_out(data, self.home, crs, resolution, area)
        if kind == "picture" and resolution is None:
            grid = _for_the_eye(grid, refine=crs is not self.home.crs)
        most = _MOST_PICTURE_PIXELS if kind == "picture" else MOST_PIXELS
        if grid.columns * grid.lines > most and (kind not in TABLES or resolution is not None):
            raise UsageError(
                f"the export would have {grid.columns:,} x {grid.lines:,} pixels, and the limit is "
                f"{most:,}. Give a larger --resolution, which is in the units of "
                f"{crs_label(crs)} unless written like 250m, or smaller --bounds."
            )
        return grid

    def _source(self, stored: StoredCells, kind: str) -> tuple[Cells, tuple[int, int]]:
        """A layer's values, and where the output's first pixel lies among them."""
        cells: Cells = stored
        if self.options.fill:
            from refgrid.export.cube.fill import Filled

            self._progress(f"Preparing to fill {stored.layer.name}", 0, 0)
            cells = filled = Filled(stored, self.options.fill, self._reach)
            if filled.variogram:
                self.variograms[stored.layer.name] = filled.variogram._asdict()
        if offset := layout.offset_on(self.grid, stored.grid):
            return cells, offset
        from refgrid.export.cube.regrid import Regridded

        tolerance = _PICTURE_TOLERANCE if kind == "picture" else _TOLERANCE
        return Regridded(cells, self.grid, tolerance), (0, 0)

    def no_data(self) -> NoDataError:
        options, layers = self.options, [stored.layer for stored in self.stored]
        names = " and ".join(layer.name for layer in layers)
        verb = "holds" if len(layers) == 1 else "hold"
        if self.area:
            extent = " ".join(f"{side:.10g}" for side in self.home.bounds)
            return NoDataError(
                f"{names} {verb} no data within those bounds"
                f"{' and dates' if options.since or options.until else ''}. --bounds are in "
                f"{crs_label(self.crs)}; the grid spans {extent} in {crs_label(self.home.crs)}."
            )
        if options.since or options.until:
            return NoDataError(
                f"{names} {verb} no data in those dates. `refgrid scene list` shows the times."
            )
        return NoDataError(f"{names} {verb} no data. Put some in with `refgrid ingest`.")


def held(block: Block) -> Bools:
    """Where any band has a value, as (periods, height, width)."""
    found = ~np.isnan(block[0])
    for band in block[1:]:
        found = found | ~np.isnan(band)
    return found


def _period(layers: Sequence[Layer], asked: str | None) -> str:
    """The one asked for, else the longest that a layer with periods has."""
    dated = [layer for layer in layers if layer.period != "all"]
    longest = min(dated or layers, key=lambda layer: PERIODS.index(layer.period))
    if asked and PERIODS.index(asked) > PERIODS.index(longest.period):
        raise UsageError(
            f"the period of {longest.name} is {longest.period!r}, which cannot be split by "
            f"{asked}. Give a longer --period."
        )
    if not asked and any(layer.period != longest.period for layer in dated):
        log.info("periods are merged by %s, as in %s.", longest.period, longest.name)
    return asked or longest.period


def _for_the_eye(grid: Grid, refine: bool) -> Grid:
    """No more pixels than a picture shows; with `refine`, enough to show the shapes of cells."""
    side = max(grid.columns, grid.lines)
    merged, split = math.ceil(side / PICTURE_SIDE), max(1, PICTURE_SIDE // 2 // side * refine)
    return replace(
        grid,
        cell_width=grid.cell_width * (merged / split),
        cell_height=grid.cell_height * (merged / split),
        columns=-(-grid.columns * split // merged),
        lines=-(-grid.lines * split // merged),
    )
