import csv
import json
import shutil
import subprocess

import geopandas
import numpy as np
import pandas
import pytest
import rasterio
import shapely
import xarray

from tests.support.export_oracle import read

COLUMNS = ["l", "k", "mean", "stddev", "min", "max", "weight", "coverage", "scenes"]


def read_table(path):
    if path.suffix == ".csv":
        return pandas.read_csv(path)
    return (geopandas.read_parquet if path.suffix == ".parquet" else geopandas.read_file)(path)


@pytest.mark.parametrize("extension", ["gpkg", "parquet", "csv"])
def test_a_table_holds_the_view(cli, sql, months, tmp_path, extension):
    out = tmp_path / f"rain.{extension}"
    made = cli("export", "rain", out, "--json").json
    table = read_table(out)
    view = pandas.DataFrame(
        sql("SELECT *, ST_AsBinary(geom) wkb FROM refgrid.rain_mean ORDER BY l, k, period")
    )
    assert made["values"] == len(table) == len(view)
    np.testing.assert_allclose(table[COLUMNS], view[COLUMNS], rtol=1e-14)
    assert list(pandas.to_datetime(table["period"]).dt.date) == list(view["period"])
    cells = shapely.from_wkb(view["wkb"])
    if extension == "csv":
        np.testing.assert_allclose(
            table[["x", "y"]], shapely.get_coordinates(shapely.centroid(cells))
        )
    else:
        assert table.crs.to_epsg() == 4326
        np.testing.assert_allclose(table.bounds, shapely.bounds(cells), rtol=1e-14)


def test_in_another_crs_rows_stay_cells(db, put, noise):
    put("red", noise(size=(10, 10)), west=19, north=52)
    home = db.to_geodataframe("red").to_crs(2180)
    bounds = (515e3, 400e3, 540e3, 430e3)
    moved = db.to_geodataframe("red", to=2180, bounds=bounds, columns="mean")
    expected = home[home.envelope.intersects(shapely.box(*bounds))]
    assert list(moved) == ["l", "k", "period", "mean", "geometry"]
    assert 10 < len(moved) < 50
    assert list(moved["mean"]) == list(expected["mean"])
    np.testing.assert_allclose(moved.bounds, expected.bounds)


def test_with_a_resolution_rows_are_pixels(db, put):
    put("red", [[1, 3, 5, 7], [1, 3, 5, 7]], west=5e5, north=5e6, cell=30, crs="EPSG:32633")
    table = db.to_geodataframe("red", resolution=60)
    assert list(table["mean"]) == [2, 6]
    assert list(table.area) == [3600, 3600]
    assert "l" not in table


def test_a_cell_over_the_antimeridian_stays_whole(db, put):
    put("red", np.ones((2, 40)), west=6e5, north=6e6, cell=5e3, crs="EPSG:32660")
    box = db.to_geodataframe("red", to=4326).bounds
    assert (box.maxx - box.minx).max() < 0.1
    assert box.minx.min() < -179
    assert box.maxx.max() > 179.9


def test_layers_share_rows_and_a_layer_without_periods_repeats(db, months, put):
    height = put("height", np.arange(108).reshape(9, 12))
    table = db.to_geodataframe(["rain", "height"], columns="mean")
    assert list(table)[3:5] == ["rain_mean", "height_mean"]
    assert len(table) == 3 * 108
    assert list(table["height_mean"]) == list(height[table["l"] - 1, table["k"] - 1])
    dataset = db.to_xarray(["rain", "height"])
    assert (dataset["rain"].dims, dataset["height"].dims) == (
        ("time", "lat", "lon"),
        ("lat", "lon"),
    )


def test_two_far_scenes_on_a_vast_grid(db, put, cli, tmp_path):
    db.create_grid("vast", (0, -50, 100, 50), 0.0001)
    db.create_layer("red", "vast")
    put("red", [[1]], west=0, north=50, cell=0.0001)
    put("red", [[2]], west=99, north=-49, cell=0.0001)
    table = db.to_geodataframe("red")
    assert table[["l", "k", "mean"]].values.tolist() == [[1, 1, 1], [990001, 990001, 2]]
    assert "--resolution" in cli("export", "red", tmp_path / "red.tif", code=2).err
    cli("export", "red", tmp_path / "red.png")


