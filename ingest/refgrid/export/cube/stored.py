"""A layer's stored sums as the columns of its view, with periods merged by their sums."""

from collections.abc import Sequence
from datetime import date
from functools import cached_property

import numpy as np

from refgrid.core.arrays import Floats, Ints, Window, inside, moved, overlap
from refgrid.export.columns import percent_of
from refgrid.export.cube.cache import ChunkCache
from refgrid.export.cube.percentiles import Percentiles
from refgrid.export.cube.protocol import (
    NOWHERE,
    blank,
    block_side,
    columns_per_turn,
    whole_grid,
    wrapped,
)
from refgrid.model.period import Days
from refgrid.store.ledger.pg_binary import Columns
from refgrid.store.snapshot import Selection, Snapshot
from refgrid.weigh.sums import TILE
from refgrid.write.colours import Colour, class_colours

_TIE = 1 - 1e-9  # as in the views
_SUMS = {
    "mean": ("sum_w", "sum_vw"),
    "stddev": ("sum_w", "sum_vw", "m2", "min", "max"),
    "weight": ("sum_w",),
    "total": ("sum_vw",),
    "class": ("class", "sum_w"),
    "share": ("class", "sum_w"),
    "heaviest_class": ("class", "max_w"),
}


class StoredCells:
    """A layer's `Cells` within a window and a range of days. At first all periods are merged."""

    def __init__(
        self,
        snapshot: Snapshot,
        selection: Selection,
        columns: Sequence[str],
        within: Window,
    ) -> None:
        self.layer, self.grid, self.columns = selection.layer, selection.layer.grid, columns
        self.legend = snapshot.legends[self.layer.name]
        self.periods = 1
        self._snapshot, self._selection = snapshot, selection
        self._starts: Ints | None = None
        self._lines, self._lefts, self._rights = snapshot.spans(selection, within)
        self.extent = self._occupied(within) or NOWHERE
        self._summed = {at: name for at, name in enumerate(columns) if percent_of(name) is None}
        self._ranked = {at: name for at, name in enumerate(columns) if at not in self._summed}
        self._percentiles = None
        if self._ranked and self.extent.width:
            names = list(self._ranked.values())
            self._percentiles = Percentiles(snapshot, selection, names, self.extent)
            self._ranks = _by_tile(self._percentiles)

    @cached_property
    def days(self) -> Days:
        """The first day of each stored period."""
        return self._snapshot.distinct(self._selection, self.extent, "day").astype("datetime64[D]")

    @cached_property
    def classes(self) -> list[int]:
        """Every class that has any weight."""
        return list(self._snapshot.distinct(self._selection, self.extent, "class").tolist())

    @cached_property
    def colours(self) -> dict[int, Colour]:
        """By class. They are the same whatever the bounds and dates, so that maps compare."""
        classes, everything = self.classes, Selection(self.layer, date.min, date.max)
        coloured = {number for number, entry in self.legend.items() if entry.colour}
        if not coloured.issuperset(classes):
            classes = self._snapshot.distinct(everything, whole_grid(self.grid), "class").tolist()
        return class_colours({*classes, *self.legend}, self.legend)

    def full_extent(self) -> Window:
        """What `extent` would be with no bounds."""
        return StoredCells(self._snapshot, self._selection, [], whole_grid(self.grid)).extent

    def extremes(self) -> tuple[float, float, bool]:
        """The least and greatest pixel, and whether those of each cell are whole numbers."""
        return self._snapshot.extremes(self._selection, self.extent)

    def keep_apart(self, starts: Days) -> None:
        """From now on, merge only the periods from one of these days to the next."""
        self._starts, self.periods = starts.astype(np.int64), len(starts)
        if self._percentiles:
            self._percentiles.keep_apart(self._starts)
            self._ranks = _by_tile(self._percentiles)

    def read(self, window: Window) -> Floats | None:
        values, period = None, columns_per_turn(self.grid)
        for part, shift in wrapped(window, self.extent, 0 if period % 1 else period):
            occupied = self._occupied(part)
            if occupied is None:
                continue
            if self._ranked and (ranks := self._ranks.read(occupied)) is not None:
                values = blank(self, window) if values is None else values
                place = inside(moved(occupied, int(shift)), window)
                values[(slice(None), list(self._ranked), *place)] = ranks
            if not self._summed:
                continue
            for rows in self._snapshot.rows(self._selection, occupied, self._fields):
                values = blank(self, window) if values is None else values
                cell, step, found = self._reduce(rows)
                line, column = np.divmod(cell.astype(np.int64), occupied.width)
                line += occupied.row - window.row
                column += occupied.column + int(shift) - window.column
                at = step * values[0].size + line * window.width + column
                for index, column_values in zip(self._summed, found, strict=True):
                    values.ravel()[index * window.width * window.height :][at] = column_values
        return values

    def may_hold(self, window: Window) -> bool:
        parts = wrapped(window, self.extent, columns_per_turn(self.grid))
        return any(self._occupied(part) for part, _ in parts)

    def scattered(self, side: int, count: int) -> list[Window]:
        """Squares spread over the cells, the first of them sure to hold one."""
        if not self.extent.width:
            return []
        squares: dict[Window, None] = {}
        for number in range(count):
            at = len(self._lines) * (2 * number + 1) // (2 * count)
            left, right = self._lefts[at], self._rights[at] - 1
            column = int(left + (right - left) * (number * 0.618 % 1)) - self.extent.column
            row = int(self._lines[at]) - self.extent.row
            square = Window(column // side * side, row // side * side, side, side)
            squares[moved(square, *self.extent[:2])] = None
        return list(squares)

    def _occupied(self, window: Window) -> Window | None:
        """The part of a window that the spans of its lines reach."""
        at = slice(*np.searchsorted(self._lines, [window.row, window.row + window.height]))
        if at.start == at.stop:
            return None
        top, bottom = int(self._lines[at][0]), int(self._lines[at][-1]) + 1
        left, right = int(self._lefts[at].min()), int(self._rights[at].max())
        return overlap(window, Window(left, top, right - left, bottom - top))

    @property
    def _fields(self) -> list[str]:
        if self.layer.period == "all" and list(self._summed.values()) == ["mean"]:
            return ["mean"]
        fields = [field for name in self._summed.values() for field in _SUMS.get(name, (name,))]
        return list(dict.fromkeys(fields if self.periods == 1 else ["day", *fields]))

    def _reduce(self, rows: Columns) -> tuple[Ints, Ints | int, list[Floats]]:
        """The cell, the period's number, and each column's value, for each cell and period."""
        cell, step = rows.pop("cell"), 0
        if "mean" in rows:
            return cell, step, [rows["mean"]]
        key = cell
        if "day" in rows:
            assert self._starts is not None
            steps = np.searchsorted(self._starts, rows.pop("day"), side="right") - 1
            key = cell.astype(np.int64) * self.periods + steps
        if "class" in rows:
            key, rows = _by_class(key, rows)
        groups = _Groups(key)
        found = [_column(name, rows, groups) for name in self._summed.values()]
        cell, steps = np.divmod(key[groups.starts], self.periods)
        return cell, steps.astype(np.int64), found


def _by_tile(percentiles: Percentiles) -> ChunkCache:
    """The ledger is read by whole tiles, whatever the shape of the windows that are asked for."""
    planes = percentiles.periods * len(percentiles.columns)
    return ChunkCache(percentiles, min(TILE, block_side(planes, 2**21)))


class _Groups:
    """Runs of rows with equal keys."""

    def __init__(self, *keys: Ints) -> None:
        self._first = np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0))
        self.starts = np.flatnonzero(self._first)

    def reduce(self, how: np.ufunc, values: Floats) -> Floats:
        return values if len(values) == len(self.starts) else how.reduceat(values, self.starts)

    def spread(self, values: Floats) -> Floats:
        """Each group's value at each of its rows."""
        return np.asarray(values[np.cumsum(self._first) - 1])


