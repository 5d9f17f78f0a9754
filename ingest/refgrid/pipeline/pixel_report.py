"""Tells the user what became of a scene's pixels, and refuses a scene that misses its grid."""

import logging

from refgrid.core.crs import crs_label
from refgrid.core.errors import InputError
from refgrid.model.grid import Grid
from refgrid.pipeline.weighing import Tally, Weighing
from refgrid.store.ledger.scenes import NewScene

log = logging.getLogger(__name__)

_WIDE_BORDER = 0.25  # of an image's rim
_SMALLEST_WITH_BORDER = 8  # pixels a side


def account(scene: NewScene, tally: Tally, weighing: Weighing, quiet: bool) -> None:
    """Put the counts in the scene, and say what the user should know unless `quiet`."""
    image, grid = weighing.image, scene.layer.grid
    if not tally.inside and not weighing.reaches(grid):
        raise _off_grid(weighing, grid)
    # Blocks that were not read are taken to be as valid as those that were.
    valid = tally.valid * image.width * image.height / max(tally.read, 1)
    scene.pixels = tally.inside
    scene.left_out = valid - tally.inside if valid - tally.inside > 1e-9 * valid else 0.0
    if quiet:
        return
    subject = f"{scene.name}, band {scene.band.key}" if len(weighing.layers) > 1 else scene.name
    if not tally.valid:
        log.warning("%s has no valid pixel on grid %s, so it adds nothing.", subject, grid.name)
    if tally.unplaced:
        log.warning(
            "%s: %s of its valid pixels (%s) have no place on the ground, and are left out.",
            subject, f"{tally.unplaced:,}", _percent(tally.unplaced / valid),
        )  # fmt: skip
    if (outside := scene.left_out - tally.unplaced) > 1e-9 * valid:
        log.warning(
            "%s: %s of its valid pixels lie outside grid %s, and are left out.",
            subject, _percent(outside / valid), grid.name,
        )  # fmt: skip
    rim = 2 * (image.width + image.height)
    has_border = tally.rim_zeros >= _WIDE_BORDER * rim and tally.zeros < tally.valid
    if has_border and min(image.width, image.height) >= _SMALLEST_WITH_BORDER:
        log.warning(
            "%s has a wide border of zeros (%s of its pixels) and declares no nodata, so they "
            "count as values. If they are fill, ingest it again with --nodata 0 --replace.",
            subject, _percent(tally.zeros / tally.read),
        )  # fmt: skip


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "under 0.1%"


def _off_grid(weighing: Weighing, grid: Grid) -> InputError:
    spans = weighing.overview.bounds(grid)
    if spans is None:
        lon_lat = weighing.overview.bounds()
        if lon_lat is None:
            return InputError("none of its pixels has a place on the Earth. Check its CRS (--crs).")
        where = f"{_extent(lon_lat)} in degrees"
    else:
        where = _extent(spans)
    return InputError(
        f"it lies wholly outside grid {grid.name}. In {crs_label(grid.crs)} (west, south, east, "
        f"north) the scene spans {where}, and the grid {_extent(grid.bounds)}. "
        "Use a grid that covers it, or give its true CRS with --crs."
    )


def _extent(bounds: tuple[float, ...]) -> str:
    return " ".join(f"{value:.8g}" for value in bounds)