def test_a_class_name_stays_text_in_a_spreadsheet(db, sql, put, tmp_path):
    names = ["=1+1", "+x", "-x", "@x", " =x", "\tx", 'Forêt, "dense"\nold']
    put("cover", [np.arange(-1, 7)], categorical=True)
    for number, name in enumerate(names):
        sql("INSERT INTO refgrid.legend VALUES ('cover', %s, %s)", number, name)
    db.export("cover", tmp_path / "cover.csv")
    with (tmp_path / "cover.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["class_name"] for row in rows] == ["", *(f"'{n}" for n in names[:-1]), names[-1]]
    assert rows[0]["class"] == "-1"
    assert list(db.to_geodataframe("cover")["class_name"])[1:] == names
    assert db.to_xarray("cover")["cover"].flag_meanings.split()[-1] == "Foret_dense_old"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_netcdf_keeps_periods_apart(db, cli, months, tmp_path):
    cli("export", "rain", tmp_path / "rain.nc", "--column", "mean", "--column", "scenes")
    first, second, *later = months.values()
    dataset = xarray.load_dataset(tmp_path / "rain.nc")
    assert list(dataset.time.dt.strftime("%F")) == ["2024-01-01", "2024-02-01", "2024-04-01"]
    assert list(dataset.time_bnds[1].dt.strftime("%F")) == ["2024-02-01", "2024-03-01"]
    np.testing.assert_allclose(dataset["rain"], [np.nanmean([first, second], axis=0), *later])
    assert dataset["rain_scenes"].max() == 2
    assert (dataset.lon[0], dataset.lat[0]) == pytest.approx((10.05, 49.95))
    yearly = db.to_xarray("rain", period="year")["rain"]
    np.testing.assert_allclose(yearly, [np.nanmean(list(months.values()), axis=0)])


@pytest.mark.parametrize("crs", [4326, 2180, 3413, 2263])
def test_gdal_finds_a_netcdf_where_the_geotiff_is(db, put, noise, tmp_path, crs):
    put("x", noise(size=(6, 9)))  # a name that an axis has too
    db.export("x", tmp_path / "x.nc", to=crs)
    db.export("x", tmp_path / "x.tif", to=crs)
    with rasterio.open(tmp_path / "x.nc") as netcdf, rasterio.open(tmp_path / "x.tif") as tiff:
        assert netcdf.bounds == pytest.approx(tiff.bounds, rel=1e-12)
        assert netcdf.crs.to_epsg() == crs
    np.testing.assert_array_equal(read(tmp_path / "x.nc"), read(tmp_path / "x.tif"))


def test_an_exported_netcdf_can_be_ingested_again(db, sql, months, tmp_path):
    db.export("rain", tmp_path / "rain.nc")
    db.create_layer("again", "rain", period="month")
    db.ingest(tmp_path / "rain.nc", "again=rain").raise_for_failures()
    query = "SELECT l, k, period, round(mean::numeric, 9) FROM refgrid.{}_mean ORDER BY 1, 2, 3"
    assert sql(query.format("again")) == sql(query.format("rain"))


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's programs")
def test_the_systems_gdal_reads_without_complaint(db, months, tmp_path):
    for name, program in (("a.tif", "gdalinfo"), ("a.nc", "gdalinfo"), ("a.gpkg", "ogrinfo")):
        db.export("rain", tmp_path / name)
        flags = ["-json"] if program == "gdalinfo" else ["-so", "-al"]
        run = subprocess.run([program, *flags, tmp_path / name], capture_output=True, text=True)
        assert (run.returncode, run.stderr) == (0, "")
        if program == "gdalinfo":
            assert json.loads(run.stdout)["cornerCoordinates"]["upperLeft"] == [10, 50]
        else:
            assert "(10.000000, 49.100000) - (11.200000, 50.000000)" in run.stdout
