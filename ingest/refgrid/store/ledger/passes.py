"""Joins the scenes of one pass, so that ground which several of them saw counts once.

Within a cell, each sample point goes to the scene that saw most of the cell among those that saw
the point; equals share it. A scene's sums are scaled by the share of its points that it keeps. So
the result is exact where the scenes saw the same ground, or different ground, or where one saw all
that the others did; and it does not depend on their order.
"""

from collections.abc import Sequence

import numpy as np

from refgrid.core.arrays import Bools, Floats, Ints
from refgrid.model.new_scene import SceneKey
from refgrid.weigh.sample_points import POINTS, WHOLE
from refgrid.weigh.sums import (
    CATEGORICAL,
    CLASS_COVERAGE,
    COVERAGE,
    M2,
    SUM_VW,
    SUM_W,
    TILE,
    Seen,
    Sums,
    merge,
)

_SAME_COVERAGE = 1e-9
_BITS_SET = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(axis=1)


def pass_of(key: SceneKey) -> str | None:
    """What the scenes of one pass share. None for a scene with no product and no time."""
    if key.product and key.product.overpass:
        return key.product.overpass
    return key.time.isoformat() if key.time else None


def count_once(scenes: Sequence[Sums]) -> Sums:
    """The sums of a pass in one tile, from those of its scenes."""
    if len(scenes) == 1:
        return Sums(scenes[0].keys, scenes[0].stats)
    categorical = scenes[0].stats.shape[1] == len(CATEGORICAL)
    covered = CLASS_COVERAGE if categorical else COVERAGE
    scaled = [SUM_W, covered] if categorical else [SUM_W, SUM_VW, M2, covered]

    # One record for each scene in each of its cells.
    cells: list[Ints] = []
    coverage, seen, record_of_row = [], [], []
    for sums in scenes:
        assert sums.seen is not None
        own, starts, inverse = np.unique(sums.cells, return_index=True, return_inverse=True)
        record_of_row.append(inverse + sum(map(len, cells)))
        cells.append(own)
        coverage.append(np.add.reduceat(sums.stats[:, covered], starts))
        seen.append(np.bitwise_or.reduceat(sums.seen, starts))
    all_cells, all_coverage, all_seen = map(np.concatenate, (cells, coverage, seen))
    order = np.argsort(all_cells, kind="stable")
    depths = np.bincount(all_cells, minlength=TILE * TILE)[all_cells[order]]
    shares = np.ones(len(order))
    for depth in np.unique(depths[depths > 1]):
        records = order[depths == depth].reshape(-1, depth).T
        shares[records] = _shares(all_coverage[records], all_seen[records])

    parts = []
    for sums, records in zip(scenes, record_of_row, strict=True):
        kept = shares[records] > 0
        stats = sums.stats[kept]
        stats[:, scaled] *= shares[records][kept, None]
        parts.append(Sums(sums.keys[kept], stats))
    return merge(parts, same_scene=True)


def _shares(coverage: Floats, seen: Seen) -> Floats:
    """How much of each scene counts in each cell. All arrays are by scene, and then by cell."""
    seen = np.where(coverage[..., None] >= WHOLE, np.uint8(255), seen)
    points = _count(seen)
    shares = np.empty(coverage.shape)
    for scene, own in enumerate(seen):
        lead = coverage - coverage[scene]
        equals = abs(lead) <= _SAME_COVERAGE
        free = own & ~np.bitwise_or.reduce(seen * (lead > _SAME_COVERAGE)[..., None])
        kept = _kept_among(free, seen * equals[..., None])
        # A sliver between the points counts in full, unless another scene has the very same.
        twins = (equals & (points == 0)).sum(axis=0)
        shares[scene] = np.where(points[scene], kept, 1) / np.where(
            points[scene], points[scene], twins
        )

    # What the points only estimate is made to fill no more than the cell, and all of it where the
    # scenes cover it between them.
    exact: Bools = (shares == 1) & (points > 0)
    room = 1 - (coverage * exact).sum(axis=0)
    room[room < 1 - WHOLE] = 0
    estimated = (coverage * shares * ~exact).sum(axis=0)
    joined = (_count(np.bitwise_or.reduce(seen)) == POINTS) & (points.max(axis=0) < POINTS)
    fitted = (joined | (estimated > room)) & (estimated > 0)
    scale = np.divide(room, estimated, out=np.ones(len(room)), where=fitted)
    return np.where(exact, 1.0, np.minimum(shares * scale, 1.0))


def _kept_among(free: Seen, equals: Seen) -> Floats:
    """Counts the `free` points of each cell, each divided among the `equals` that saw it."""
    sharers = equals.any(axis=-1).sum(axis=0)
    is_alike = ((equals == free) | ~equals.any(axis=-1, keepdims=True)).all(axis=(0, 2))
    kept = _count(free) / np.maximum(sharers, 1)
    # Only the few cells where equals saw different points need them one by one.
    mixed = (sharers > 1) & ~is_alike
    claims = np.unpackbits(equals[:, mixed], axis=-1).sum(axis=0)
    kept[mixed] = (np.unpackbits(free[mixed], axis=-1) / np.maximum(claims, 1)).sum(axis=-1)
    return np.asarray(kept)


def _count(seen: Seen) -> Floats:
    return np.asarray(_BITS_SET[seen].sum(axis=-1), float)
