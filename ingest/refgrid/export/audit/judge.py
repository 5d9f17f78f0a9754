"""Scores each scene on three counts: its level, its contrast and its pattern."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from refgrid.core.arrays import Floats
from refgrid.export.audit.compare import NEIGHBOURS, Comparison
from refgrid.export.audit.seasons import departure

_FALSE_ALARMS = 0.005  # for each count, the chance of one in a whole layer with normal errors
_LEAST_OVERLAP = 0.1  # of the largest, for a neighbour to be heard
_ONE_PASS = 5 / 1440  # days
_LEAST_CELLS = 16  # that show a contrast or a pattern
# However alike the others are, a standard deviation is taken to be at least:
_LEVEL_FLOOR = 0.25  # of the noise in a cell
_CONTRAST_FLOOR = 0.06  # of the contrast
_PATTERN_FLOOR = 0.08  # of the logarithm of the noise
_ACROSS_FLOOR = 0.03  # the same, against that between the scenes on either side


class Verdict(NamedTuple):
    bias: float  # NaN if no cell is shared, and so is `rms`
    rms: float
    cells: int
    score: float | None  # 1 or more looks wrong; None with too few others
    fault: str | None


def judge(comparison: Comparison) -> list[Verdict]:
    """One for each scene."""
    limit = -float(ndtri(_FALSE_ALARMS / 2 / max(len(comparison.days), 1)))
    verdicts, last, pairs = [], None, np.empty(0)
    for number, (cells, total, squares) in enumerate(comparison.differences.tolist()):
        if not cells:
            verdicts.append(Verdict(math.nan, math.nan, 0, None, None))
            continue
        bias, variance = total / cells, max(squares / cells - (total / cells) ** 2, 0)
        group, score, fault = _group(comparison, number), None, None
        if len({comparison.passes[one] for one in group}) > 2:  # of two, neither can be blamed
            if group != last:
                last, pairs = group, _pairs(comparison, group)
            scores, off_season = _scores(comparison.days[group], pairs, group.index(number))
            fault = max(scores, key=lambda name: scores[name])
            score = max(float(scores[fault]), 0) / limit
            bias = bias if off_season is None else off_season
        if bias**2 > variance:  # whichever count found it, this is what shows
            fault = "too high" if bias > 0 else "too low"
        rms, wrong = math.sqrt(variance + bias**2), score is not None and score >= 1
        verdicts.append(Verdict(bias, rms, int(cells), score, fault if wrong else None))
    return verdicts


def _group(comparison: Comparison, number: int) -> list[int]:
    """A scene, and those nearest in time that share enough of its ground."""
    shared, days = comparison.pairs[number], comparison.days
    least = _LEAST_OVERLAP * max((sums[0] for sums in shared.values()), default=0)
    others = [other for other, sums in shared.items() if sums[0] >= least]
    others.sort(key=lambda other: (abs(days[other] - days[number]), abs(other - number)))
    return sorted([number, *others[:NEIGHBOURS]])


def _pairs(comparison: Comparison, group: list[int]) -> Floats:
    """For each row's scene over the cells shared with each column's, a matrix of each of:

    the cells, its mean, its standard deviation, and the noise that no gain or offset explains.
    """
    none = np.zeros(4)
    sums = np.array([[comparison.pairs[one].get(other, none) for other in group] for one in group])
    cells = sums[..., 0]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, squares, products = sums.transpose(2, 0, 1)[1:] / cells
        # Below this, a variance is the rounding of its sums.
        least = 1e-12 * squares + 1e-100
        spread = np.sqrt(np.maximum(squares - mean**2, least))
        noise = spread * spread.T - (products - mean * mean.T)
        noise = np.sqrt(np.maximum(noise, np.sqrt(least * least.T)))
    return np.array([cells, mean, spread, noise])


def _scores(days: Floats, pairs: Floats, at: int) -> tuple[dict[str, float], float | None]:
    """Standard deviations by the name of the fault; and the bias, if a season had to be removed."""
    cells, mean, spread, noise = pairs
    others = np.arange(len(days)) != at
    ample = cells >= np.maximum(_LEAST_OVERLAP * cells.max(axis=1, keepdims=True), _LEAST_CELLS)
    gaps = abs(np.subtract.outer(days, days))
    # Tiles of one pass have the very same pixels, which says nothing of the noise.
    apart = gaps >= _ONE_PASS if gaps.max() >= _ONE_PASS else True
    noise = np.where(ample & apart, noise, np.inf)
    usual = _nearest(noise[others][:, others])

    # Scenes without dates may still have come in the order of time.
    course = days if gaps.max() else np.arange(len(days), dtype=float)
    level = departure(course, np.where(others, mean[:, at] - mean[at], 0), at)
    floor = _LEVEL_FLOOR * (float(np.median(usual)) if len(usual) else 0.0)
    floor = max(floor, 1e-6 * float(np.median(abs(mean[others, at]))), 1e-100)
    scores = {"too high" if level.size > 0 else "too low": min(level.z, abs(level.size) / floor)}

    if ample[at, others].all():
        contrast = departure(course, np.where(others, spread[:, at] / spread[at], 1), at)
        change = abs(math.log(max(1 - contrast.size, 1e-9)))
        name = "too much contrast" if contrast.size > 0 else "too little contrast"
        scores[name] = min(contrast.z, change / _CONTRAST_FLOOR)

    # The ground changes, so the others are matched only across as long a gap as this one's.
    # Where it changes fast, the nearest scenes on either side do not match each other either.
    across = _across(noise, at) if gaps.max() else 0.0
    gap, gaps = gaps[at, np.isfinite(noise[at])].min(initial=np.inf), gaps[others][:, others]
    as_far = gaps >= min(0.75 * gap, gaps.max())
    matches = np.log(_nearest(np.where(as_far, noise[others][:, others], np.inf)))
    if len(matches) > 1 and np.isfinite(own := noise[at].min()):
        middle = np.median(matches)
        scatter = 1.4826 * np.median(abs(matches - middle))
        scatter = math.hypot(scatter, _PATTERN_FLOOR * (1 + 4 / len(matches)))
        scores["another pattern"] = min(
            (math.log(own) - middle) / scatter, math.log(own / max(across, 1e-100)) / _ACROSS_FLOOR
        )
    return scores, level.size if level.seasonal else None


def _across(noise: Floats, at: int) -> float:
    """The least noise between two scenes close by on either side of one, or next to an end."""
    known = np.flatnonzero(np.isfinite(noise[at]))
    before, after = known[known < at][-2:], known[known > at][:2]
    if not (len(before) and len(after)):
        before = after = known[:3] if len(after) else known[-3:]
    least = float(noise[np.ix_(before, after)].min(initial=np.inf))
    return least if least < math.inf else 0.0


def _nearest(noise: Floats) -> Floats:
    """Each scene's noise against the one that is most like it, if it has any."""
    least = noise.min(axis=1)
    return np.asarray(least[np.isfinite(least)])
