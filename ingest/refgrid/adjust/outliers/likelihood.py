"""How well a model, with some points set aside as blunders, explains all the points.

The measure is the negative logarithm of the Bayesian evidence. Good points have Gaussian noise
of unknown size. Each unknown of the model, and each blunder, costs what it takes to state it to
the precision of that noise. So a flexible model and a long list of blunders compete on one scale.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from refgrid.adjust.control_set import Survey, on_one_line
from refgrid.adjust.estimator import Candidate, UnfitError
from refgrid.adjust.models.polynomial import terms
from refgrid.adjust.models.transform import Scaling
from refgrid.core.arrays import Bools, Floats

LEAST_NOISE = 0.1  # pixels
BLUNDER_COST = 2.0  # beyond that of saying which point it is and how far off
_ANY_BLUNDER_COST = 1.5
_STAGE_COST = 1.5  # of saying how large a group of unknowns is
_STIFFNESS = np.geomspace(1e-6, 1e2, 17)[:, None]


@dataclass(frozen=True)
class Verdict:
    """One account of the points. Lengths are in pixels of the usual size."""

    judge: "Judge"
    keep: Bools
    cost: float
    misses: Floats  # (n, 2)
    strain: Floats  # (n,); ranks the points from the best to the worst
    noise: float  # along one axis


class Scale:
    """What all judges of one survey share."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.scaling, self.origin = Scaling(survey.image), np.median(survey.ground, axis=0)
        self.image = self.scaling(survey.image)
        self.ground = (survey.ground - self.origin) / survey.pixel
        extent = max(float(np.ptp(survey.image, axis=0).max()), 10.0)
        self.variances = np.geomspace(LEAST_NOISE, extent / 4, 160) ** 2
        self._stiff: dict[bytes, tuple[float, float]] = {}

    def stiff_squares(self, keep: Bools) -> tuple[float, float]:
        """The sums of squared misses of a conformal fit, mirrored or not, and of an affine one."""
        if keep.tobytes() not in self._stiff:
            image, ground = (xy[keep] - xy[keep].mean(axis=0) for xy in (self.image, self.ground))
            affine = ((image @ np.linalg.lstsq(image, ground)[0] - ground) ** 2).sum()
            (a, b), (c, d) = image.T @ ground
            explained = max((a + d) ** 2 + (b - c) ** 2, (a - d) ** 2 + (b + c) ** 2)
            conformal = (ground**2).sum() - explained / max((image**2).sum(), 1e-300)
            self._stiff[keep.tobytes()] = max(conformal, affine), affine
        return self._stiff[keep.tobytes()]

    def stage(self, unknowns: int, gain: float) -> Floats:
        """The cost, at each noise level, of unknowns that take `gain` off the squared misses."""
        if unknowns <= 0:
            return np.zeros_like(self.variances)
        ratio = max(gain, 0.0) / (unknowns * self.variances)
        each: Floats = np.minimum(ratio, 1) + np.log(np.maximum(ratio, 1))
        return _STAGE_COST + unknowns / 2 * each

    def total(self, keep: Bools, costs: Floats, misses: Floats) -> tuple[float, float]:
        """The whole cost, over all noise levels and with the blunders, and the likeliest noise."""
        count, blunders = len(keep), len(keep) - int(keep.sum())
        squares = (misses[~keep] ** 2).sum(axis=1)
        squares[np.isnan(squares)] = 1e12
        costs = costs + (count - blunders - 2) * np.log(self.variances)
        costs += np.log(squares[:, None] + 16 * self.variances).sum(axis=0)
        naming = math.log(math.comb(count, blunders)) + blunders * BLUNDER_COST
        cost = float(_either(costs)) + naming + (_ANY_BLUNDER_COST if blunders else 0)
        return cost, math.sqrt(self.variances[costs.argmin()])


def _either(costs: Floats) -> Floats:
    """The cost of "one of these", along the first axis, when all are as likely beforehand."""
    least = costs.min(axis=0)
    return np.asarray(least - np.log(np.exp(np.maximum(least - costs, -50)).mean(axis=0)))


