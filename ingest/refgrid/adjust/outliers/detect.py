"""Finds the control points that are wrong, even when they mask each other."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from refgrid.adjust.control_set import Survey, on_one_line
from refgrid.adjust.estimator import Candidate, UnfitError
from refgrid.adjust.model_selection import rms
from refgrid.adjust.models.polynomial import Polynomial
from refgrid.adjust.models.tps import SplineModel, bending
from refgrid.adjust.models.transform import components
from refgrid.adjust.outliers.likelihood import (
    BLUNDER_COST,
    LEAST_NOISE,
    Judge,
    ModelJudge,
    Scale,
    SheetJudge,
    Verdict,
    waves,
)
from refgrid.adjust.outliers.local_distortion import BulgeJudge
from refgrid.core.arrays import Bools, Floats, Ints

_CROWD = 300  # points; past this, each is judged by its neighbours
_TRIALS = 300
_STEEPEST = 0.25  # a bend moves no point by more than this share of its way to a sound one
_BEYOND_DOUBT = 3.0  # the logarithm of the odds, 20 to 1
_LEAST_BLUNDER = 1.0  # pixels


def find_blunders(survey: Survey, candidates: Sequence[Candidate]) -> Bools:
    """True for each point that is wrong, whichever of these models the others follow."""
    if len(survey) < 4:
        return np.zeros(len(survey), dtype=bool)
    if len(survey) > _CROWD:
        return _odd_in_a_crowd(survey, candidates)
    scale, heights = Scale(survey), survey.points.z
    models = [ModelJudge(scale, candidate) for candidate in candidates]
    sheets = [SheetJudge(scale, bending), SheetJudge(scale, waves)]
    if np.isfinite(heights).all() and np.ptp(heights) > 0:
        sheets.append(SheetJudge(scale, bending, heights))
    verdict = _best_account(models, sheets)
    if verdict is None or verdict.keep.all():
        return np.zeros(len(survey), dtype=bool)
    wrong = ~verdict.keep & _gross(survey, verdict)
    for excuse in (_on_a_bulge, _on_a_bend, _past_the_edge):
        wrong &= ~excuse(survey, verdict)
    return wrong & ~_in_doubt([*models, *sheets], ~wrong)


def _in_doubt(judges: Sequence[Judge], keep: Bools) -> Bools:
    """The suspects that some model can keep without being far less likely than the best."""
    doubted = np.zeros(len(keep), dtype=bool)
    if best := _cheapest(judge.verdict(keep) for judge in judges):
        for point in np.argwhere(~keep):
            rival = _cheapest(judge.verdict(_flipped(keep, point)) for judge in judges)
            doubted[point] = bool(rival and rival.cost < best.cost + _BEYOND_DOUBT)
    return doubted


def _best_account(models: Sequence[ModelJudge], sheets: Sequence[SheetJudge]) -> Verdict | None:
    found = [_improve(judge, _consensus(judge)) for judge in models]
    found += [_improve(judge, _peeled(judge)) for judge in sheets]
    # What one model has found is often the best start for another.
    shared = [verdict.keep for verdict in found if verdict]
    return _cheapest(_improve(judge, shared) for judge in (*models, *sheets))


def _cheapest(verdicts: Iterable[Verdict | None]) -> Verdict | None:
    return min(filter(None, verdicts), key=lambda verdict: verdict.cost, default=None)


def _consensus(judge: ModelJudge) -> Iterator[Bools]:
    """All the points, and the sets that agree best with fits to a few points drawn by lot."""
    survey, size = judge.scale.survey, judge.candidate.fewest
    yield np.ones(len(survey), dtype=bool)
    if len(survey) < size + 2:
        return
    subsets = np.random.default_rng(0).random((_TRIALS, len(survey))).argsort(axis=1)[:, :size]
    with suppress(np.linalg.LinAlgError):
        misses = judge.candidate.trial_misses(subsets) / survey.pixel
        if len(misses):
            yield from _likely_sets(np.hypot(misses[..., 0], misses[..., 1]), judge.unknowns, 4)


def _likely_sets(strains: Floats, unknowns: int, wanted: int) -> Iterator[Bools]:
    """The cuts through each trial's ranking that promise the least cost."""
    count = strains.shape[1]
    strains = np.nan_to_num(strains, nan=1e6).clip(0, 1e12)
    squares, kept = np.sort(strains, axis=1) ** 2 + LEAST_NOISE**2, np.arange(1, count + 1)
    spare = np.maximum(kept - unknowns / 2, 0.5)
    prices = np.log(squares) + BLUNDER_COST + 1
    costs = spare * np.log(squares.cumsum(axis=1) / spare)
    costs += prices.sum(axis=1, keepdims=True) - prices.cumsum(axis=1)
    costs[:, (kept <= count // 2) | (2 * kept <= unknowns)] = np.inf
    seen: set[bytes] = set()
    for trial in costs.min(axis=1).argsort()[: 10 * wanted]:
        keep = strains[trial].argsort().argsort() <= costs[trial].argmin()
        if keep.tobytes() not in seen and len(seen) < wanted:
            seen.add(keep.tobytes())
            yield keep


def _peeled(judge: Judge) -> Iterator[Bools]:
    """The sets that are left as the worst points go, a few at a time."""
    count = len(judge.scale.survey)
    keep = np.ones(count, dtype=bool)
    while keep.sum() >= 0.7 * count and (verdict := judge.verdict(keep)):
        yield keep
        keep = _flipped(keep, _worst_first(verdict)[: count // 40 + 1])


def _worst_first(verdict: Verdict) -> Ints:
    kept = np.flatnonzero(verdict.keep)
    return kept[np.argsort(-verdict.strain[kept])]


def _flipped(keep: Bools, points: Ints) -> Bools:
    keep = keep.copy()
    keep[points] ^= True
    return keep


def _improve(judge: Judge, starts: Iterable[Bools]) -> Verdict | None:
    """From the best start, drop and take back points for as long as that pays."""
    best = _cheapest(map(judge.verdict, starts))
    while best:
        order = best.strain.argsort()
        worst, nearest = _worst_first(best), order[~best.keep[order]]
        moves = [_flipped(best.keep, points) for points in (worst[:1], nearest[:1], nearest[:2])]
        moves += _likely_sets(best.strain[None], judge.unknowns, 1)
        better = _cheapest(map(judge.verdict, moves))
        if not (better and better.cost < best.cost):
            break
        best = better
    return best


def _gross(survey: Survey, verdict: Verdict) -> Bools:
    """Whether a miss is also large in the pixels where it lies, which grow toward a horizon."""
    lengths: Floats = np.hypot(*verdict.misses.T)
    if isinstance(verdict.judge, ModelJudge):
        axes = verdict.judge.candidate.axes(np.flatnonzero(verdict.keep), survey)
        pixels = components(verdict.misses * survey.pixel, *axes)
        lengths = np.hypot(*pixels.T)
        usual = rms(pixels[verdict.keep])
        return np.asarray(~(lengths < max(_LEAST_BLUNDER, 3 * usual)))
    return ~(lengths < _LEAST_BLUNDER)


def _gentle(survey: Survey, verdict: Verdict) -> Bools:
    """The suspects that a bend could have moved, being far enough from any sound point."""
    ways = np.linalg.norm(survey.image[:, None] - survey.image[verdict.keep], axis=2).min(axis=1)
    return np.asarray(~verdict.keep & (np.hypot(*verdict.misses.T) <= _STEEPEST * ways))


def _on_a_bulge(survey: Survey, verdict: Verdict) -> Bools:
    """The suspects whose miss is mostly explained by one bulge, if that is the likelier account."""
    gentle = _gentle(survey, verdict)
    if not gentle.any():
        return gentle
    judges = (BulgeJudge(verdict.judge.scale, width) for width in (3, 6))
    bulged = _cheapest(_improve(judge, [verdict.keep | gentle]) for judge in judges)
    if not bulged or bulged.cost > verdict.cost:
        return np.zeros(len(survey), dtype=bool)
    return np.asarray(gentle & (bulged.keep | (bulged.strain < np.hypot(*verdict.misses.T) / 2)))


def _on_a_bend(survey: Survey, verdict: Verdict) -> Bools:
    """The suspects that bear each other out: neighbours that a crease or bend has moved one way."""
    from scipy.sparse.csgraph import connected_components

    suspect, misses = ~verdict.keep, np.nan_to_num(verdict.misses)
    lengths, bent = np.hypot(*misses.T), np.zeros(len(survey), dtype=bool)
    distances = np.linalg.norm(survey.image[:, None] - survey.image, axis=2)
    ranks = distances.argsort(axis=1).argsort(axis=1)
    alike = (np.minimum(ranks, ranks.T) <= 6) & (
        misses @ misses.T > 0.8 * np.outer(lengths, lengths)
    )
    labels = connected_components(alike & suspect & suspect[:, None])[1]
    for label in np.flatnonzero(np.bincount(labels) >= 3):
        group = labels == label
        # Like misses have one cause, such as a wrong datum, unless a whole row or column has them.
        size, scatter = rms(misses[group]), rms(misses[group] - misses[group].mean(axis=0))
        equal = scatter < max(2.5 * verdict.noise, 0.22 * size)
        if equal and not (group.sum() > 4 and on_one_line(survey.image[group])):
            continue
        if not _gentle(survey, verdict)[group].all():
            continue
        used = np.flatnonzero(verdict.keep | group)
        with suppress(UnfitError):
            unforeseen = SplineModel(survey).left_out(used)[group[used]] / survey.pixel
            if rms(unforeseen) < 0.55 * size:
                bent[group] = np.hypot(*unforeseen.T) < 1.5 * size
    return bent


def _past_the_edge(survey: Survey, verdict: Verdict) -> Bools:
    """Suspects outside the other points, whose miss is small beside the bend extrapolated there.

    It holds only for the models that can take any shape, and so cannot know how a bend goes on.
    """
    from scipy.spatial import Delaunay

    image, keep = survey.image, verdict.keep
    if isinstance(verdict.judge, ModelJudge) and verdict.judge.candidate.name != "poly3":
        return np.zeros(len(survey), dtype=bool)
    model = survey.ground / survey.pixel + verdict.misses
    bend = model - Polynomial.through(image[keep], model[keep])(image)
    outside = Delaunay(image[keep]).find_simplex(image) < 0
    return np.asarray(outside & (np.hypot(*verdict.misses.T) < 0.4 * np.hypot(*bend.T)))


def _odd_in_a_crowd(survey: Survey, candidates: Sequence[Candidate]) -> Bools:
    """The normalised median test: a miss unlike its neighbours', by more than they differ."""
    from scipy.spatial import KDTree

    keep = np.ones(len(survey), dtype=bool)
    for _ in range(5):
        used, fits = np.flatnonzero(keep), []
        for candidate in candidates:
            with suppress(UnfitError):
                fits.append(np.nan_to_num(candidate.misses(used) / survey.pixel, nan=1e6))
        if not fits:
            break
        misses = min(fits, key=lambda fit: float(np.median(np.hypot(*fit.T))))
        around = misses[used[KDTree(survey.image[used]).query(survey.image, 25)[1][:, 1:]]]
        middle = np.median(around, axis=1)
        spread = np.median(np.linalg.norm(around - middle[:, None], axis=2), axis=1)
        limit = np.maximum(5.5 * np.maximum(spread, np.median(spread)), _LEAST_BLUNDER)
        before, keep = keep, np.hypot(*(misses - middle).T) <= limit
        if (before == keep).all():
            break
    return ~keep
