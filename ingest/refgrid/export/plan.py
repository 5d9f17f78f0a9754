"""Turns layers and options into blocks of values on the output's grid, for a writer to take."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from refgrid.core.arrays import Bools, Floats, Window, moved
from refgrid.core.errors import NoDataError, RefgridError, UsageError
from refgrid.core.logs import get_logger
from refgrid.core.parallel import Threads, all_cores
from refgrid.core.progress import Progress
from refgrid.export import output_grid
from refgrid.export.columns import ExportColumn
from refgrid.export.cube.computed import ComputedCells, LayerCells
from refgrid.export.cube.protocol import Cells, blank, block_side, whole_grid
from refgrid.export.output_grid import crs_name
from refgrid.export.sources import open_sources
from refgrid.export.subjects import Subject, layers_named, parse_subject
from refgrid.model.export_formats import ExportFormat
from refgrid.model.export_options import FILL_DISTANCE, ExportOptions, baseline_days
from refgrid.model.grid import Grid
from refgrid.model.layer import Layer
from refgrid.model.period import ALL, PERIODS, Days, Period, common_period
from refgrid.store.server.connection import Server
from refgrid.store.snapshot import Snapshot, snapshot
from refgrid.write.pixel_grid import part_of

log = get_logger(__name__)

_MAX_WORKERS = 4

# One array for each band, as (periods, height, width). A layer without periods has one.
Block = list[Floats]
_Result = TypeVar("_Result")


@contextmanager
def open_plan(
    server: Server,
    names: Sequence[str],
    kind: ExportFormat,
    options: ExportOptions,
    progress: Progress,
) -> Iterator["Plan"]:
    """The plan for a format, on one snapshot of the database."""
    if not names:
        raise UsageError("no layer is named. Write it as `refgrid export LAYER OUT`.")
    subjects = [parse_subject(name) for name in names]
    if not kind.repeats_layers and len({subject.name for subject in subjects}) < len(names):
        raise UsageError("a layer is named twice. For more of one layer, repeat --column.")
    workers = min(all_cores(), _MAX_WORKERS)
    with (
        snapshot(server, layers_named(names), workers) as moment,
        closing(Threads("export", workers)) as threads,
    ):
        yield Plan(moment, subjects, kind, options, threads, progress)


class Plan:
    """What is exported: `bands` on `grid`, in the periods that start on `days`, if any."""

    def __init__(
        self,
        moment: Snapshot,
        subjects: Sequence[Subject],
        kind: ExportFormat,
        options: ExportOptions,
        threads: Threads,
        progress: Progress,
    ) -> None:
        self.format, self.options, self._threads, self._progress = kind, options, threads, progress
        layers = moment.layers
        self.home = layers[0].grid
        self.crs = output_grid.output_crs(self.home, options)
        self.turn = output_grid.turn_of(self.crs)
        self.area = (
            None if options.bounds is None else output_grid.asked_area(self.crs, options.bounds)
        )
        self._reach = int(options.fill_distance or FILL_DISTANCE) if options.fill else 0
        progress("Looking at the cells", 0, 0)
        self.period = ALL if kind.merges_periods else _period(layers, options.period)
        self.stored = open_sources(
            moment, subjects, options, kind.is_table, self.area, self._reach, self.period
        )
        blanks = [stored.layer.name for stored in self.stored if not stored.extent.width]
        if len(blanks) == len(subjects):
            raise self.no_data()
        for name in blanks:
            log.warning("%s holds no data here, so it is left blank.", name)
        self.days = self._keep_periods_apart()
        self.grid = self._lay_out()
        self.variograms: dict[str, dict[str, float]] = {}
        self._sources = [self._source(stored) for stored in self.stored]
        self.bands = [
            self._band(stored, column)
            for stored, (cells, _) in zip(self.stored, self._sources, strict=True)
            for column in cells.columns
        ]
        self.count = 0  # of pixels and periods with a value, once they have been read

    @cached_property
    def regridded(self) -> bool:
        return any(output_grid.offset_on(self.grid, stored.grid) is None for stored in self.stored)

    @property
    def planes(self) -> int:
        return len(self.bands) * (1 if self.days is None else len(self.days))

    def stored_of(self, band: ExportColumn) -> LayerCells:
        return next(stored for stored in self.stored if stored.layer is band.layer)

    def dtype_of(self, band: ExportColumn) -> str:
        """Counts stop being whole once they are averaged."""
        if band.categorical:
            return "int64"
        if band.column == "filled":
            return "int16"
        if band.column == "scenes" and not self.regridded:
            return "int32"
        return "float32" if self.options.float32 else "float64"

    def is_dated(self, band: ExportColumn) -> bool:
        return self.days is not None and band.layer.period != "all"

    def blocks(self, shape: tuple[int, int] | None = None) -> Iterator[tuple[Window, Block]]:
        """The windows of this width and height that hold any value, row by row."""
        return self.map(lambda window, block: (window, block), shape)

    def map(
        self, work: Callable[[Window, Block], _Result], shape: tuple[int, int] | None = None
    ) -> Iterator[_Result]:
        """Do work on each block in the threads that read them, and give the results in order."""
        width, height = shape or (block_side(self.planes),) * 2

        def job(numbered: tuple[int, Window]) -> tuple[int, int, list[_Result]]:
            number, window = numbered
            block = self._read(window)
            count = 0 if block is None else int(np.count_nonzero(has_value(block)))
            return number, count, [work(window, block)] if block and count else []

        total = -(-self.grid.columns // width) * -(-self.grid.lines // height)
        windows = self._windows(whole_grid(self.grid), width, height)
        with closing(self._threads.map(job, windows, _MAX_WORKERS)) as jobs:
            for done, count, results in jobs:
                self._progress("Exporting", done, total)
                self.count += count
                yield from results
        if not self.count:
            raise self.no_data()
        self._progress("Finishing the file", 0, 0)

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

    def _band(self, stored: LayerCells, column: str) -> ExportColumn:
        if isinstance(stored, ComputedCells) and column == "mean":
            baseline = baseline_days(self.options.baseline)
            return ExportColumn(stored.layer, column, stored.subject.expression, baseline)
        return ExportColumn(stored.layer, column)

    def _keep_periods_apart(self) -> "Days | None":
        if self.period is ALL:
            return None
        dated = [stored for stored in self.stored if stored.layer.period != "all"]
        days = np.concatenate([stored.days for stored in dated])
        days = np.unique(self.period.starts(days))
        if not len(days):
            raise self._nothing_selected()
        for stored in dated:
            stored.keep_apart(days)
        return days

    def _lay_out(self) -> Grid:
        kind, resolution, crs, area = self.format, self.options.resolution, self.crs, self.area
        data = [part_of(s.grid, s.extent) for s in self.stored if s.extent.width]
        rows_are_cells = kind.is_table and resolution is None  # whatever the CRS of their shapes
        if rows_are_cells:
            crs, area = self.home.crs, area if crs is self.home.crs else None
        grid = output_grid.lay_out(data, self.home, crs, resolution, area)
        if kind.fitted_side and resolution is None:
            grid = _fitted(grid, kind.fitted_side, refine=crs is not self.home.crs)
        if grid.columns * grid.lines > kind.max_pixels and not rows_are_cells:
            raise UsageError(
                f"the export would have {grid.columns:,} x {grid.lines:,} pixels, and the limit is "
                f"{kind.max_pixels:,}. Give a larger --resolution, which is in the units of "
                f"{crs_name(crs)} unless written like 250m, or smaller --bounds."
            )
        return grid

    def _source(self, stored: LayerCells) -> tuple[Cells, tuple[int, int]]:
        """A layer's values, and where the output's first pixel lies among them."""
        cells: Cells = stored
        if self.options.fill:
            from refgrid.export.cube.fill import Filled

            self._progress(f"Preparing to fill {stored.layer.name}", 0, 0)
            cells = filled = Filled(stored, self.options.fill, self._reach)
            if filled.variogram:
                self.variograms[stored.layer.name] = filled.variogram._asdict()
        if offset := output_grid.offset_on(self.grid, stored.grid):
            return cells, offset
        from refgrid.export.cube.regrid import Regridded
        from refgrid.export.cube.totals import SharedOut

        regridded = SharedOut if "total" in cells.columns else Regridded
        return regridded(cells, self.grid, self.format.tolerance), (0, 0)

    def no_data(self) -> RefgridError:
        """Why nothing was found to write."""
        if self._is_undefined():
            return NoDataError(
                "the expression or anomaly has no value in any cell. It needs cells and periods "
                "that all its layers, and the baseline, have data for."
            )
        if self.crs is not self.home.crs and self._is_out_of_sight():
            return output_grid.cannot_show(self.crs)
        return self._nothing_selected()

    def _nothing_selected(self) -> NoDataError:
        options, layers = self.options, [stored.layer for stored in self.stored]
        names = " and ".join(layer.name for layer in layers)
        verb = "holds" if len(layers) == 1 else "hold"
        if self.area:
            extent = " ".join(f"{side:.10g}" for side in self.home.bounds)
            return NoDataError(
                f"{names} {verb} no data within those bounds"
                f"{' and dates' if options.since or options.until else ''}. --bounds are in "
                f"{crs_name(self.crs)}; the grid spans {extent} in {crs_name(self.home.crs)}."
            )
        if options.since or options.until:
            return NoDataError(
                f"{names} {verb} no data in those dates. `refgrid scene list` shows the times."
            )
        return NoDataError(f"{names} {verb} no data. Put some in with `refgrid ingest`.")

    def _is_undefined(self) -> bool:
        computed = any(isinstance(s, ComputedCells) and s.extent.width for s in self.stored)
        return computed and self.crs is self.home.crs and not self.area

    def _is_out_of_sight(self) -> bool:
        """Whether the output's CRS, and not the dates or bounds, leaves it empty."""
        if not self.area:
            return any(stored.extent.width for stored in self.stored)
        data = [part_of(s.grid, extent) for s in self.stored if (extent := s.full_extent()).width]
        return bool(data) and not any(output_grid.shows(part, self.crs) for part in data)


