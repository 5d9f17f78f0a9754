"""Medians and other percentiles of the observations in each cell, from the ledger."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from refgrid.core.arrays import Floats, Ints, Window, inside, overlap
from refgrid.core.errors import RefgridError
from refgrid.export.columns import percent_of
from refgrid.export.cube.protocol import blank
from refgrid.store.observations import Observation, Observations
from refgrid.store.snapshot import Selection, Snapshot
from refgrid.weigh.sums import TILE, Tile

_MOST_HELD = 2**22  # observations times cells, at 16 bytes each
_MOST_SORTED = 2**16  # at once, to stay in the processor's cache
_EPOCH = 719163  # the ordinal of 1970-01-01


class Percentiles:
    """`Cells` whose columns are `median` or `pNN`. Its windows do not wrap round the globe."""

    def __init__(
        self, snapshot: Snapshot, selection: Selection, columns: Sequence[str], extent: Window
    ) -> None:
        layer = selection.layer
        self.grid, self.columns, self.extent, self.periods = layer.grid, columns, extent, 1
        self._shares = [(percent_of(name) or 0) / 100 for name in columns]
        self._starts: Ints = np.zeros(1, np.int64)
        self._observations = Observations(snapshot, selection, extent)
        scenes, latest = self._observations.compacted()
        if scenes:
            remedy = "Use the mean, or ingest the scenes into a new layer."
            if latest and layer.period != "all":
                remedy = f"Use the mean, or give --from a {layer.period} after that of {latest}."
            raise RefgridError(
                f"{layer.name} has no {columns[0]} here: {scenes:,} of its scenes have been "
                f"compacted, so their own values are gone. {remedy}"
            )

    def keep_apart(self, starts: Ints) -> None:
        """As `StoredCells.keep_apart`, in days from 1970."""
        self._starts, self.periods = starts, len(starts)

    def may_hold(self, window: Window) -> bool:
        return overlap(window, self.extent) is not None

    def read(self, window: Window) -> Floats | None:
        wanted = overlap(window, self.extent)
        if wanted is None:
            return None
        values = blank(self, window)
        for line in range(wanted.row // TILE, -(-(wanted.row + wanted.height) // TILE)):
            for column in range(wanted.column // TILE, -(-(wanted.column + wanted.width) // TILE)):
                square = Window(column * TILE, line * TILE, TILE, TILE)
                part = overlap(square, wanted)
                assert part is not None
                cells = np.arange(TILE * TILE).reshape(TILE, TILE)[inside(part, square)]
                place = values[(..., *inside(part, window))]
                place[:] = self._of_cells((line, column), cells.ravel()).reshape(place.shape)
        return values

    def _of_cells(self, tile: Tile, cells: Ints) -> Floats:
        """As (periods, columns, cells). A stack too deep to hold is read again for the rest."""
        out = np.full((self.periods, len(self.columns), len(cells)), np.nan)
        done = 0
        while done < len(cells):
            taken = cells[done:]
            for step, observations in groupby(self._observations.of_tile(tile), self._step):
                held: dict[int, Floats] = {}
                for _, entry, sums in observations:
                    # A swath that runs into the next period is still one observation.
                    held[entry] = sums.take(taken, axis=1) + held.get(entry, 0)
                    if len(held) * len(taken) > _MOST_HELD and len(taken) > 1:
                        taken = taken[: len(taken) // 2]
                        held = {key: kept[:, : len(taken)].copy() for key, kept in held.items()}
                out[step, :, done : done + len(taken)] = self._of_stack(list(held.values()))
            done += len(taken)
        return out

    def _step(self, observation: Observation) -> int:
        day = observation.period.toordinal() - _EPOCH
        return max(0, int(np.searchsorted(self._starts, day, side="right")) - 1)

    def _of_stack(self, stack: Sequence[Floats]) -> Floats:
        weights, sums = np.stack(stack).transpose(1, 2, 0)
        out, batch = np.empty((len(self._shares), len(sums))), _MOST_SORTED // len(stack) + 1
        for start in range(0, len(sums), batch):
            at = slice(start, start + batch)
            weight = np.ascontiguousarray(weights[at])
            with np.errstate(invalid="ignore"):
                means = np.ascontiguousarray(sums[at]) / weight
            out[:, at] = weighted_quantiles(means, weight, self._shares)
        return out


def weighted_quantiles(values: Floats, weights: Floats, shares: Sequence[float]) -> Floats:
    """The quantiles of each row, as (shares, rows). A missing value is NaN, and has no weight.

    In order, each value stands at the middle of its own weight, and between them runs a straight
    line. With equal weights that is Hazen's method.
    """
    missing = np.isnan(values)
    values = np.where(missing, np.inf, values)  # NaN would take numpy's slow sort
    first = np.arange(len(values)) * values.shape[1]
    order = np.argsort(values, axis=1) + first[:, None]
    ordered, weighed = values.take(order), weights.take(order)
    # Equal values go by weight, so that the order of ingest does not matter.
    tied = ((ordered[:, 1:] == ordered[:, :-1]) & (weighed[:, 1:] < weighed[:, :-1])).any(axis=1)
    if tied.any():
        weighed[tied] = weights.take(np.lexsort((weights[tied], values[tied])) + first[tied, None])
    reached = np.cumsum(weighed, axis=1)
    places = reached - weighed / 2
    last = first + np.maximum(values.shape[1] - missing.sum(axis=1) - 1, 0)
    out = np.empty((len(shares), len(values)))
    for share, found in zip(shares, out, strict=True):
        target = share * reached[:, -1]
        above = first + (places <= target[:, None]).sum(axis=1)
        below, above = (above - 1).clip(first, last), np.minimum(above, last)
        start, span = places.take(below), places.take(above) - places.take(below)
        along = np.divide(target - start, span, out=np.zeros(len(span)), where=span > 0)
        with np.errstate(invalid="ignore"):
            found[:] = ordered.take(below) + along * (ordered.take(above) - ordered.take(below))
    return out
