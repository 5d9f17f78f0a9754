"""Medians and other percentiles of the observations in each zone, from the ledger."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import groupby

import numpy as np

from refgrid.core.arrays import Floats, Window, hull
from refgrid.core.errors import RefgridError
from refgrid.core.progress import Progress
from refgrid.export.columns import percent_of
from refgrid.export.cube.percentiles import weighted_quantiles
from refgrid.model.layer import Layer
from refgrid.store import queries
from refgrid.store.observations import Observations
from refgrid.store.snapshot import Selection, Snapshot
from refgrid.weigh.sums import TILE, Tile

MOST_OBSERVATIONS = 20_000_000  # held at once; sorting takes 70 bytes for each

# Cells along a line of a tile: the first, the one after the last, and the share of each in a zone.
Run = tuple[int, int, float]


def zonal_percentiles(
    view: Snapshot,
    layer: Layer,
    zones: Sequence[bytes | None],
    days: tuple[date, date] | None,
    by_period: bool,
    columns: Sequence[str],
    progress: Progress,
) -> dict[tuple[int, date | None], Floats]:
    """The columns, by the zone's number and the period, which is None unless `by_period`.

    Each tile is read once, and a zone's observations are held until its last tile is done.
    """
    if not (columns and (tiles := _runs_by_tile(view, layer, zones))):
        return {}
    first, last = days if days and layer.period != "all" else (date.min, date.max)
    window = hull([Window(k * TILE, l * TILE, TILE, TILE) for l, k in tiles])
    observations = Observations(view, Selection(layer, layer.period_of(first), last), window)
    if compacted := observations.compacted()[0]:
        raise RefgridError(
            f"{layer.name} has no {columns[0]} here: {compacted:,} of its scenes have been "
            "compacted, so their own values are gone. Use the mean, or a later --from."
        )
    shares = [(percent_of(name) or 0) / 100 for name in columns]
    tiles_left = Counter(zone for runs in tiles.values() for zone in runs)
    held: dict[int, dict[date | None, list[Floats]]] = defaultdict(lambda: defaultdict(list))
    sizes: Counter[int] = Counter()
    found = {}
    for done, tile in enumerate(sorted(tiles), 1):
        apart = by_period and layer.period != "all"
        for zone, period, seen in _of_tile(observations, tile, tiles[tile], apart):
            held[zone][period].append(seen)
            sizes[zone] += seen.shape[1]
        if sizes.total() > MOST_OBSERVATIONS:
            raise RefgridError(
                f"the {columns[0]} of these zones needs over {MOST_OBSERVATIONS:,} observations of "
                "cells at once. Take fewer dates or smaller zones."
            )
        for zone in tiles[tile]:
            tiles_left[zone] -= 1
            if not tiles_left[zone]:
                del sizes[zone]
                for period, parts in held.pop(zone, {}).items():
                    values, weights = np.concatenate(parts, axis=1)[:, None]
                    found[zone, period] = weighted_quantiles(values, weights, shares)[:, 0]
        progress(f"Percentiles of {layer.name}", done, len(tiles))
    return found


def _runs_by_tile(
    view: Snapshot, layer: Layer, zones: Sequence[bytes | None]
) -> dict[Tile, dict[int, list[Run]]]:
    tiles: dict[Tile, dict[int, list[Run]]] = defaultdict(lambda: defaultdict(list))
    with view.connection() as connection:
        for zone, line, start, stop, share in queries.zone_runs(connection, layer, zones):
            for left in range(start // TILE * TILE, stop, TILE):
                offset = line % TILE * TILE - left
                run = max(start, left) + offset, min(stop, left + TILE) + offset, share
                tiles[line // TILE, left // TILE][zone].append(run)
    return tiles


def _of_tile(
    observations: Observations, tile: Tile, zones: dict[int, list[Run]], by_period: bool
) -> Iterator[tuple[int, date | None, Floats]]:
    """For each zone and period, the values and weights of its observations as (2, count)."""
    runs = [run for own in zones.values() for run in own]
    cells = np.concatenate([np.arange(start, stop) for start, stop, _ in runs])
    shares = np.concatenate([np.full(stop - start, share) for start, stop, share in runs])
    ends = np.cumsum([sum(stop - start for start, stop, _ in own) for own in zones.values()])
    for period, group in groupby(observations.of_tile(tile), lambda one: by_period and one.period):
        stack: dict[int, Floats] = {}
        for _, entry, sums in group:
            # A swath that runs into the next period is still one observation.
            stack[entry] = sums.take(cells, axis=1) + stack.get(entry, 0)
        parts = np.split(np.stack(list(stack.values()), axis=1), ends[:-1], axis=2)
        for zone, (weights, sums), share in zip(zones, parts, np.split(shares, ends), strict=False):
            if (seen := weights > 0).any():
                pairs = np.stack([sums[seen] / weights[seen], (weights * share)[seen]])
                yield zone, period or None, pairs
