"""Medians and other percentiles of the observations in each zone, from the ledger."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import groupby

import numpy as np

from refgrid.core.arrays import Floats
from refgrid.core.errors import RefgridError
from refgrid.core.progress import Progress
from refgrid.export.columns import percent_of
from refgrid.export.cube.percentiles import weighted_quantiles
from refgrid.export.zone_tiles import ZoneCells, ZoneTiles
from refgrid.store.observations import Observations
from refgrid.store.snapshot import Selection, Snapshot
from refgrid.weigh.sums import Tile

MOST_OBSERVATIONS = 20_000_000  # held at once; sorting takes 70 bytes for each


def zonal_percentiles(
    view: Snapshot,
    selection: Selection,
    zones: ZoneTiles,
    by_period: bool,
    columns: Sequence[str],
    progress: Progress,
) -> dict[tuple[int, date | None], Floats]:
    """The columns, by the zone's number and the period, which is None unless `by_period`.

    Each tile is read once, and a zone's observations are held until its last tile is done.
    """
    if not zones.tiles:
        return {}
    layer, observations = selection.layer, Observations(view, selection, zones.window)
    if compacted := observations.compacted()[0]:
        raise RefgridError(
            f"{layer.name} has no {columns[0]} here: {compacted:,} of its scenes have been "
            "compacted, so their own values are gone. Use the mean, or a later --from."
        )
    shares = [(percent_of(name) or 0) / 100 for name in columns]
    tiles_left = Counter(zone for tile in zones.tiles for zone in zones.zones_in(tile))
    held: dict[int, dict[date | None, list[Floats]]] = defaultdict(lambda: defaultdict(list))
    sizes: Counter[int] = Counter()
    found = {}
    for done, tile in enumerate(zones.tiles, 1):
        for zone, period, seen in _of_tile(observations, tile, zones.cells_in(tile), by_period):
            held[zone][period].append(seen)
            sizes[zone] += seen.shape[1]
        if sizes.total() > MOST_OBSERVATIONS:
            raise RefgridError(
                f"the {columns[0]} of these zones needs over {MOST_OBSERVATIONS:,} observations of "
                "cells at once. Take fewer dates or smaller zones."
            )
        for zone in zones.zones_in(tile):
            tiles_left[zone] -= 1
            if not tiles_left[zone]:
                del sizes[zone]
                for period, parts in held.pop(zone, {}).items():
                    values, weights = np.concatenate(parts, axis=1)[:, None]
                    found[zone, period] = weighted_quantiles(values, weights, shares)[:, 0]
        progress(f"Percentiles of {layer.name}", done, len(zones.tiles))
    return found


def _of_tile(
    observations: Observations, tile: Tile, under: ZoneCells, by_period: bool
) -> Iterator[tuple[int, date | None, Floats]]:
    """For each zone and period, the values and weights of its observations as (2, count)."""
    zones, starts, cells, shares, _ = under
    for period, group in groupby(observations.of_tile(tile), lambda one: by_period and one.period):
        stack: dict[int, Floats] = {}
        for _, entry, sums in group:
            # A swath that runs into the next period is still one observation.
            stack[entry] = sums.take(cells, axis=1) + stack.get(entry, 0)
        parts = np.split(np.stack(list(stack.values()), axis=1), starts[1:], axis=2)
        pieces = zip(zones.tolist(), parts, np.split(shares, starts[1:]), strict=True)
        for zone, (weights, sums), share in pieces:
            if (seen := weights > 0).any():
                pairs = np.stack([sums[seen] / weights[seen], (weights * share)[seen]])
                yield zone, period or None, pairs
