"""Sums, tile by tile, how each scene differs from those near it in time."""

from collections import defaultdict

import numpy as np

from refgrid.core.arrays import Floats, Ints

NEIGHBOURS = 24  # that a scene is paired with on either side, and judged against
_NEAR, _NEAR_UNDATED = 8, 32  # how many others make the median of a cell
_MOST_SORTED = 2**20
_ROWS = 64


class Comparison:
    """Scenes are numbered in the order of `days`, which are all equal if undated.

    `passes` numbers each one's pass, ascending. A scene is compared only with other passes.
    """

    def __init__(self, days: Floats, passes: Ints | None = None) -> None:
        self.days = days
        self.passes = np.arange(len(days)) if passes is None else passes
        # Cells, Σ d and Σ d², where d is a scene less the median of the others.
        self.differences = np.zeros((len(days), 3))
        # pairs[x][y] has cells, Σ x, Σ x² and Σ x·y, over the cells that the two share.
        self.pairs: list[dict[int, Floats]] = [defaultdict(lambda: np.zeros(4)) for _ in days]
        self._near = _NEAR if len(days) and np.ptp(days) else _NEAR_UNDATED

    def add(self, numbers: Ints, means: Floats) -> None:
        """Take in `means` as (scenes, cells), NaN where unseen, with `numbers` ascending."""
        _, starts, passes = np.unique(self.passes[numbers], return_index=True, return_inverse=True)
        if len(starts) < 2:
            return
        width = _MOST_SORTED // (len(numbers) * self._near) + 1
        for start in range(0, means.shape[1], width):
            part = means[:, start : start + width]
            found = part - _median_of_others(_by_pass(part, starts), self._near)[passes]
            sums = ~np.isnan(found), np.nan_to_num(found), np.nan_to_num(found) ** 2
            self.differences[numbers] += np.sum(sums, axis=2).T
        for start in range(0, len(numbers), _ROWS):
            first = max(0, start - NEIGHBOURS)
            own, others = means[start : start + _ROWS], means[first : start + _ROWS + NEIGHBOURS]
            x, seen = np.nan_to_num(own), 1.0 * ~np.isnan(others).T
            products = ~np.isnan(own) @ seen, x @ seen, x**2 @ seen, x @ np.nan_to_num(others).T
            sums_by_pair = np.dstack(products)
            for row, column in np.argwhere(products[0]).tolist():
                at, beside = start + row, first + column
                if abs(at - beside) <= NEIGHBOURS and passes[at] != passes[beside]:
                    one, other = int(numbers[at]), int(numbers[beside])
                    self.pairs[one][other] += sums_by_pair[row, column]


def _by_pass(means: Floats, starts: Ints) -> Floats:
    """The mean of each run of scenes."""
    if len(starts) == len(means):
        return means
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(np.nan_to_num(means), starts)
        return np.asarray(sums / np.add.reduceat(1.0 * ~np.isnan(means), starts))


def _median_of_others(means: Floats, near: int) -> Floats:
    """For each value, the median of the `near` values round it in its cell."""
    order = np.argsort(np.isnan(means.T), axis=1, kind="stable")
    packed = np.take_along_axis(means.T, order, axis=1)  # each cell's values first, in order
    count, near = (~np.isnan(packed)).sum(axis=1)[:, None], min(near, len(means) - 1)
    rank = np.arange(len(means))
    first = np.clip(rank - near // 2, 0, np.maximum(count - 1 - near, 0))
    others = first[..., None] + np.arange(near)
    others += others >= rank[:, None]
    others += (np.arange(len(packed)) * len(means))[:, None, None]
    ordered = np.sort(packed.take(others), axis=2)
    known = np.minimum(count - 1, near).clip(1)[..., None]
    low, high = (np.take_along_axis(ordered, at, axis=2) for at in ((known - 1) // 2, known // 2))
    out = np.empty_like(packed)
    np.put_along_axis(out, order, (low + high)[..., 0] / 2, axis=1)
    return out.T
