import sqlite3
import zipfile
from contextlib import closing

import geopandas as gpd
import pandas as pd
import pytest
from shapely import box

from refgrid.read.zones import load_zones
from tests.support.layers import filled_layer

WESTERN = ["Ribeira São", "Cœur d\u2019Alène \u2013 5 €"]
NOWHERE = (-75, 1)
NAMES = [
    ("cp1252", NOWHERE, ["Ribeira São"]),
    ("cp1252", NOWHERE, ["Liège", "Tromsø", "Málaga", "Åland", "Área (km²)", "Nº 5", "à"]),
    ("cp1252", (-20, 64), ["Þingeyjarsveit", "Norðurþing", "Ísafjarðarbær"]),
    ("cp1252", (13.4, 52.5), ["Köpenick", "Weißensee"]),
    ("cp1250", NOWHERE, ["Łódź", "Gdańsk"]),
    ("cp1250", (14, 50), ["Plzeň", "České Budějovice"]),
    ("cp1250", (18, 47), ["Győr"]),
    ("cp1251", NOWHERE, ["Москва"]),
    ("cp1251", (24, 49.8), ["Львів", "Стрий"]),
    ("cp1253", NOWHERE, ["Αθήνα", "Πάτρα"]),
    ("cp1254", (29, 39), ["İstanbul", "Muğla"]),
    ("cp1257", (24, 57), ["Rīga", "Cēsis"]),
    ("cp1255", (35, 32), ["ירושלים"]),
    ("cp1256", (31, 30), ["القاهرة"]),
    ("cp874", (100, 14), ["เชียงใหม่"]),
    ("cp932", NOWHERE, ["東京都", "能登", "さいたま市"]),
    ("gbk", (116, 40), ["北京市", "广东省"]),
    ("cp949", (127, 37), ["서울특별시"]),
    ("cp950", (121, 24), ["臺北市"]),
    ("cp850", NOWHERE, ["São Tomé", "Zürich"]),
]


def zones(names, place=NOWHERE, column="name"):
    shape = box(*place, place[0] + 0.1, place[1] + 0.1)
    return gpd.GeoDataFrame({column: names}, geometry=[shape] * len(names), crs=4326)


def names_in(path, column="name"):
    return list(load_zones(path, 4326, None)[column])


def save_as(path, encoding):
    path.write_bytes(path.read_text(encoding="utf-8").encode(encoding))


@pytest.mark.parametrize(("encoding", "place", "names"), NAMES)
def test_an_encoding_that_is_not_named_is_found(tmp_path, encoding, place, names):
    zones(names, place).to_file(tmp_path / "a.shp", encoding=encoding.upper())
    (tmp_path / "a.cpg").unlink()
    zones(names, place).to_file(tmp_path / "b.geojson")
    save_as(tmp_path / "b.geojson", encoding)
    assert names_in(tmp_path / "a.shp") == names_in(tmp_path / "b.geojson") == names


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be", "utf-8-sig"])
@pytest.mark.parametrize("suffix", ["geojson", "geojsonl", "gml", "kml", "csv"])
def test_text_formats(tmp_path, suffix, encoding):
    path, column = tmp_path / f"a.{suffix}", "Name" if suffix == "kml" else "région"
    options = {"csv": {"GEOMETRY": "AS_WKT"}, "kml": {"driver": "KML"}}.get(suffix, {})
    zones(WESTERN, column=column).to_file(path, **options)
    save_as(path, encoding)
    assert names_in(path, column) == WESTERN


@pytest.mark.parametrize("said", [None, "UTF-8", "1252", "ISO-8859-1"])
@pytest.mark.parametrize("encoding", ["CP1252", "UTF-8"])
def test_a_shapefile_whatever_it_says(tmp_path, encoding, said):
    zones(WESTERN, column="région").to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").write_text(said) if said else (tmp_path / "a.cpg").unlink()
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in tmp_path.glob("a.*"):
            archive.write(path, path.name)
    assert names_in(tmp_path / "a.shp", "région") == WESTERN
    assert names_in(tmp_path / "all.zip", "région") == WESTERN


def test_a_cpg_settles_it_for_any_format(tmp_path):
    zones(["Plzeň"]).to_file(tmp_path / "a.shp", encoding="CP1250")
    zones(["Plzeň"]).to_file(tmp_path / "b.geojson")
    save_as(tmp_path / "b.geojson", "cp1250")
    (tmp_path / "b.cpg").write_text("ANSI 1250\r\n")
    assert names_in(tmp_path / "a.shp") == names_in(tmp_path / "b.geojson") == ["Plzeň"]


def test_zonal_writes_utf8_and_says_what_it_took(db, sql, cli, tmp_path):
    filled_layer(db, sql, (-76, 0, -74, 2), 1)
    frame = zones(["a", None]).assign(code=pd.array([None, 7], "Int64"))
    frame.to_file(tmp_path / "a.gpkg", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as file, file:
        file.execute("UPDATE a SET name = CAST(? AS TEXT) WHERE fid = 1", ["São".encode("cp1252")])
    assert "read as cp1252" in cli("zonal", "v", tmp_path / "a.gpkg", tmp_path / "out.csv").err
    _, first, second = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    assert first.startswith('"São",,') and second.startswith(",7,")
