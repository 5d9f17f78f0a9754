"""Ingests that find their own control points."""

import numpy as np
import pytest

from refgrid.daemon.run import Daemon
from refgrid.pipeline.dask import client
from tests.support import simulated_products
from tests.support.http_server import serving
from tests.support.matching_cases import NORTH, PIXEL, TRUE_SHIFT, UTM, WEST, land, write_placed
from tests.support.netcdf_files import axes, write_netcdf
from tests.support.rasters import north_up, write_raster
from tests.support.world import write_settings

SIDE = len(land())


@pytest.fixture
def misfit(db, cli, sql):
    """Makes the layer `land`. Gives the RMS of its means from the truth."""
    bounds = WEST, NORTH - SIDE * PIXEL, WEST + SIDE * PIXEL, NORTH
    cli("grid", "create", "g", "--bounds", *bounds, "--cell", PIXEL, "--crs", UTM)
    cli("layer", "create", "land", "--grid", "g")

    def measure():
        covered = "SELECT l, k, mean FROM refgrid.land_mean WHERE weight > 0.5"
        l, k, mean = np.array(sql(covered)).T
        return np.sqrt(np.mean((mean - land()[l.astype(int) - 1, k.astype(int) - 1]) ** 2))

    return measure


def shifted(path, values=None):
    return write_placed(path, land()[60:220, 50:210] if values is None else values, 62.4, 52.7)


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_scene_is_matched_to_its_own_layer_and_counts_once(
    db, cli, misfit, tmp_path, on_dask, request, monkeypatch
):
    call = "--layer", "land", "--reference", "layer:land", "--json"
    if on_dask:
        monkeypatch.setattr(client, "PIXELS_PER_TASK", 10_000)
        call += "--scheduler", request.getfixturevalue("dask_cluster").scheduler.address
    image, other = shifted(tmp_path / "a.tif"), shifted(tmp_path / "b.tif", land(1)[:160, :160])
    assert "is empty" in cli("ingest", image, *call, code=1).err
    cli("ingest", write_placed(tmp_path / "first.tif", land()), "--layer", "land")

    (failure,) = cli("ingest", image, other, *call, code=1).json["failures"]

    assert "cannot be matched to layer:land" in failure["error"]
    assert [scene["status"] for scene in cli("ingest", image, *call).json["scenes"]] == ["skipped"]
    _, scene = db.scenes()
    assert scene.placement["matching"]["reference"] == "layer:land"
    assert scene.placement["matching"]["shift"] == pytest.approx(TRUE_SHIFT, abs=1)
    assert len(scene.placement["points"]) > 20 and scene.placement["check_rms"] < 3
    assert misfit() < 0.005


def test_fit_reads_the_layer_of_its_own_database(db, cli, misfit, tmp_path, monkeypatch):
    db.ingest(write_placed(tmp_path / "first.tif", land()), ["land"])
    monkeypatch.delenv("REFGRID_DB")
    call = "fit", shifted(tmp_path / "a.tif"), "--db", db.url, "--json", "--reference"
    assert cli(*call, "layer:land").json["matching"]["shift"] == pytest.approx(TRUE_SHIFT, abs=1)
    assert "no layer" in cli(*call, "layer:sea", code=2).err


def test_a_signed_reference_is_recorded_without_its_secret(db, cli, sql, misfit, tmp_path):
    write_placed(tmp_path / "base.tif", land())
    with serving(tmp_path) as server:
        url = f"{server}/signed/base.tif?token=hush"
        cli("ingest", shifted(tmp_path / "a.tif"), "--layer", "land", "--reference", url)
    ((row,),) = sql("SELECT scene::text FROM refgrid.scene")
    assert "/signed/base.tif" in row and "hush" not in row and misfit() < 0.01


def test_the_daemon_matches_what_arrives(db, misfit, tmp_path):
    write_placed(tmp_path / "base.tif", land())
    settings = write_settings(tmp_path, 'reference = "base.tif"\nsearch = "1km"', layers='["land"]')
    shifted(tmp_path / "in" / "a.tif"), shifted(tmp_path / "in" / "b.tif", np.ones((160, 160)))
    report = Daemon(settings).run_once()
    assert (len(db.scenes()), len(report.failures)) == (1, 1) and misfit() < 0.01


def test_all_bands_of_a_product_get_one_correction(db, cli, tmp_path):
    """The 20 m band shows nothing that could be matched."""
    safe = simulated_products.write_sentinel2(
        tmp_path,
        B04_10m=land()[60:220, 50:210] * 500 + 4000,
        B11_20m=np.full((80, 80), 3000),
        SCL_20m=np.full((80, 80), 4),
    )
    west, north = simulated_products.WEST, simulated_products.NORTH
    corner = north_up(west - 500 + 43, north + 600 - 27, 10)
    reference = write_raster(tmp_path / "base.tif", land(), corner, simulated_products.UTM)
    cli("ingest", safe, "--layer", "red", "--layer", "swir16", "--reference", reference)
    fine, coarse = (db.scenes(name)[0].placement["coefficients"] for name in ("red", "swir16"))
    assert fine == pytest.approx([10, 0, west + 43, 0, -10, north - 27], abs=0.5, rel=0)
    assert coarse == pytest.approx(np.multiply(fine, [2, 2, 1, 2, 2, 1]), abs=1e-4, rel=0)


def test_all_steps_of_a_file_get_one_correction(db, cli, tmp_path):
    steps = np.stack([land()[60:220, 50:210], np.ones((160, 160))])
    middles = (np.arange(160) + 0.5) / 100
    variables = axes(10.55 + middles, 49.43 - middles) | {
        "time": ("time", [0, 1], {"units": "days since 2024-01-01"}),
        "v": ("time lat lon", steps),
    }
    reference = write_raster(tmp_path / "base.tif", land(), north_up(10, 50, 0.01))
    cli("ingest", write_netcdf(tmp_path / "steps.nc", variables), "--reference", reference)
    first, second = (scene.placement["coefficients"] for scene in db.scenes())
    assert first == second == pytest.approx([0.01, 0, 10.5, 0, -0.01, 49.4], abs=3e-4)