def has_value(block: Block) -> Bools:
    """Where any band has a value, as (periods, height, width)."""
    found = ~np.isnan(block[0])
    for band in block[1:]:
        found = found | ~np.isnan(band)
    return found


def _period(layers: Sequence[Layer], asked: str | None) -> Period:
    """The one asked for, else the shortest into which the layers with periods can all be merged."""
    dated = [layer for layer in layers if layer.period != "all"]
    period = PERIODS[asked] if asked else common_period(PERIODS[layer.period] for layer in dated)
    for layer in dated or layers:
        if not PERIODS[layer.period].fits_in(period):
            raise UsageError(
                f"the period of {layer.name} is {layer.period!r}, which cannot be split by "
                f"{asked}. Give a longer --period."
            )
    if not asked and any(layer.period != period.name for layer in dated):
        log.info("periods are merged by %s, to suit every layer.", period.name)
    return period


def _fitted(grid: Grid, most: int, refine: bool) -> Grid:
    """At most so many pixels a side; with `refine`, enough to show the shapes of the cells."""
    side = max(grid.columns, grid.lines)
    merged, split = math.ceil(side / most), max(1, most // 2 // side * refine)
    return replace(
        grid,
        cell_width=grid.cell_width * (merged / split),
        cell_height=grid.cell_height * (merged / split),
        columns=-(-grid.columns * split // merged),
        lines=-(-grid.lines * split // merged),
    )
