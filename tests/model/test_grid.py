"""Addresses and cell geometry, in Python and in SQL."""

import numpy as np
import pytest
import shapely
from pyproj import Geod, Transformer

from refgrid.core.errors import UsageError
from refgrid.model.grid import Grid

NO_CODE = "+proj=laea +lat_0=52 +lon_0=19.5 +ellps=GRS80 +units=m"


def test_the_published_address(db, sql):
    grid = db.create_grid("g", (14, 49, 24, 54), "10min")
    lon, lat = 14 + 51 / 60 + 36.7 / 3600, 53 + 34 / 60 + 12.6 / 3600
    assert grid.address(lon, lat) == (3, 6)
    assert sql("SELECT * FROM refgrid.address('g', ST_Point(%s, %s, 4326))", lon, lat) == [(3, 6)]
    ((west, north),) = sql("SELECT ST_XMin(c), ST_YMax(c) FROM refgrid.cell_geom('g', 3, 6) c")
    assert (west, north) == pytest.approx((14 + 50 / 60, 53 + 40 / 60))


@pytest.mark.parametrize("cell", [0.1, 0.0025, 1 / 3])
def test_a_point_on_an_edge_has_the_same_address_in_sql_and_python(db, sql, cell):
    grid = db.create_grid("g", (-0.3, 10.7, -0.3 + 60 * cell, 10.7 + 60 * cell), cell)
    xs = [round(grid.west + i * cell, 12) for i in range(61)]
    ys = [round(grid.north - i * cell, 12) for i in range(61)]
    in_sql = sql(
        "SELECT a.* FROM unnest(%s::float8[], %s::float8[]) p(x, y), "
        "refgrid.address('g', ST_Point(x, y, 4326)) a",
        xs,
        ys,
    )
    owned = [(i, i) for i in range(1, 61)]
    assert in_sql == [*owned, (None, None)]
    assert [grid.address(x, y) for x, y in zip(xs, ys, strict=True)] == [*owned, None]


def test_address_takes_any_srid_and_either_side_of_the_antimeridian(db, sql):
    grid = db.create_grid("g", (170, -10, -170, 10), 1)
    assert grid.bounds == (170, -10, 190, 10)
    x, y = Transformer.from_crs(4326, 3857, always_xy=True).transform(-175.5, 0.5)
    assert sql("SELECT * FROM refgrid.address('g', ST_Point(%s, %s, 3857))", x, y) == [(10, 15)]
    assert grid.address(-175.5, 0.5) == grid.address(184.5, 0.5) == (10, 15)
    assert grid.address(0, 0) is None


@pytest.mark.parametrize(
    ("cell", "crs", "size"),
    [
        ("0.0025", 4326, (0.0025, 0.0025)),
        ("10min", 4326, (1 / 6, 1 / 6)),
        ("15sec:9sec", 4326, (15 / 3600, 9 / 3600)),
        ("250m", 32634, (250, 250)),
        ("1km", 2263, (3280.8333, 3280.8333)),  # US survey feet
    ],
)
def test_cell_sizes(cell, crs, size):
    grid = Grid.from_bounds("g", (10, 40, 20, 60), cell, crs)
    assert (grid.cell_width, grid.cell_height) == pytest.approx(size)


def test_metres_become_degrees_at_the_middle_latitude():
    grid, geod = Grid.from_bounds("g", (10, 40, 20, 60), "1km"), Geod(ellps="WGS84")
    half = grid.cell_height / 2
    assert geod.inv(10, 50, 10 + grid.cell_width, 50)[2] == pytest.approx(1000, rel=1e-6)
    assert geod.inv(10, 50 - half, 10, 50 + half)[2] == pytest.approx(1000, rel=1e-6)


def test_bounds_grow_east_and_south_but_not_for_rounding():
    assert Grid.from_bounds("g", (0, 0, 1.05, 1.05), 0.5).bounds == pytest.approx(
        (0, -0.45, 1.5, 1.05)
    )
    grid = Grid.from_bounds("g", (0.1, 0.1, 0.4, 0.8), 0.1)
    assert (grid.lines, grid.columns) == (7, 3)


@pytest.mark.parametrize(
    ("bounds", "cell", "crs", "word"),
    [
        ((0, 5, 1, 4), 1, 4326, "west, south"),
        ((400000, 5e6, 500000, 6e6), 1, 4326, "--crs"),
        ((5, 0, 1, 4), 1, 32634, "west, south"),
        ((0, 0, 1, float("nan")), 1, 4326, "finite"),
        *(
            ((0, 0, 1, 1), bad, 4326, "--cell")
            for bad in ("0", "-1", "1mile", "1:2:3", "", "1:x", "nan")
        ),
        ((0, 0, 1, 1), "9sec", 32634, "m or km"),
        ((-180, -90, 180, 90), 1e-9, 4326, "limit"),
        ((0, 0, 1, 1), 1, "EPSG:99999", "PROJ"),
    ],
)
def test_wrong_grids_are_refused(bounds, cell, crs, word):
    with pytest.raises(UsageError, match=word):
        Grid.from_bounds("g", bounds, cell, crs)


@pytest.mark.parametrize(
    ("bounds", "cell", "crs"),
    [
        ((-180, -90, 180, 90), 10, 4326),
        ((14, 49, 15, 50), "1sec", 4326),
        ((3e5, 5e6, 9e5, 6e6), "250m", 32634),
        ((0, 7e6, 1e6, 8e6), "100km", 3857),
        ((-1e5, -1e5, 1e5, 1e5), "25km", NO_CODE),
    ],
)
def test_cell_area_is_the_ellipsoids(db, sql, bounds, cell, crs):
    grid = db.create_grid("g", bounds, cell, crs)
    west, south, east, north = grid.cell_bounds(2, 3)
    outline = shapely.box(west, south, east, north).segmentize((east - west) / 2000)
    lon, lat = Transformer.from_crs(grid.crs, 4326, always_xy=True).transform(*outline.exterior.xy)
    expected = abs(Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0])
    assert grid.cell_area(2, 3) == pytest.approx(expected, rel=2e-6)
    assert sql("SELECT refgrid.cell_area('g', 2, 3)")[0][0] == pytest.approx(expected, rel=2e-6)


def test_the_cells_of_the_globe_add_up_to_its_area():
    grid = Grid.from_bounds("g", (-180, -90, 180, 90), "1:7")  # the last line passes the pole
    assert grid.cell_area(np.arange(1, grid.lines + 1), 1).sum() * 360 == pytest.approx(
        5.10065621724e14
    )


def test_a_crs_with_no_code_gets_its_own_srid(db, sql):
    first, second = (db.create_grid(name, (-1e5, -1e5, 1e5, 1e5), "1km", NO_CODE) for name in "ab")
    assert first.srid == second.srid >= 900000
    assert sql("SELECT * FROM refgrid.address('a', ST_Point(19.501, 51.999, 4326))") == [(101, 101)]