class Judge(ABC):
    """A model of the good points."""

    unknowns = 6

    def __init__(self, scale: Scale) -> None:
        self.scale = scale
        self._verdicts: dict[bytes, Verdict | None] = {}

    def verdict(self, keep: Bools) -> Verdict | None:
        """None where the points kept cannot fix the model, or are no majority."""
        key = keep.tobytes()
        if key not in self._verdicts:
            enough = keep.sum() >= max(3, len(keep) // 2 + 1)
            self._verdicts[key] = self._weigh(keep) if enough else None
        return self._verdicts[key]

    @abstractmethod
    def _weigh(self, keep: Bools) -> Verdict | None: ...


class ModelJudge(Judge):
    """The good points follow one of the candidates."""

    def __init__(self, scale: Scale, candidate: Candidate) -> None:
        super().__init__(scale)
        self.candidate, self.unknowns = candidate, candidate.parameters

    def _weigh(self, keep: Bools) -> Verdict | None:
        scale = self.scale
        if keep.sum() < self.candidate.fewest:
            return None
        try:
            misses = self.candidate.misses(np.flatnonzero(keep)) / scale.survey.pixel
        except UnfitError:
            return None
        squares = float((misses[keep] ** 2).sum())
        if not math.isfinite(squares):
            return None
        conformal, affine = scale.stiff_squares(keep)
        costs = squares / (2 * scale.variances)
        costs += scale.stage(min(self.unknowns, 6) - 4, conformal - affine)
        costs += scale.stage(self.unknowns - 6, affine - squares)
        cost, noise = scale.total(keep, costs, misses)
        strain = np.nan_to_num(np.hypot(*misses.T), nan=1e6)
        return Verdict(self, keep, cost, misses, strain, noise)


def waves(positions: Floats, knots: Floats) -> Floats:
    """Long and gentle, unlike the thin plate of `bending`, which can also crease."""
    return np.asarray(100 * np.exp(-((positions[:, None] - knots) ** 2).sum(axis=2)))


def quadratic(positions: Floats, knots: Floats) -> Floats:
    return 10 * terms(positions, 6)[:, 3:] @ terms(knots, 6)[:, 3:].T


def cubic(positions: Floats, knots: Floats) -> Floats:
    return 10 * terms(positions, 10)[:, 3:] @ terms(knots, 10)[:, 3:].T


class SheetJudge(Judge):
    """The good points follow a smoothing spline of unknown stiffness.

    `kernel` says how alike its bends are at two sets of positions. With `heights`, the points are
    also shifted in proportion to their height, as relief shifts them.
    """

    def __init__(
        self,
        scale: Scale,
        kernel: Callable[[Floats, Floats], Floats],
        heights: Floats | None = None,
    ) -> None:
        super().__init__(scale)
        self._kernel, self._bending = kernel, kernel(scale.image, scale.image)
        self._sheets: dict[bytes, tuple[Floats, Floats]] = {}
        self._trend = terms(scale.image, 3)
        if heights is not None:
            level = (heights - heights.mean()) / heights.std()
            self._trend = np.hstack((self._trend, self._trend * level[:, None]))

    def sheet(self, keep: Bools, image: Floats) -> Floats:
        """Where the sheet of an earlier verdict puts other image positions, in the plane."""
        scale, (trend, weights) = self.scale, self._sheets[keep.tobytes()]
        scaled = scale.scaling(image)
        ground = terms(scaled, 3) @ trend[:3] + self._kernel(scaled, scale.image[keep]) @ weights
        return np.asarray(ground * scale.survey.pixel + scale.origin)

    def _weigh(self, keep: Bools) -> Verdict | None:
        scale, width = self.scale, self._trend.shape[1]
        if keep.sum() < width + 3 or on_one_line(scale.image[keep]):
            return None
        ground, kernel = scale.ground[keep], self._bending[:, keep]
        free = np.linalg.qr(self._trend[keep], mode="complete")[0][:, width:]
        energies, shapes = np.linalg.eigh(free.T @ kernel[keep] @ free)
        shapes = free @ shapes
        amounts = shapes.T @ ground
        powers, spreads = (amounts**2).sum(axis=1), 1 + energies.clip(0) / _STIFFNESS
        costs = (powers / spreads).sum(axis=1, keepdims=True) / (2 * scale.variances)
        costs += np.log(spreads).sum(axis=1, keepdims=True)
        conformal, affine = scale.stiff_squares(keep)
        costs += scale.stage(2, conformal - affine)
        costs += scale.stage(2 * width - 6, affine - powers.sum())

        best = (costs + (keep.sum() - 2) * np.log(scale.variances)).min(axis=1).argmin()
        residuals = shapes @ (amounts / spreads[best, :, None])
        bends = kernel @ residuals / _STIFFNESS[best]
        trend = np.linalg.lstsq(self._trend[keep], ground - residuals - bends[keep])[0]
        self._sheets[keep.tobytes()] = trend, residuals / _STIFFNESS[best]
        misses = self._trend @ trend + bends - scale.ground
        cost, noise = scale.total(keep, _either(costs), misses)
        # A kept point pulls the sheet toward itself, so its miss is scaled to what it could be.
        strain = np.hypot(*misses.T)
        strain[keep] /= np.sqrt((shapes**2 @ (1 / spreads[best])).clip(1e-12))
        return Verdict(self, keep, cost, misses, strain, noise)
