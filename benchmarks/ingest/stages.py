"""Decoding, placing and weighing with no database, beside gdalwarp and HARP."""

from benchmarks.ingest import peers
from benchmarks.ingest.bench import heading, row, run, seconds
from benchmarks.ingest.errors import SAMPLE, error_of, gdalwarp_cells, refgrid_means, weigh
from benchmarks.ingest.races import Runner, race
from benchmarks.ingest.workloads import LANDSAT, scene
from tests.support.peers import run as harp_output

NO_SERVER = {"none": None}


def _refgrid(bench, path):
    sample = scene(bench.folder, SAMPLE)
    error = error_of(sample, *refgrid_means(sample))
    return Runner("refgrid", lambda _: (seconds(lambda: weigh(path)), None), error)


def _gdalwarp(bench, path, method):
    """Its start-up is taken off."""

    def warp(source):
        return seconds(lambda: run(*peers.gdalwarp(source, bench.folder / "warped.tif", *method)))

    sample = scene(bench.folder, SAMPLE)
    error = error_of(sample, *gdalwarp_cells(sample, method), are_sums=method == peers.SUM)
    start = bench.median(lambda: warp(scene(bench.folder, 8)))
    return Runner(f"gdalwarp {' '.join(method)}", lambda _: (warp(path) - start, None), error)


def without_a_database(bench):
    path = scene(bench.folder, bench.size(LANDSAT))
    runners = _refgrid(bench, path), _gdalwarp(bench, path, peers.AVERAGE)
    race(bench, "No database, 61 Mpx", *runners, servers=NO_SERVER)
    one, two = (bench.median(lambda n=n: seconds(lambda: weigh(path, n))) for n in (1, 2))
    heading("1 worker (s)", "2 workers (s)", "Gain")
    row(f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}")


def against_exact_peers(bench):
    sample, path = scene(bench.folder, SAMPLE), scene(bench.folder, bench.size(2000))
    command, (l, k) = peers.harp(sample, bench.folder)
    error = error_of(sample, harp_output(command, "v")[0], l - 1, k - 1)
    command, _ = peers.harp(path, bench.folder)
    # HARP is not charged for reading its corners, which it is handed ready-made.
    start = seconds(lambda: run("harpconvert", "-a", "index(time) == 0", *command[3:]))
    harp = Runner(
        "HARP bin_spatial", lambda _: (seconds(lambda: run(*command)) - start, None), error
    )
    runners = _refgrid(bench, path), _gdalwarp(bench, path, peers.SUM), harp
    race(bench, "No database, exact, 4 Mpx", *runners, servers=NO_SERVER)
