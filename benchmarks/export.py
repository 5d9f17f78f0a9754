"""Time and memory of `refgrid export` on a large layer, and the speed and error of gap filling."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psycopg
import rasterio
from matplotlib import cbook
from rasterio.fill import fillnodata
from scipy import ndimage

import refgrid
from refgrid.store.server.cluster import Cluster
from tests.support.rasters import north_up, write_raster

COLUMNS = 5000
QUICK = ["big.tif", "big.tif --to EPSG:2180", "big.png", "big.nc", "big.parquet"]
SLOW = ["big.tif --column mean,stddev,min,max,weight", "big.csv", "big.gpkg"]


def run(url: str, folder: Path, line: str) -> tuple[float, float, float]:
    """Seconds, the command's own CPU seconds, and its peak megabytes."""
    # A child inherits its parent's peak, so a small process stands between.
    meter = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)"
    )
    command = [sys.executable, "-c", meter, sys.executable, "-m", "refgrid", "export"]
    start = time.perf_counter()
    said = subprocess.check_output(
        [*command, *line.split()], cwd=folder, env=os.environ | {"REFGRID_DB": url}
    )
    cpu, peak = map(float, said.split())
    return time.perf_counter() - start, cpu, peak


def measure_formats(db: refgrid.Database, folder: Path, cells: int, outputs: list[str]) -> None:
    lines = cells // COLUMNS
    db.create_grid("big", (14, 55 - lines * 0.002, 24, 55), 0.002)
    db.create_layer("big", "big")
    with psycopg.connect(db.url, autocommit=True) as connection:
        # Straight into the table, unlogged: only reading it is measured.
        if connection.execute("SELECT refgrid.partition_column('big')").fetchone()[0]:
            connection.execute("CREATE TABLE every_cell PARTITION OF refgrid.big_cells DEFAULT")
        ((table,),) = connection.execute("SELECT relation FROM refgrid.cell_tables('big')")
        connection.execute(f"ALTER TABLE {table} SET UNLOGGED")
        connection.execute("DROP INDEX refgrid.big_cells_geom")
        connection.execute(
            "INSERT INTO refgrid.big_cells (l, k, period, scenes, sum_w, sum_vw, m2, min, max,"
            " coverage) SELECT n / %(wide)s + 1, n %% %(wide)s + 1, '0001-01-01', 1, 4 + random(),"
            " 400 + 80 * sin(n / 3e5::float8) + random(), random(), 0, 200, 1"
            " FROM (SELECT generate_series(0, %(last)s::int) AS n) AS numbers",
            {"wide": COLUMNS, "last": lines * COLUMNS - 1},
        )
        connection.execute("VACUUM ANALYZE refgrid.big_cells")
    run(db.url, folder, "big warm.png --to EPSG:2180 --bounds 5e5 7e5 5.1e5 8e5")
    print(f"| {lines * COLUMNS:,} cells to | Seconds | Its CPU seconds | Peak MB | File MB |")
    print("|---|---|---|---|---|")
    for output in outputs:
        seconds, cpu, peak = run(db.url, folder, f"big {output}")
        file = folder / output.split()[0]
        size = file.stat().st_size / 2**20
        print(f"| `{output}` | {seconds:.1f} | {cpu:.1f} | {peak:.0f} | {size:.0f} |", flush=True)
        file.unlink()


def measure_filling(db: refgrid.Database, folder: Path) -> None:
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    truth = np.pad(heights, [(0, side) for side in heights.shape], "reflect")
    cloud = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 5)
    gaps = cloud >= np.sort(cloud, axis=None)[-100_000]
    scene = write_raster(
        folder / "scene.tif", np.where(gaps, np.nan, truth), north_up(5e5, 4e6, 90), "EPSG:32616"
    )
    with rasterio.open(scene) as file:
        db.create_grid("dem", file.bounds, 90, 32616)
    db.create_layer("dem", "dem")
    db.ingest(scene, "dem").raise_for_failures()

    def error(found: np.ndarray) -> str:
        return f"{np.sqrt(np.mean((found - truth)[gaps] ** 2)):.1f}"

    print(f"| {gaps.sum():,} cells filled by | Seconds | Its CPU seconds | RMS error, m |")
    print("|---|---|---|---|")
    run(db.url, folder, "dem warm.tif --fill kriging --bounds 5e5 3.99e6 5.1e5 4e6")
    for method in ("kriging", "mean"):
        seconds, cpu, _ = run(db.url, folder, f"dem dem.tif --fill {method} --fill-distance 30")
        with rasterio.open(folder / "dem.tif") as file:
            print(f"| `--fill {method}` | {seconds:.1f} | {cpu:.1f} | {error(file.read(1))} |")
    print(f"| GDAL's fillnodata | | | {error(fillnodata(np.where(gaps, 0, truth), ~gaps))} |\n")
    sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=20_000_000, help="0 measures filling only")
    parser.add_argument("--all", action="store_true", help="add five bands, CSV and GeoPackage")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryDirectory() as folder:
        cluster = Cluster(home)
        cluster.start()
        try:
            db = refgrid.connect(cluster.url)
            measure_filling(db, Path(folder))
            if options.cells:
                measure_formats(db, Path(folder), options.cells, QUICK + SLOW * options.all)
        finally:
            cluster.stop()


if __name__ == "__main__":
    main()
