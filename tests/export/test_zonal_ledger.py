"""Zones summed from the ledger, against the server's sums of the cells."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import Point, box

import refgrid
from refgrid.export import zonal_ledger
from tests.support.layers import ingest


@pytest.fixture
def by_ledger(monkeypatch):
    """Lets small zones go by the ledger, and lists the layers for which they did."""
    layers, real = [], zonal_ledger.zonal_rows

    def noting(view, selection, *more):
        layers.append(selection.layer.name)
        return real(view, selection, *more)

    monkeypatch.setattr(zonal_ledger, "LEAST_CELLS", 1)
    monkeypatch.setattr(zonal_ledger, "zonal_rows", noting)
    return layers


def irregular_zones(random, bounds, crs):
    """More than one batch of them. They overlap, and some lie off the grid or have no shape."""
    ground = box(*bounds)
    seeds = shapely.MultiPoint(random.uniform(bounds[:2], bounds[2:], (40, 2)))
    parts = shapely.intersection(shapely.voronoi_polygons(seeds).geoms, ground)
    beside = shapely.affinity.translate(ground, yoff=1.5 * (bounds[3] - bounds[1]))
    return gpd.GeoSeries([*parts, None, ground - parts[0], beside], crs=crs)


@pytest.mark.parametrize(
    ("bounds", "cell", "crs", "settings"),
    [
        ((173, 50, 187, 57), 0.1, 4326, {"period": "month"}),
        ((0, 0, 1400e3, 700e3), 10e3, 3413, {"period": "month", "weight": "area"}),
        ((4e5, 4e5, 54e4, 47e4), 1e3, 2180, {"period": "month", "once_per_pass": True}),
        ((0, 0, 14, 7), 0.1, 4326, {}),
    ],
    ids=["antimeridian", "polar by area", "passes", "no periods"],
)
def test_both_ways_give_the_same_table(
    db, tmp_path, by_ledger, monkeypatch, bounds, cell, crs, settings
):
    random = np.random.default_rng(0)
    db.create_grid("g", bounds, cell, crs)
    db.create_layer("v", "g", **settings)
    for day in ("01-05", "01-15", "02-05", "02-05", "03-01", "04-01"):
        values = random.normal(5, 1, (45, 100))
        values[(random.random(values.shape) < 0.4) | (np.arange(100) < 20 * int(day[1]))] = np.nan
        ingest(db, tmp_path, "v", values, f"2024-{day}")
    db.remove_scenes([db.scenes()[-2].id])
    db.compact("v", "2024-02-01")
    zones = irregular_zones(random, bounds, crs)
    monkeypatch.setattr(zonal_ledger, "_CELLS_PER_LEDGER_ROW", 1)
    calls = ({}, {"by": "period"}, {"by": "period", "since": "2024-02-10", "until": "2024-03"})
    found = [db.zonal("v", zones, **options) for options in calls]
    monkeypatch.setattr(zonal_ledger, "LEAST_CELLS", np.inf)
    for table, options in zip(found, calls, strict=True):
        assert table["mean"].count() > 15
        pd.testing.assert_frame_equal(table, db.zonal("v", zones, **options), rtol=1e-11)
    assert by_ledger == ["v"] * 3


def test_the_cells_serve_where_the_ledger_would_not(db, sql, tmp_path, by_ledger, new_role):
    db.create_grid("g", (0, 0, 6400, 6400), 100, 6933)
    db.create_layer("v", "g")
    ground = box(0, 0, 6400, 6400)

    def means(database, *shapes):
        return list(database.zonal("v", gpd.GeoSeries(shapes, crs=6933))["mean"])

    ingest(db, tmp_path, "v", [[3.0]])
    assert means(db, ground) == pytest.approx([3]) and by_ledger.pop() == "v"
    assert means(db, ground, Point(50, 50)) == pytest.approx([3, 3])
    assert means(db, box(0, 0, 500, 500)) == pytest.approx([3])
    name, url = new_role()
    db.grant(name)
    sql(f'REVOKE SELECT ON refgrid.ledger_tile FROM "{name}"')
    assert means(refgrid.connect(url), ground) == pytest.approx([3])
    for value in range(4, 10):
        ingest(db, tmp_path, "v", [[float(value)]])
    assert means(db, ground) == pytest.approx([6])
    assert not by_ledger


def test_percentiles_of_zones_that_meet_no_cell(db, tmp_path):
    db.create_grid("g", (0, 0, 1, 1), 1)
    db.create_layer("v", "g")
    ingest(db, tmp_path, "v", [[3.0]])
    assert db.zonal("v", box(5, 5, 6, 6), columns="median")["median"].isna().all()


@pytest.mark.parametrize("period", ["week", "dekad", "16day", "season", "year"])
def test_both_ways_take_the_period_in_which_the_dates_start(db, tmp_path, by_ledger, period):
    db.create_grid("g", (0, 0, 6400, 6400), 100, 6933)
    db.create_layer("v", "g", period=period)
    ingest(db, tmp_path, "v", [[1.0]], "2022-06-01")
    ingest(db, tmp_path, "v", [[3.0]], "2024-01-02")
    for zone in (box(0, 0, 6400, 6400), box(0, 0, 100, 100)):
        for dates, mean in (({}, 2), ({"since": "2024-01-05"}, 3), ({"until": "2023-01"}, 1)):
            assert db.zonal("v", zone, crs=6933, **dates)["mean"][0] == pytest.approx(mean)
    assert by_ledger == ["v"] * 3
