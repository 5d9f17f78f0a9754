"""Times the SQL functions and map windows on a layer of 20 M cells.

Run as `python -m benchmarks.queries`. With the argument `zones`, it times only `refgrid zonal` for
1,000 zones over 36 months.
"""

import math
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import psycopg
import rasterio
import shapely
from affine import Affine

import refgrid.database
from refgrid.store.server.cluster import Cluster

SIDE, CELL, WEST, NORTH = 4480, 0.002, 14.5, 56.0
RUNS = 9

Question = tuple[str, str, Sequence[object]]


def build(database: refgrid.database.Database, folder: Path) -> None:
    """Layer `big`, and small ones for what does not depend on the size of the table."""
    waves = np.sin(np.arange(SIDE, dtype="float32") / 200)
    values = waves[:, None] * waves + np.random.default_rng(0).random((SIDE, SIDE), "float32")
    degrees = Affine(CELL, 0, WEST, 0, -CELL, NORTH)
    middle = (slice(1740, 2740),) * 2
    classes = (values[middle] * 3 + 5).astype("int16")
    database.create_grid("degrees", (WEST, NORTH - SIDE * CELL, WEST + SIDE * CELL, NORTH), CELL)
    database.create_grid("metres", (400e3, 310e3, 600e3, 510e3), 200, 2180)
    for name, grid, band, transform, crs in (
        ("big", "degrees", values, degrees, 4326),
        ("cover", "degrees", classes, degrees @ Affine.translation(1740, 1740), 4326),
        ("flat", "metres", values[middle], Affine(200, 0, 400e3, 0, -200, 510e3), 2180),
    ):
        path = folder / f"{name}.tif"
        shape = {"height": len(band), "width": len(band), "count": 1, "dtype": band.dtype}
        with rasterio.open(path, "w", transform=transform, crs=crs, **shape) as file:
            file.write(band, 1)
        database.create_layer(name, grid, categorical=name == "cover")
        assert not database.ingest(path, name).failures
    database.create_view("flat", 3857)


def questions(run: int) -> Iterator[Question]:
    """The same questions at a new place for each run."""
    lon, lat = 18.6 + 0.09 * run, 51.2 + 0.08 * run
    point = f"ST_SetSRID(ST_MakePoint({lon}, {lat}), 4326)"
    radius = math.sqrt(10_000 / math.pi)
    disc = f"ST_Buffer({point}, {radius * CELL}, 64)"
    flat_disc = f"ST_Transform(ST_Buffer(ST_Transform({point}, 2180), {radius * 200}, 64), 4326)"
    window = f"ST_Expand({point}, {50 * CELL})"
    for label, query in {
        "`series`": f"SELECT * FROM refgrid.series('big', {point})",
        "`zonal`, 10,000 cells": f"SELECT * FROM refgrid.zonal('big', {disc})",
        "the same, zone in another SRID": (
            f"SELECT * FROM refgrid.zonal('big', ST_Transform({disc}, 2180))"
        ),
        "the same, projected grid (1 M cells)": f"SELECT * FROM refgrid.zonal('flat', {flat_disc})",
        "`zonal_classes`, 10,000 cells (of 1 M)": (
            f"SELECT * FROM refgrid.zonal_classes('cover', {disc})"
        ),
        "`composite`, 10,000 cells": f"SELECT * FROM refgrid.composite('big', zone => {disc})",
        "window of 10,000 cells": f"SELECT mean, geom FROM refgrid.big_mean WHERE geom && {window}",
        "the same, projected view (of 1 M)": (
            "SELECT mean, geom FROM refgrid.flat_mean_3857 "
            f"WHERE geom && ST_Expand(ST_Transform({point}, 3857), 16000)"
        ),
    }.items():
        yield label, query, ()
    for z in (0, 3, 5, 6, 7, 8, 9, 10, 11, 12, 14):
        x = (lon / 360 + 0.5) * 2**z
        y = (1 - math.asinh(math.tan(math.radians(lat))) / math.pi) * 2 ** (z - 1)
        yield f"`tile`, zoom {z}", "SELECT refgrid.tile(%s, %s, %s, 'big')", (z, int(x), int(y))


def cpu_seconds(pid: int) -> float:
    """A process's time on a core, which other work on the machine hardly changes. Linux only."""
    path = Path(f"/proc/{pid}/schedstat")
    return int(path.read_text().split()[0]) / 1e9 if path.exists() else math.nan


def measure(url: str) -> None:
    seconds: dict[str, list[tuple[float, float]]] = {}
    sizes: dict[str, str] = {}
    with psycopg.connect(url, autocommit=True) as connection:
        pid = connection.info.backend_pid
        for run in range(RUNS):
            for label, query, arguments in questions(run):
                start, used = time.perf_counter(), cpu_seconds(pid)
                rows = connection.execute(query, arguments, binary=True).fetchall()
                taken = time.perf_counter() - start, cpu_seconds(pid) - used
                seconds.setdefault(label, []).append(taken)
                assert rows[0][-1], label
                sizes[label] = f"{len(rows[0][0]) / 1e3:.1f} kB" if arguments else ""
    print("| Question | Elapsed, ms | Server CPU, ms | Size |\n|---|--:|--:|--:|")
    for label, times in seconds.items():
        elapsed, cpu = np.median(times, axis=0) * 1e3
        print(f"| {label} | {elapsed:.0f} | {cpu:.0f} | {sizes[label]} |")


def measure_zones(database: refgrid.database.Database, folder: Path) -> None:
    """1,000 irregular zones that tile 36 months of cells."""
    random, bounds = np.random.default_rng(0), (15, 50, 18.2, 53.2)
    grid = database.create_grid("zoned", bounds, 0.0032)
    database.create_layer("monthly", "zoned", period="month")
    # Pixels that lined up with the cells would leave the ledger less to keep.
    profile = {"height": 1280, "width": 1280, "count": 1, "dtype": "float32"}
    profile |= {"crs": 4326, "transform": Affine(0.0025, 0, grid.west, 0, -0.0025, grid.north)}
    paths = [folder / f"month_{2021 + n // 12}{n % 12 + 1:02}15.tif" for n in range(36)]
    for path in paths:
        with rasterio.open(path, "w", **profile) as file:
            file.write(random.random((1280, 1280), "float32"), 1)
    database.ingest(paths, "monthly").raise_for_failures()
    seeds = shapely.MultiPoint(random.uniform(bounds[:2], bounds[2:], (1000, 2)))
    zones = gpd.GeoSeries(shapely.voronoi_polygons(seeds).geoms, crs=4326).clip(bounds)
    print(f"\n| 1,000 zones, 36 months of {grid.lines * grid.columns:,} cells | Elapsed, s |")
    print("|---|--:|")
    for label, shapes, columns in (
        ("`zonal --by period`", zones, ()),
        ("the same, zones in another CRS", zones.to_crs(2180), ()),
        ("the same, with `--column median`", zones, "median"),
    ):
        start = time.perf_counter()
        found = database.zonal(
            "monthly", shapes, folder / "zones.csv", by="period", columns=columns
        )
        print(f"| {label} | {time.perf_counter() - start:.1f} |", flush=True)
        assert found["mean"].count() == 36_000


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="refgrid-benchmark-") as folder:
        cluster = Cluster(folder)
        cluster.start()
        try:
            database = refgrid.database.connect(cluster.url)
            if sys.argv[1:] != ["zones"]:
                build(database, Path(folder))
                measure(cluster.url)
            measure_zones(database, Path(folder))
        finally:
            cluster.stop()


if __name__ == "__main__":
    main()