def _by_class(key: Ints, rows: Columns) -> tuple[Ints, Columns]:
    """One row for each key and class."""
    classes = rows["class"]
    if ((key[1:] != key[:-1]) | (classes[1:] > classes[:-1])).all():
        return key, rows
    order = np.lexsort((classes, key))
    groups = _Groups(key[order], classes[order])
    return key[order][groups.starts], {
        name: groups.reduce(np.add if name == "sum_w" else np.maximum, values[order])
        for name, values in rows.items()
    }


def _column(name: str, rows: Columns, groups: _Groups) -> Floats:
    def total(field: str) -> Floats:
        return groups.reduce(np.add, rows[field])

    match name:
        case "mean":
            return total("sum_vw") / total("sum_w")
        case "stddev":
            shift = rows["sum_vw"] / rows["sum_w"] - groups.spread(_column("mean", rows, groups))
            spread = groups.reduce(np.add, rows["m2"] + rows["sum_w"] * shift**2) / total("sum_w")
            constant = _column("min", rows, groups) == _column("max", rows, groups)
            return np.where(constant, 0, np.sqrt(spread))
        case "min" | "max":
            return groups.reduce(np.minimum if name == "min" else np.maximum, rows[name])
        case "share":
            return groups.reduce(np.maximum, rows["sum_w"]) / total("sum_w")
        case "class" | "heaviest_class":
            weights = rows["sum_w" if name == "class" else "max_w"]
            leads = weights >= groups.spread(groups.reduce(np.maximum, weights)) * _TIE
            return groups.reduce(np.minimum, np.where(leads, rows["class"], np.inf))
    return total(_SUMS.get(name, (name,))[0])
