"""A full-sized Sentinel-2 NDVI, with its mask, into 0.0025° cells, beside odc-stac.

Run as `python -m benchmarks ndvi`.
"""

import sys

import numpy as np

from benchmarks.ingest.bench import REFGRID, timed
from benchmarks.ingest.errors import error_of, refgrid_means
from benchmarks.ingest.races import Runner, race
from tests.support.simulated_products import write_band, write_sentinel2

PATCHES, SIDE = 90, 122  # of 1.2 km, of which three in ten are cloud or its shadow
COG = {
    "driver": "COG",
    "compress": "deflate",
    "predictor": 2,
    "blocksize": 1024,
    "overviews": "none",
    "num_threads": "all_cpus",
}
CLEAR = 4, 5, 6


def classes(patches):
    return np.random.default_rng(0).choice(np.uint8([4, 4, 4, 4, 5, 5, 6, 3, 8, 9]), (patches,) * 2)


def red_and_nir(patches):
    """Reflectances of 0.05 and 0.45 with noise, so the NDVI is near 0.8."""
    random, shape = np.random.default_rng(1), (patches * SIDE,) * 2
    return [random.integers(n - 200, n + 201, shape, np.uint16) for n in (1500, 5500)]


def product(folder, patches=PATCHES):
    parent = folder / f"sentinel2_{patches}"
    if not parent.exists():
        red, nir = red_and_nir(patches)
        scl = np.kron(classes(patches), np.ones((SIDE // 2,) * 2, np.uint8))
        write_sentinel2(parent, profile=COG, B04_10m=red, B08_10m=nir, SCL_20m=scl)
    return next(parent.iterdir())


def errors(folder, patches=4):
    """refgrid's and odc-stac's, against the clear pixels' NDVI intersected by shapely."""
    from benchmarks.ingest import odc_script

    red, nir = np.array(red_and_nir(patches), float)
    clear = np.kron(np.isin(classes(patches), CLEAR), np.ones((SIDE, SIDE), bool))
    truth = np.where(clear, (nir - red) / (nir + red - 2000), -9)
    sample = write_band(folder / "ndvi.tif", truth, 10, "float64", nodata=-9)
    safe = product(folder, patches)
    return error_of(sample, *refgrid_means(safe, "ndvi")), error_of(sample, *odc_script.ndvi(safe))


def ndvi(bench):
    patches = bench.size(PATCHES)
    safe, (our_error, their_error) = product(bench.folder, patches), errors(bench.folder)

    def ours(on):
        with on.database(["ndvi"]) as db:
            measured = timed(REFGRID, "ingest", safe, "--layer=ndvi", "--db", db.url)
            (scene,) = db.scenes()
        assert abs(scene.pixels - np.isin(classes(patches), CLEAR).sum() * SIDE**2) < 1
        return measured

    def theirs(_):
        return timed(sys.executable, "-m", "benchmarks.ingest.odc_script", safe)

    peer = Runner("odc-stac, storing nothing", theirs, their_error)
    race(bench, "Sentinel-2 NDVI with its mask", Runner("refgrid", ours, our_error), peer)
