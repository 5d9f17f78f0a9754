import csv

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from exactextract import exact_extract
from shapely import Point, box

from tests.support.layers import filled_layer, ingest


@pytest.mark.parametrize(("cell", "tolerance"), [("9sec", 0.01), ("0.75sec", 1e-4)])
def test_corine_shares_agree_with_exactextract(db, cli, data, tmp_path, cell, tolerance):
    raster = data / "categorical" / "clc2018_v2020_20u1.tif"
    zones = gpd.read_file(data / "polygons" / "concelhos.gpkg")
    with rasterio.open(raster) as source:
        bounds = source.bounds
        if cell == "0.75sec":  # The whole raster would be 7 M cells.
            zones = zones[zones.name == "Lagoa"].reset_index()
            window = source.window(*zones.buffer(0).total_bounds).round_offsets().round_lengths()
            bounds = np.add(source.window_bounds(window), np.array([-2, -2, 2, 2]) * source.res[0])
        expected = exact_extract(source, zones, ["unique", "frac"], output="pandas")
    db.create_grid("g", bounds, cell)
    db.create_layer("cover", "g", categorical=True)
    db.ingest(raster, "cover")
    zones.to_file(tmp_path / "zones.gpkg")
    cli("zonal", "cover", tmp_path / "zones.gpkg", tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv")
    for name, classes, shares in zip(zones.name, expected["unique"], expected["frac"], strict=True):
        ours = found[found.name == name].set_index("class").share
        assert ours.sub(pd.Series(shares, classes), fill_value=0).abs().max() < tolerance


def test_every_format_keeps_the_zones_and_their_columns(db, sql, cli, tmp_path):
    filled_layer(db, sql, (14, 50, 16, 52), 1)
    shapes = [box(14, 51, 15, 52), None, box(0, 0, 1, 1), Point(14.5, 51.5)]
    columns = {"name": ["Łódź", "=1+1", "far", "dot"], "Area": 1.5, "code": [7, None, -9, 1]}
    zones = gpd.GeoDataFrame(columns, geometry=shapes, crs=4326).astype({"code": "Int64"})
    zones.to_file(tmp_path / "zones.gpkg")
    ((area,),) = sql("SELECT refgrid.cell_area('v', 1, 1)")
    readers = {"gpkg": gpd.read_file, "geojson": gpd.read_file, "parquet": gpd.read_parquet}
    for suffix, read in (readers | {"csv": pd.read_csv}).items():
        said = cli("zonal", "v", tmp_path / "zones.gpkg", tmp_path / f"out.{suffix}").err
        found = read(tmp_path / f"out.{suffix}")
        assert list(found["area"]) == pytest.approx([area, 0, 0, 0])
        assert found["mean"][0] == pytest.approx(4) and found["mean"][1:].isna().all()
        assert (found.name[0], found.zone_Area[0]) == ("Łódź", 1.5)
        assert suffix == "csv" or (found.crs == 4326 and found.geometry[0].equals(shapes[0]))
    assert "2 of 4 are no polygons" in said and "no data in 3 of 4" in said
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert (rows[1]["name"], [row["code"] for row in rows]) == ("'=1+1", ["7", "", "-9", "1"])


def test_zones_in_a_crs_that_postgis_does_not_know(db, sql):
    filled_layer(db, sql, (175, -20, -175, -10), 1)
    equal_area = "+proj=laea +lat_0=-15 +lon_0=179.9 +ellps=WGS84"
    found = db.zonal("v", box(-2e5, -1e5, 2e5, 1e5), crs=equal_area)
    assert found["area"][0] == pytest.approx(8e10, rel=1e-5)


def test_classes_by_name_within_dates(db, sql, tmp_path):
    db.create_grid("g", (0, 0, 2, 1), 1)
    db.create_layer("c", "g", categorical=True, period="year")
    ingest(db, tmp_path, "c", np.uint8([[1, 2]]), "2020-06-01")
    ingest(db, tmp_path, "c", np.uint8([[3, 3]]), "2021-06-01")
    sql("INSERT INTO refgrid.legend VALUES ('c', 2, 'Forest')")
    zones = gpd.GeoSeries([box(0.5, 0, 2, 1), box(5, 5, 6, 6)], index=["a", "b"], crs=4326)
    found = db.zonal("c", zones, until="2020")
    assert list(found.index) == ["a", "a", "b"]
    assert list(found["class"].fillna(-1)) == [1, 2, -1]
    assert list(found.class_name.fillna("")) == ["", "Forest", ""]
    assert list(found.share[:2]) == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_wrong_calls_leave_no_file(db, sql, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    filled_layer(db, sql, (14, 50, 16, 52), 1)
    zones = gpd.GeoDataFrame(geometry=[box(2e5, 3e5, 2.1e5, 3.1e5)])
    zones.to_file("bare.shp")
    zones.to_file("metres.geojson")
    for table in ("a", "b"):
        zones.set_crs(2180).to_file("two.gpkg", layer=table)
    zones.set_crs(2180).centroid.to_file("dots.gpkg")
    (tmp_path / "junk.gpkg").write_text("junk")
    for arguments, code, said in (
        ("v bare.shp out.csv", 1, "--crs"),
        ("v metres.geojson out.csv", 1, "--crs"),
        ("v two.gpkg out.csv", 2, "--table"),
        ("v dots.gpkg out.csv", 1, "no polygons"),
        ("v junk.gpkg out.csv", 1, "cannot be read"),
        ("v missing.gpkg out.csv", 1, "no such file"),
        ("v two.gpkg out.xlsx", 2, ".csv"),
        ("v two.gpkg two.gpkg", 2, "own file"),
        ("v bare.shp out.csv --crs 2180 --from May", 2, "not a date"),
        ("w bare.shp out.csv --crs 2180", 2, "no layer"),
    ):
        assert said in cli("zonal", *arguments.split(), code=code).err
    assert not list(tmp_path.glob("out.*"))
    cli("zonal", "v", "bare.shp", "one.csv", "--crs", "EPSG:2180")
    cli("zonal", "v", "two.gpkg", "two.csv", "--table", "b")
    assert pd.read_csv("one.csv")[["mean", "area"]].equals(
        pd.read_csv("two.csv", index_col="zone").reset_index(drop=True)
    )
    assert pd.read_csv("one.csv")["area"][0] == pytest.approx(1e8, rel=2e-3)
