"""The programs that people use today, as commands."""

import shlex

import numpy as np
import rasterio
from pyproj import Transformer

from benchmarks.ingest.bench import run, sql
from benchmarks.ingest.workloads import BOUNDS, CELL, CRS
from tests.support.peers import write_harp

AVERAGE, SUM = ("-r", "average"), ("-r", "sum", "-et", "0")
_UPSERT = f"""
    INSERT INTO baseline AS cell
    SELECT floor(({BOUNDS[3]} - ST_Y(geom)) / {CELL}::float8) + 1,
           floor((ST_X(geom) - {BOUNDS[0]}) / {CELL}::float8) + 1, val, 1
    FROM warped, ST_PixelAsCentroids(rast)
    ON CONFLICT (l, k) DO UPDATE SET sum_vw = cell.sum_vw + excluded.sum_vw, sum_w = cell.sum_w + 1
"""


def gdalwarp(source, out, *method):
    return (
        "gdalwarp", "-q", "-overwrite", *method, "-multi", "-wo", "NUM_THREADS=ALL_CPUS",
        "-t_srs", "EPSG:4326", "-tr", CELL, CELL, "-tap", "-ot", "Float32", source, out,
    )  # fmt: skip


def prepare_baseline(url):
    sql(url, "CREATE EXTENSION postgis_raster SCHEMA public")
    sql(
        url, "CREATE TABLE baseline (l int, k int, sum_vw float8, sum_w float8, PRIMARY KEY (l, k))"
    )
    sql(url, "CHECKPOINT")


def baseline(url, files, folder):
    """gdalwarp, raster2pgsql and an upsert, scene after scene."""
    warped = folder / "warped.tif"
    for file in files:
        run(*gdalwarp(file, warped, *AVERAGE))
        load = f"raster2pgsql -d -Y -t 128x128 {shlex.quote(str(warped))} warped"
        run("bash", "-o", "pipefail", "-c", f"{load} | psql -q {shlex.quote(url)}")
        run("psql", url, "-c", _UPSERT)


def harp(source, folder):
    """The command that bins a raster's pixels, and the address of its first cell."""
    with rasterio.open(source) as file:
        values, (a, _, c, _, e, f) = file.read(1).astype(float), file.transform[:6]
    column, row = np.meshgrid(np.arange(values.shape[1] + 1), np.arange(values.shape[0] + 1))
    lattice = Transformer.from_crs(CRS, 4326, always_xy=True).transform(a * column + c, e * row + f)
    corners = [np.stack([v[:-1, :-1], v[1:, :-1], v[1:, 1:], v[:-1, 1:]], -1) for v in lattice]
    path = write_harp(folder / "harp.nc", [v.mean(-1) for v in corners], corners, v=values)
    (west, east), (south, north) = (
        (int(v.min() // CELL), int(v.max() // CELL) + 1) for v in lattice
    )
    bins = f"{north - south + 1},{south * CELL},{CELL},{east - west + 1},{west * CELL},{CELL}"
    command = ["harpconvert", "-a", f"bin_spatial({bins})", path, folder / "binned.nc"]
    return command, first_cell(west * CELL, north * CELL)


def first_cell(west, north):
    return round((BOUNDS[3] - north) / CELL) + 1, round((west - BOUNDS[0]) / CELL) + 1
