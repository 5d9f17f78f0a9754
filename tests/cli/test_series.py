import csv
import json

import numpy as np
import pytest
from pyproj import Transformer

from tests.support.rasters import north_up, write_raster


@pytest.fixture
def scenes(db, tmp_path):
    """The cell at 70.5° W, 30.5° S is in the second tile. One scene has no value there."""
    db.create_grid("g", (-140, -31, -69, -29), 1)
    db.create_layer("v", "g", period="month")
    for name, time, values in (
        ("=late.tif", "2024-02-01T10:30", [7, 7, 1, 1]),
        ("a,b.tif", "2024-01-05", [-1, -3, 1, 1]),
        ("cloud.tif", "2024-01-06", [np.nan, np.nan, 1, 1]),
        ("half.tif", "2024-01-07", [4, np.nan, 1, 1]),
    ):
        write_raster(tmp_path / name, np.float32([values]), north_up(-71, -30, 0.5, 1))
        db.ingest(tmp_path / name, "v", time=time).raise_for_failures()


@pytest.mark.usefixtures("scenes")
def test_by_period(cli):
    header, *rows = csv.reader(cli("series", "v", -70.5, -30.5).out.splitlines())
    assert header == ["period", "mean", "stddev", "weight"]
    assert [row[0] for row in rows] == ["2024-01-01", "2024-02-01"]
    np.testing.assert_allclose(
        np.float64([row[1:] for row in rows]), [[0, np.std([-1, -3, 4]), 3], [7, 0, 2]]
    )
    point = Transformer.from_crs(4326, 3857, always_xy=True).transform(-70.5, -30.5)
    found = json.loads(cli("series", "v", *point, "--crs", "EPSG:3857", "--json").out)
    assert found[1] == {"period": "2024-02-01", "mean": 7, "stddev": 0, "weight": 2}
    swapped = cli("series", "v", -30.5, -70.5)
    assert swapped.out == "period,mean,stddev,weight\n" and "longitude" in swapped.err
    assert "--by scene" in cli("series", "v", 0, 0, "--by", "day", code=2).err


@pytest.mark.usefixtures("scenes")
def test_by_scene(db, cli):
    assert cli("series", "v", -70.5, -30.5, "--by", "scene").out.splitlines() == [
        "scene,name,time,mean,stddev,weight",
        '2,"a,b.tif",2024-01-05T00:00:00+00:00,-2.0,1.0,2.0',
        "4,half.tif,2024-01-07T00:00:00+00:00,4.0,0.0,1.0",
        "1,'=late.tif,2024-02-01T10:30:00+00:00,7.0,0.0,2.0",
    ]
    db.compact("v", "2024-01-31")
    found = cli("series", "v", -70.5, -30.5, "--by", "scene", "--json")
    assert [step["name"] for step in json.loads(found.out)] == ["=late.tif"]
    assert "compacted" in found.err
