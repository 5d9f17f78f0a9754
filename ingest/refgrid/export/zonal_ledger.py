"""The rows of `values_in_zones`, from the ledger: quicker where zones cover much of a layer."""

import math
from datetime import date
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from refgrid.core.arrays import Floats, Ints, Window
from refgrid.core.parallel import Threads
from refgrid.core.progress import Progress
from refgrid.export.zone_tiles import ZoneTiles
from refgrid.store.observations import Observations, ledger_size
from refgrid.store.snapshot import Selection, Snapshot
from refgrid.weigh.sums import TILE, Tile

LEAST_CELLS = 50_000  # under the zones; for fewer, the ledger is not looked at
_MOST_BORDER = 1_000_000  # in cells; the runs along it are all held at once
_CELLS_PER_LEDGER_ROW = 800  # that the server sums in the time in which such a row is read


def is_quicker(view: Snapshot, selection: Selection, zones: gpd.GeoSeries) -> bool:
    """A guess from the zones' area, and from how many scenes a period has under them."""
    grid = selection.layer.grid
    if selection.layer.categorical or (shapely.get_dimensions(zones.values) == 0).any():
        return False
    with np.errstate(invalid="ignore"):
        placed = shapely.transform(
            zones.to_crs(grid.crs).to_numpy(), lambda xy: np.column_stack(grid.to_grid(*xy.T))
        )
        cells, border = np.nansum(shapely.area(placed)), np.nansum(shapely.length(placed))
    if not (cells >= LEAST_CELLS and border <= _MOST_BORDER):
        return False
    left, top, right, bottom = map(math.floor, shapely.total_bounds(placed).clip(0, 2**30))
    size = ledger_size(view, selection, Window(left, top, right + 1 - left, bottom + 1 - top))
    if not (size and size.rows):
        return False
    return bool(min(cells / size.tiles, TILE**2) * size.places > _CELLS_PER_LEDGER_ROW * size.rows)


def zonal_rows(
    view: Snapshot,
    selection: Selection,
    zones: ZoneTiles,
    by_period: bool,
    pool: Threads,
    progress: Progress,
) -> list[tuple[Any, ...]]:
    """Zone, period, mean, area, seen and total, for polygons in a layer of values."""
    if not zones.tiles:
        return []
    layer, observations = selection.layer, Observations(view, selection, zones.window)

    def of_tile(tile: Tile) -> list[tuple[date | None, Ints, Floats]]:
        numbers, starts, cells, shares, areas = zones.cells_in(tile)
        found = []
        for period, totals in observations.totals_of_tile(tile, by_period):
            weight, weighted, coverage = totals.take(cells, axis=1)
            has_data = weight > 0
            mean = weighted / np.where(has_data, weight, 1)
            terms = areas * mean, areas * has_data, areas * coverage.clip(max=1), shares * weighted
            found.append((period, numbers, np.add.reduceat(terms, starts, axis=1).T))
        return found

    sums: dict[date | None, Floats] = {}
    for done, found in enumerate(pool.map(of_tile, zones.tiles), 1):
        for period, numbers, terms in found:
            if period not in sums:
                sums[period] = np.zeros((zones.last_zone + 1, 4))
            sums[period][numbers] += terms
        progress(f"Zones of {layer.name}", done, len(zones.tiles))
    return [
        (zone, period, weighted / area, area, seen, total if layer.weight == "pixel" else None)
        for period, terms in sums.items()
        for zone, (weighted, area, seen, total) in enumerate(terms.tolist())
        if area > 0
    ]
