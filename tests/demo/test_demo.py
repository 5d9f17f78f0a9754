import rasterio


def test_the_demo_is_near_the_truth_and_safe_to_repeat(cli, db, tmp_path):
    first = cli("demo", "--out", tmp_path / "maps", "--json").json
    assert max(first["rms_errors"].values()) < 0.03 * first["relief"]
    assert first["classes_right"] > 0.97
    assert db.legend("demo_landform")[4].name == "ridge"
    with rasterio.open(tmp_path / "maps" / "demo_height.tif") as file:
        assert 300 < file.read(1, masked=True).mean() < 800
    assert len(list((tmp_path / "maps").glob("*.png"))) == 4

    scenes = len(db.scenes())
    assert first["rows"][0]["mean"] in cli("demo", "--out", tmp_path / "maps").out
    assert len(db.scenes()) == scenes
    cli("check")
