"""A median composite from the ledger, against warping the files again for numpy's nanmedian.

Run as `python -m benchmarks.composites`. It needs about 4 GB of scratch space.

A few Landsat-sized files are ingested. The other scenes are copies of their ledger entries under
later dates, made in SQL, since only reading them is measured. The peer warps every scene, from the
same few files, which are then in the page cache. CPU seconds leave out the database server's.
"""

import argparse
import tempfile
import time
import warnings
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import psycopg
import rasterio
from rasterio.warp import Resampling, reproject, transform_bounds
from scipy import ndimage

import refgrid
from benchmarks.export import run
from benchmarks.ingest.bench import private_server
from refgrid.core.parallel import all_cores
from tests.support.rasters import north_up, write_raster

CRS, WEST, NORTH, PIXEL = "EPSG:32634", 400_000, 5_800_000, 30
FILES = 5
FIRST_DAY = date(2024, 1, 1)
COPY_A_SCENE = """
WITH entry AS (
    INSERT INTO refgrid.ledger_entry (layer_id)
    SELECT layer_id FROM refgrid.ledger_entry WHERE id = %(scene)s RETURNING id
), tiles AS (
    INSERT INTO refgrid.ledger_tile (entry_id, part, layer_id, period, tile_l, tile_k, sums)
    SELECT entry.id, part, layer_id, period, tile_l, tile_k, sums
    FROM refgrid.ledger_tile, entry WHERE entry_id = %(scene)s
)
INSERT INTO refgrid.scene
SELECT copy.* FROM refgrid.scene, entry, jsonb_populate_record(
    scene, jsonb_build_object('id', entry.id, 'entry_id', entry.id, 'time', %(day)s::date)) AS copy
WHERE scene.id = %(scene)s
"""


def write_scenes(folder, side):
    """Tiled and deflated, as Landsat's are, with noise and a fifth under cloud."""
    chance = np.random.default_rng(0)

    def field(coarseness):
        coarse = ndimage.gaussian_filter(chance.normal(size=(side // 8 + 1,) * 2), coarseness)
        return (coarse / coarse.std()).astype("f4").repeat(8, 0).repeat(8, 1)[:side, :side]

    ground, paths = 12_000 + 1500 * field(10), []
    for number in range(FILES):
        values = ground + 200 * chance.standard_normal(ground.shape, "f4") + 100 * number
        values[field(20) > 0.84] = 0
        place = north_up(WEST + 90 * number, NORTH - 60 * number, PIXEL)
        path = folder / f"red_{FIRST_DAY + timedelta(number):%Y%m%d}.tif"
        profile = {"nodata": 0, "tiled": True, "compress": "deflate", "zlevel": 1, "predictor": 2}
        paths.append(write_raster(path, values.astype("uint16"), place, CRS, **profile))
    return paths


def warp_and_take_the_median(paths, grid):
    stack = np.full((len(paths), grid.lines, grid.columns), np.nan, "float32")
    place = north_up(grid.west, grid.north, grid.cell_width, grid.cell_height)
    for path, plane in zip(paths, stack, strict=True):
        with rasterio.open(path, num_threads="all_cpus") as file:
            reproject(
                rasterio.band(file, 1), plane, dst_transform=place, dst_crs="EPSG:4326",
                dst_nodata=np.nan, resampling=Resampling.average, num_threads=all_cores(),
            )  # fmt: skip
    with warnings.catch_warnings(action="ignore"):  # of cells that no scene saw
        return np.nanmedian(stack, axis=0)


def measure(db, folder, scenes, side):
    paths = write_scenes(folder, side)
    # Within the scenes, so that every cell has data: 1000 x 1000 cells for 7800 x 7800 pixels.
    box = WEST, NORTH - side * PIXEL, WEST + side * PIXEL, NORTH
    west, south, east, north = transform_bounds(CRS, 4326, *box)
    cells, middle = round(side / 7.8), np.array([west + east, south + north]) / 2
    half = 0.47 * np.array([east - west, north - south])
    cell = ":".join(repr(float(size)) for size in 2 * half / cells)
    grid = db.create_grid("g", [*(middle - half), *(middle + half)], cell)
    db.create_layer("red", "g")
    db.ingest(paths, "red").raise_for_failures()
    ids = [scene.id for scene in sorted(db.scenes(), key=lambda scene: scene.name)]
    with psycopg.connect(db.url, autocommit=True) as connection:
        for number in range(FILES, scenes):
            copied = {"scene": ids[number % FILES], "day": FIRST_DAY + timedelta(number)}
            connection.execute(COPY_A_SCENE, copied)
        connection.execute("VACUUM ANALYZE")
        connection.execute("CHECKPOINT")

    ours, our_cpu, peak = run(db.url, folder, "red median.tif --column median")
    start, cpu_start = time.perf_counter(), time.process_time()
    expected = warp_and_take_the_median([paths[n % FILES] for n in range(scenes)], grid)
    theirs, their_cpu = time.perf_counter() - start, time.process_time() - cpu_start
    with rasterio.open(folder / "median.tif") as file:
        found = file.read(1)

    print(f"| The median of {scenes} scenes over {found.size:,} cells | Seconds | CPU | Peak MB |")
    print("|---|---|---|---|")
    print(f"| `refgrid export --column median` | {ours:.1f} | {our_cpu:.1f} | {peak:.0f} |")
    print(f"| GDAL's average warp, and numpy's nanmedian | {theirs:.1f} | {their_cpu:.1f} | |")
    print(
        f"\n{theirs / ours:.1f} times as fast. The two typically differ by "
        f"{np.nanmedian(abs(found - expected)):.1f}, where cells vary by {np.nanstd(found):.0f}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=50, help=f"at least {FILES}")
    parser.add_argument("--side", type=int, default=7800, help="of a scene, in pixels")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, private_server(Path(folder, "home")) as cluster:
        measure(refgrid.connect(cluster.url), Path(folder), options.scenes, options.side)


if __name__ == "__main__":
    main()
