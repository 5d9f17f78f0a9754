"""How well `auto` chooses on simulated points, and how long a fit takes."""

import logging
import time

import numpy as np
from pyproj import Transformer

from refgrid.adjust.solve import place_by_points
from refgrid.core.arrays import Window
from refgrid.model.options import PlacementOptions
from refgrid.place.placement import Target
from tests.support.simulated_gcps import (
    PIXEL,
    SIZE,
    TROUBLES,
    TRUTHS,
    UTM,
    awkward,
    bulged,
    creased,
    points_of,
    simulate,
    strongly_bent,
    true_map,
)


def choices():
    print("| Simulations | Within 1.5 times the best | Blunders missed | Good points dropped |")
    print("|---|---|---|---|")
    outcomes = [simulate(seed) for seed in range(600)]
    groups = {"scattered, the first 200": outcomes[:200], "scattered, all 600": outcomes}
    groups |= {f"of those, {t}": [o for o in outcomes if o.kind == t] for t in TRUTHS}
    outcomes = [simulate(seed, awkward) for seed in range(300)]
    groups |= {f"awkward: {t}": [o for o in outcomes if o.kind == t] for t in TROUBLES}
    groups["a local bulge"] = [simulate(seed, bulged) for seed in range(60)]
    groups["a crease"] = [simulate(seed, creased) for seed in range(60)]
    groups["a strong bend"] = [simulate(seed, strongly_bent) for seed in range(80)]
    for name, group in groups.items():
        blunders = sum(o.blunders for o in group)
        print(
            f"| {name} | {np.mean([o.ratio <= 1.5 for o in group]):.1%} "
            f"| {sum(o.missed for o in group)} of {blunders} "
            f"| {sum(o.wronged for o in group)} of {sum(o.count for o in group) - blunders} |"
        )


def times():
    print("\n| Points, 2% of them blunders | Model | CPU seconds to fit | Mpx/s to mesh |")
    print("|---|---|---|---|")
    target = Target(Transformer.from_crs(UTM, 4326, always_xy=True).transform, 360.0)
    cases = [(30, "auto"), (30, "tps"), (300, "auto"), (500, "tps"), (500, "tin")]
    cases += [(10_000, "auto"), (10_000, "tps"), (100_000, "auto")]
    for count, model in cases:
        rng = np.random.default_rng(count)
        image = rng.uniform((0, 0), SIZE, (count, 2))
        ground = true_map("wavy", rng)(image) + rng.normal(0, 0.3 * PIXEL, (count, 2))
        ground[::50] += rng.normal(0, 100 * PIXEL, ground[::50].shape)
        start = time.process_time()
        placement = place_by_points(points_of(image, ground), SIZE, PlacementOptions(model=model))
        fitted = time.process_time()
        for window in Window(0, 0, *SIZE).split(512, 512):
            placement.corners(window, SIZE, target, placement.default_tolerance)
        speed = np.prod(SIZE) / 1e6 / (time.process_time() - fitted)
        name = f"auto ({placement.model})" if model == "auto" else model
        print(f"| {count:,} | {name} | {fitted - start:.1f} | {speed:.1f} |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    choices()
    times()
