"""How far a fitted map is likely to lie from the truth, over the whole image.

A leave-one-out error speaks only for the places where points are. Between them and toward the
edges, models that check alike can differ widely.
"""

from collections.abc import Sequence

import numpy as np

from refgrid.adjust.models.tps import bending
from refgrid.adjust.models.transform import WarpCandidate
from refgrid.adjust.outliers.likelihood import ModelJudge, Scale, SheetJudge, cubic, quadratic
from refgrid.core.arrays import Floats, Ints

_STIFF = {"conformal": 0.0, "affine": 0.0, "projective": 2.0}  # and the cost of assuming each
_UNKNOWNS = 10  # of a typical truth; no fit comes nearer to it than their noise allows


def likely_errors(models: Sequence[WarpCandidate], used: Ints) -> Floats:
    """Each model's RMS distance in pixels from the plausible truths, as a geometric mean.

    The truths are stiff maps and smoothed bends, and each counts as much as its evidence.
    """
    survey = models[0].survey
    scale, keep = Scale(survey), np.isin(np.arange(len(survey)), used)
    lattice = survey.lattice(15, survey.image[used])
    fits = np.array([model.fit(used)(lattice) for model in models])
    truths = []
    for model, fit in zip(models, fits, strict=True):
        if model.name in _STIFF and (verdict := ModelJudge(scale, model).verdict(keep)):
            truths.append((fit, verdict.cost + _STIFF[model.name], verdict.noise))
    for kernel in (quadratic, cubic, bending):
        judge = SheetJudge(scale, kernel)
        if verdict := judge.verdict(keep):
            truths.append((judge.sheet(keep, lattice), verdict.cost, verdict.noise))
    if not truths:
        return np.ones(len(models))
    maps, costs, noises = map(np.array, zip(*truths, strict=True))
    squares = (((fits[:, None] - maps) / survey.pixel) ** 2).sum(axis=3).mean(axis=2)
    squares = np.nan_to_num(squares, nan=1e12) + noises**2 * _UNKNOWNS / len(used)
    return np.asarray(np.exp(np.average(np.log(squares) / 2, 1, np.exp(costs.min() - costs))))
