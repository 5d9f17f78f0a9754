"""A layer's means beside its normals: the means of the same part of the year in other years."""

from datetime import date

import numpy as np
from scipy.sparse import csr_array

from refgrid.core.arrays import Floats, Ints, Window, inside, ranges
from refgrid.core.errors import NoDataError
from refgrid.export.cube.protocol import block_side
from refgrid.export.cube.stored import StoredCells
from refgrid.model.period import PERIODS, Days, Period
from refgrid.store.snapshot import Selection, Snapshot

_SUMS = ("weight", "total")
_MONTH, _DAY = "datetime64[M]", "datetime64[D]"


class Normals:
    """Compares the periods of a selection, merged by `merged`, with the days of a baseline.

    Each calendar month, or each period if that is longer, has a normal of its own. They merge
    with the weights of the means, so a cell that was seen only in June is compared with June.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        selection: Selection,
        baseline: tuple[date, date],
        merged: Period,
        within: Window,
    ) -> None:
        layer, (first, last) = selection.layer, baseline
        self._now = StoredCells(snapshot, selection, _SUMS, within)
        self._then = StoredCells(snapshot, Selection.of_days(layer, first, last), _SUMS, within)
        days, kind = self._now.days, PERIODS[layer.period]
        self._steps, self._count = np.zeros(len(days), np.int64), 1
        if not len(days):
            return
        # A part takes in its periods without data too: other years may have data in them.
        months = days[[0, -1]].astype(_MONTH) + np.array([-1, 2])
        periods = np.unique(kind.starts(np.arange(*months.astype(_DAY))))
        since, until = np.array([selection.first, selection.last], _DAY)
        periods = periods[(periods >= since) & (periods <= until)]
        keys = np.stack([merged.starts(periods), _middles(kind, periods).astype(_MONTH)])
        opens = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0))
        parts = np.cumsum(opens)[np.searchsorted(periods, days)] - 1
        used, self._parts = np.unique(parts, return_inverse=True)
        spans = periods[opens][used], periods[np.roll(opens, -1)][used]
        self._counterparts = _counterparts(kind, *spans, self._then.days)
        if not self._counterparts.nnz:
            raise NoDataError(
                f"{layer.name} holds no data here for that part of the year from {first} to "
                f"{last}. Give another --baseline; `refgrid scene list` shows the times."
            )
        self._now.keep_apart(days)
        self._then.keep_apart(self._then.days)

    def keep_apart(self, starts: Days) -> None:
        self._steps, self._count = np.searchsorted(starts, self._now.days, "right") - 1, len(starts)

    def read(self, window: Window) -> Floats:
        """Means and normals as (2, periods, height, width). Both are NaN where either is."""
        out = np.full((2, self._count, window.height, window.width), np.nan)
        merge = _matrix(self._steps, np.arange(len(self._steps)), (self._count, len(self._steps)))
        side = block_side(self._now.periods + self._then.periods)
        for part in window.split(side, side):
            if (now := self._now.read(part)) is None or (then := self._then.read(part)) is None:
                continue
            (weights, sums), (old_weights, old_sums) = _by_sum(now), _by_sum(then)
            with np.errstate(invalid="ignore"):
                normals = (self._counterparts @ old_sums) / (self._counterparts @ old_weights)
                known = ~np.isnan(normals := normals[self._parts])
                totals = [merge @ np.where(known, x, 0) for x in (sums, weights * normals, weights)]
                place = out[(..., *inside(part, window))]
                place[:] = (np.array(totals[:2]) / totals[2]).reshape(place.shape)
        return out


def _by_sum(values: Floats) -> Floats:
    """As (sums, periods, cells), with 0 for none."""
    return np.where(np.isnan(values), 0, values).reshape(*values.shape[:2], -1).swapaxes(0, 1)


def _middles(kind: Period, starts: Days) -> Days:
    return starts + (kind.ends(starts) - starts) // 2


def _counterparts(kind: Period, firsts: Days, lasts: Days, others: Days) -> csr_array:
    """For each run of periods, 1 at the `others` that stand at its place in their own year."""
    years = np.unique(others.astype("datetime64[Y]").astype(int))
    years = np.union1d(years, years + 1)  # a period may have its middle in the next one
    low, high = (kind.starts(_in_years(_middles(kind, days), years)) for days in (firsts, lasts))
    if kind.name == "day":  # the whole of February takes in the 29th
        closes = (lasts > firsts) & ((lasts + 1).astype(_MONTH) > lasts.astype(_MONTH))
        high[closes] = (high[closes].astype(_MONTH) + 1).astype(_DAY) - 1
    starts = np.searchsorted(others, low.ravel())
    counts = np.searchsorted(others, high.ravel(), "right") - starts
    rows = np.repeat(np.arange(len(firsts)).repeat(len(years)), counts)
    return _matrix(rows, ranges(starts, counts), (len(firsts), len(others)))


def _in_years(days: Days, years: Ints) -> Days:
    """Each date in each year from 1970, as (days, years). 29 February may become the 28th."""
    months = days.astype(_MONTH)[:, None]
    moved = (months.astype(int) % 12 + 12 * years).astype(_MONTH)
    same = moved.astype(_DAY) + (days[:, None] - months.astype(_DAY))
    return np.asarray(np.minimum(same, (moved + 1).astype(_DAY) - 1))


def _matrix(rows: Ints, columns: Ints, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape)
