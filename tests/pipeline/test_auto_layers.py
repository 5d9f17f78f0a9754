"""Layers that are made for products, and the commands that `inspect` prints for them."""

import shlex

import pytest

LANDSAT = "products/landsat/LC08_L2SP_008059_20191201_20200825_02_T1"


def test_a_missing_layer_is_made_only_for_a_band_of_a_product(db, cli, sql, data):
    assert (
        "there is no layer 'nvdi'" in cli("ingest", data / LANDSAT, "--layer", "nvdi", code=2).err
    )
    cli("ingest", data / "optical" / "RGB.byte.tif", "--layer", "red", code=2)
    assert db.grids() == []
    said = cli("ingest", data / LANDSAT, "--layer", "ndvi", "--layer", "heat=lwir").out
    assert "Made grid ndvi" in said
    (total,) = sql("SELECT sum(sum_w), sum(sum_vw) / sum(sum_w) FROM refgrid.ndvi_cells")
    assert total == pytest.approx((21_334, 0.7744608))
    assert db.layer("heat").units == "K"


def test_the_command_that_inspect_prints_is_right(db, cli, sql, data):
    found = cli("inspect", data / LANDSAT, "--json").json
    assert (found["mask"], found["band"]) == ("QA_PIXEL & 31 == 0", "ndvi")
    assert found["product"]["name"] == LANDSAT.rpartition("/")[2]
    cli(*shlex.split(found["command"])[1:])
    (scene,) = db.scenes()
    assert (scene.band, scene.pixels) == ("ndvi", pytest.approx(21_334))
