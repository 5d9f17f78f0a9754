"""How far one point of a short time series lies off the smooth course of the others.

The course is a Gaussian process about an unknown mean. Flat, smooth and yearly kernels are
averaged by their evidence, so a point at an end or after a gap is given the doubt that it is due.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from refgrid.core.arrays import Bools, Floats

_LENGTHS = np.array([0.08, 0.15, 0.3, 0.6, 1.5])  # as shares of the series' span
_YEARLY_LENGTHS = np.array([0.7, 1.5, 4])
_SIGNALS = 10.0 ** np.arange(7)  # variances, in those of the noise
_OUTLIER = 3.3  # another point that is this many standard deviations off is set aside
_ORDINARY = 2.0  # and one that is less hides no others


class Departure(NamedTuple):
    size: float  # the point less the course
    z: float  # the standard deviations of a normal variable that are as unlikely
    seasonal: bool  # whether the course is clearly not flat


class _Models(NamedTuple):
    """The first is the flat one."""

    precision: Floats  # (models, points, points), with the mean taken out
    evidence: Floats  # the logarithm of each one's prior and normalising constant
    kept: Bools  # the points that they are about

    def without(self, point: int) -> "_Models":
        column = self.precision[:, :, point]
        own = column[:, point].clip(1e-12)
        return _Models(
            self.precision - column[:, :, None] * (column / own[:, None])[:, None],
            self.evidence - np.log(own) / 2,
            self.kept & (np.arange(len(self.kept)) != point),
        )


def departure(days: Floats, values: Floats, at: int) -> Departure:
    """Of the point `at`, among three or more."""
    models, values = _models(tuple(days - days[0])), values - np.median(values)
    # Outliers hide each other, so up to a quarter are set aside on trial: Rosner's procedure.
    others, on_trial = models.without(at), []
    for _ in range((len(values) - 1) // 4):
        worst, found = _left_out(others, values)
        if found.z < _ORDINARY:
            break
        others = others.without(worst)
        on_trial.append(worst)
        while found.z > _OUTLIER and on_trial:
            models = models.without(on_trial.pop())
    return _left_out(models, values, at)[1]


def _left_out(models: _Models, values: Floats, at: int | None = None) -> tuple[int, Departure]:
    """A point against the rest: `at`, or the one without which they fit best."""
    values, freedom = np.where(models.kept, values, 0), models.kept.sum() - 2
    pulls = models.precision @ values
    own = np.diagonal(models.precision, axis1=1, axis2=2).clip(1e-12)
    misfit = (pulls @ values)[:, None]
    # For each model and each point left out: the misfit of the rest, and their likelihood.
    rest = np.maximum(misfit - pulls**2 / own, 1e-12 * abs(misfit) + 1e-200)
    likely = models.evidence[:, None] - (np.log(own) + freedom * np.log(rest)) / 2
    if at is None:
        at = int(np.where(models.kept, likely.max(axis=0), -np.inf).argmax())
    shares = np.exp(likely[:, at] - likely[:, at].max())
    shares /= shares.sum()
    sizes = pulls[:, at] / own[:, at]
    size = float(shares @ sizes)
    t = sizes * np.sqrt(own[:, at] * freedom / rest[:, at])
    tail = shares @ stdtr(freedom, -t if size > 0 else t)
    return at, Departure(size, -float(ndtri(min(max(tail, 1e-300), 0.5))), shares[0] < 0.05)


@lru_cache(maxsize=8)
def _models(days: tuple[float, ...]) -> _Models:
    """The flat one is as likely beforehand as all the others together."""
    lags = np.subtract.outer(days, days)
    kernels = [np.zeros((1, *lags.shape))]
    if span := lags.max():
        smooth = (lags / span / _LENGTHS[:, None, None]) ** 2 / 2
        yearly = 2 * (np.sin(np.pi * lags / 365.25) / _YEARLY_LENGTHS[:, None, None]) ** 2
        kernels += [signal * np.exp(-np.concatenate([smooth, yearly])) for signal in _SIGNALS]
    covariance = np.concatenate(kernels) + np.eye(len(days))
    inverse = np.linalg.inv(covariance)
    sums = inverse.sum(axis=2)
    totals = sums.sum(axis=1)
    evidence = -(np.linalg.slogdet(covariance)[1] + np.log(totals)) / 2
    evidence[0] += np.log(len(evidence))
    precision = inverse - sums[:, :, None] * (sums / totals[:, None])[:, None]
    return _Models(precision, evidence, np.ones(len(days), bool))
