from datetime import date

import numpy as np
import pytest
import xarray as xr

from tests.support.rasters import north_up, write_raster
from tests.support.totals import world_layer


@pytest.fixture
def days(db, sql):
    world_layer(db, cell=1, period="day", solar_day=True)
    query = "SELECT period, sum(weight) w FROM refgrid.v_mean GROUP BY 1"
    return lambda: {str(period): pytest.approx(weight) for period, weight in sql(query)}


def test_a_pass_across_midnight_utc_stays_together(db, cli, sql, tmp_path):
    db.create_grid("g", (150, -32, 151, -30), 1)
    cli("layer", "create", "v", "--grid", "g", "--period", "month", "--solar-day")
    for north, time in ((-30, "20240131T235950"), (-31, "20240201T000014")):
        write_raster(tmp_path / f"pass_{time}.tif", np.ones((4, 4)), north_up(150, north, 0.25))
    cli("ingest", tmp_path, "--layer", "v")
    assert sql("SELECT period FROM refgrid.v_mean") == [(date(2024, 2, 1),)] * 2
    assert [(s.time.day, s.solar_day.day) for s in db.scenes()] == [(31, 1), (1, 1)]


@pytest.mark.parametrize(
    ("west", "time", "day"),
    [
        (-121, "2024-03-01T05:00", "2024-02-29"),
        (239, "2024-03-01T05:00", "2024-02-29"),  # the same place
        (-121, "2024-03-01", "2024-03-01"),
        (178.5, "2024-03-01T22:00", "2024-03-02"),
        (179, "2024-03-01T22:00", "2024-03-02"),
        (179.5, "2024-03-01T22:00", "2024-03-01"),
    ],
)
def test_a_scene_is_dated_at_its_centre(db, days, tmp_path, west, time, day):
    path = write_raster(tmp_path / "a.tif", np.ones((2, 2)), north_up(west, 10, 1))
    db.ingest(path, "v", time=time).raise_for_failures()
    assert days() == {day: 4}


@pytest.mark.parametrize(
    ("step", "expected"),
    [(6, {"2024-02-29": 8, "2024-03-01": 4}), (24, {f"2024-03-0{d}": 4 for d in (1, 2, 3)})],
)
def test_midnight_is_a_time_only_among_other_times_of_day(db, days, step, expected):
    times = np.datetime64("2024-03-01", "ns") + np.arange(3) * np.timedelta64(step, "h")
    place = {"time": times, "lat": [10.5, 9.5], "lon": [-120.5, -119.5]}
    db.ingest(xr.DataArray(np.ones((3, 2, 2)), place, name="v"), "v").raise_for_failures()
    assert days() == expected


def test_a_swaths_pixels_are_dated_at_their_own_places(db, days, tmp_path):
    """At 22:00 UTC it is midnight at 30° east."""
    lon, lat = np.meshgrid(np.arange(27.5, 32), [10.5, 9.5, 8.5])
    xr.Dataset(
        {"v": (("y", "x"), np.ones(lon.shape))},
        {
            "lon": (("y", "x"), lon, {"units": "degrees_east"}),
            "lat": (("y", "x"), lat, {"units": "degrees_north"}),
            "time": ("y", [0.0, 1, 2], {"units": "seconds since 2024-03-01 22:00:00"}),
        },
    ).to_netcdf(tmp_path / "swath.nc")
    db.ingest(tmp_path / "swath.nc", "v").raise_for_failures()
    assert days() == {"2024-03-01": 9, "2024-03-02": 6}
