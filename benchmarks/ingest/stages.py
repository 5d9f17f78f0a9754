"""Decoding, placing and weighing with no database, beside gdalwarp and HARP."""

from contextlib import closing

import numpy as np
import rasterio

from benchmarks.ingest import peers
from benchmarks.ingest.bench import heading, row, run, seconds
from benchmarks.ingest.workloads import BOUNDS, CELL, scene
from refgrid.georeference.choose import choose_placement
from refgrid.model.grid import Grid
from refgrid.model.layer import Layer
from refgrid.model.options import IngestOptions
from refgrid.pipeline.weighing import Tally, Weighing
from refgrid.pipeline.workers import Workers
from refgrid.read.open import open_source
from refgrid.weigh.sums import SUM_VW, SUM_W
from tests.support.overlap_oracle import expected_cells
from tests.support.peers import run as harp_output

GRID = Grid.from_bounds("g", BOUNDS, CELL)
LAYER = Layer(
    id=1, name="a", grid=GRID, categorical=False, period="all", weight="pixel", units=None
)
AVERAGE, SUM = ("-r", "average"), ("-r", "sum", "-et", "0")


def weigh(path, workers=None):
    with open_source(str(path), ["1"]) as source, closing(Workers(workers)) as pool:
        (image,) = source.images
        weighing = Weighing(image, choose_placement(image, IngestOptions()), [LAYER])
        return [tile for tiles in pool.weigh(weighing, [Tally()]) for tile in tiles]


def errors(folder):
    """Each program's RMS error in wholly covered cells, as a share of the means' spread."""
    sample = scene(folder, 500)
    truth = expected_cells(sample, GRID)
    inner = [
        (l, k) for l, k in truth if all((l + i, k + j) in truth for i in (-2, 2) for j in (-2, 2))
    ]
    weights, means = np.array([truth[cell][:2] for cell in inner]).T
    l, k = np.array(inner).T

    def warped(method):
        run(*peers.gdalwarp(sample, folder / "warped.tif", *method))
        with rasterio.open(folder / "warped.tif") as file:
            top, left = peers.first_cell(file.bounds.left, file.bounds.top)
            return file.read(1)[l - top, k - left]

    ours = {}
    for slot, sums in weigh(sample):
        cells = zip(*sums.addresses(slot.tile), strict=True)
        ours |= zip(cells, sums.stats[:, SUM_VW] / sums.stats[:, SUM_W], strict=True)
    command, (top, left) = peers.harp(sample, folder)
    found = {
        "refgrid": np.array([ours[cell] for cell in inner]),
        "gdalwarp -r average": warped(AVERAGE),
        "gdalwarp -r sum -et 0": warped(SUM) / weights,
        "HARP bin_spatial": harp_output(command, "v")[0][l - top, k - left],
    }
    return {name: np.sqrt(np.mean((got - means) ** 2)) / means.std() for name, got in found.items()}


def without_a_database(bench):
    folder = bench.folder
    error = errors(folder)
    whole, part, tiny = scene(folder), scene(folder, 2000), scene(folder, 8)

    def warp(path, method):
        return seconds(lambda: run(*peers.gdalwarp(path, folder / "warped.tif", *method)))

    def ours(path, workers=None):
        return bench.median(lambda: seconds(lambda: weigh(path, workers)))

    gdal_start = bench.median(lambda: warp(tiny, AVERAGE))
    command, _ = peers.harp(part, folder)
    # HARP is not charged for reading its corners, which it is handed ready-made.
    harp_start = seconds(lambda: run("harpconvert", "-a", "index(time) == 0", *command[3:]))
    races = {
        "No database, 61 Mpx": {
            "refgrid": ours(whole),
            "gdalwarp -r average": bench.median(lambda: warp(whole, AVERAGE)) - gdal_start,
        },
        "No database, exact, 4 Mpx": {
            "refgrid": ours(part),
            "gdalwarp -r sum -et 0": bench.median(lambda: warp(part, SUM)) - gdal_start,
            "HARP bin_spatial": bench.median(lambda: seconds(lambda: run(*command))) - harp_start,
        },
    }
    bench.races |= races
    heading("Workload", "Program", "Seconds", "refgrid is faster by", "Error of cell means")
    for title, race in races.items():
        for name, took in race.items():
            ratio = "" if name == "refgrid" else f"{took / race['refgrid']:.1f}"
            row(title, name, f"{took:.3f}", ratio, f"{100 * error[name]:.2g}%")
    one, two = ours(whole, 1), ours(whole, 2)
    heading("1 worker (s)", "2 workers (s)", "Gain")
    row(f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}")
