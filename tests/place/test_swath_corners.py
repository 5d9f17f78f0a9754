"""Derived corners against those of a simulated instrument."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from refgrid.core.arrays import Window
from refgrid.core.errors import InputError, UsageError
from refgrid.georeference.choose import choose_placement
from refgrid.model.options import IngestOptions
from refgrid.place.placement import Target
from refgrid.read.open import open_source
from tests.support.netcdf_files import (
    LAT,
    LON,
    SPHERE,
    along_track,
    true_corners,
    whole,
    write_netcdf,
    write_swath,
)
from tests.support.rasters import north_up, write_raster

DEGREES = Target(lambda x, y: (x, y), 360)
ALONG, ACROSS = np.mgrid[0:30, -10:11] * 10.0
TRACKS = {"mid": ((20, 45), 30), "antimeridian": ((179, -5), 80), "pole": ((40, 88.7), 0)}


def placed(path, band="v", **options):
    options = IngestOptions(**options)
    with open_source(str(path), [band], options) as source:
        return choose_placement(source.images[0], options)


def corners_of(placement, window=None):
    window = window or Window(0, 0, *placement.lon.shape[::-1])
    corners = placement.corners(window, (0, 0), DEGREES, 0)
    if corners.x.ndim == 3:
        return corners.x, corners.y
    shared = np.stack([corners.x, corners.y])
    return np.stack(
        [shared[:, :-1, :-1], shared[:, :-1, 1:], shared[:, 1:, 1:], shared[:, 1:, :-1]], -1
    )


def miss_km(found, truth):
    return SPHERE.inv(*found, *truth)[2] / 1e3


@pytest.mark.parametrize("track", TRACKS.values(), ids=TRACKS)
def test_corners_are_true_and_shared(tmp_path, track):
    lon, lat = corners_of(
        placed(write_swath(tmp_path / "a.nc", *along_track(*track, ALONG, ACROSS)))
    )
    assert miss_km((lon, lat), true_corners(*track, ALONG, ACROSS, 10, 10)).max() < 0.01
    assert_array_equal(lon[:, :-1, 1], lon[:, 1:, 0])
    assert_array_equal(lat[:-1, :, 3], lat[1:, :, 0])


@pytest.mark.parametrize("fill", [-999, np.nan, 0, 9.96921e36])
def test_fill_in_the_coordinates_makes_no_giant_pixels(tmp_path, fill):
    lon, lat = along_track(*TRACKS["mid"], ALONG, ACROSS)
    lost = np.random.default_rng(2).random(lon.shape) < 0.3
    lost[12:14], lost[19:24, 3:8], lost[21, 5] = True, True, False
    lon[lost] = lat[lost] = fill
    found = corners_of(placed(write_swath(tmp_path / "a.nc", lon, lat)))
    miss = miss_km(found, true_corners(*TRACKS["mid"], ALONG, ACROSS, 10, 10)).max(axis=2)
    assert_array_equal(np.isnan(miss), lost)
    assert np.nanquantile(miss, 0.98) < 0.1
    # The lone pixel has nothing to show its direction, but still has its size.
    area = SPHERE.polygon_area_perimeter(found[0][21, 5], found[1][21, 5])[0]
    assert abs(area) == pytest.approx(100e6, rel=0.01)


@pytest.mark.parametrize("gap", [10, 25, 700])
@pytest.mark.parametrize("first", [1, 2, 10, 19, 20])
def test_a_gap_stays_empty(tmp_path, gap, first):
    across = ACROSS + gap * (np.arange(21) >= first)
    along = ALONG + gap * (np.arange(30) >= first)[:, None]
    path = write_swath(tmp_path / "a.nc", *along_track(*TRACKS["mid"], along, across))
    truth = true_corners(*TRACKS["mid"], along, across, 10, 10)
    assert miss_km(corners_of(placed(path)), truth).max() < 0.5


def bow_tie(first_row=0):
    """Scans of 10 lines that advance 10 km, while their pixels grow to 2 km at the edge."""
    line, sample = np.mgrid[first_row:60, 0:81]
    length = 1 + (sample / 80) ** 2
    along = line // 10 * 10 + (line % 10 - 4.5) * length
    return along, sample + sample**3 / 6400, length, 1 + 3 * sample**2 / 6400


@pytest.mark.parametrize("first_row", [0, 8, 9])
def test_overlapping_scans_keep_their_size(tmp_path, first_row):
    along, across, length, width = bow_tie(first_row)
    path = write_swath(tmp_path / "a.nc", *np.float32(along_track(*TRACKS["mid"], along, across)))
    truth = true_corners(*TRACKS["mid"], along, across, length, width)
    assert miss_km(corners_of(placed(path)), truth).max() < 0.08


def test_pixels_that_grow_fast_or_are_rounded_still_tile(tmp_path):
    angle = np.radians(np.linspace(-48.3, 48.3, 30))
    across = 6371 * (np.arcsin(7204 / 6371 * np.sin(angle)) - angle)
    sounder = along_track(*TRACKS["mid"], ALONG[:, :1] * 5, across)
    rounded = np.round(along_track(*TRACKS["mid"], ALONG, ACROSS), 2)
    for centres in (sounder, rounded):
        lon, lat = corners_of(placed(write_swath(tmp_path / "a.nc", *centres)))
        assert_array_equal(lon[:, :-1, 1], lon[:, 1:, 0])
        assert_array_equal(lat[:-1, :, 3], lat[1:, :, 0])


def test_a_corner_does_not_depend_on_the_window(tmp_path):
    lon, lat = along_track(*TRACKS["pole"], *bow_tie()[:2])
    lon[np.random.default_rng(3).random(lon.shape) < 0.4] = np.nan
    placement = pickle.loads(pickle.dumps(placed(write_swath(tmp_path / "a.nc", lon, lat))))
    everything = corners_of(placement)[1]
    for window in Window(0, 0, 81, 60).split(13, 7):
        assert_allclose(corners_of(placement, window)[1], everything[window.slices], atol=1e-12)


@pytest.mark.parametrize("track", TRACKS.values(), ids=TRACKS)
def test_positions_go_to_the_ground_and_back(tmp_path, track):
    placement = placed(write_swath(tmp_path / "a.nc", *along_track(*track, ALONG, ACROSS)))
    column, row = np.random.default_rng(4).random((2, 300)) * [[21], [30]]
    ground = placement.to_ground(column, row)
    assert miss_km(ground, along_track(*track, row * 10 - 5, column * 10 - 105)).max() < 0.01
    assert_allclose(placement.to_image(*ground), (column, row), atol=1e-6)
    assert np.isnan(placement.to_image(*along_track(*track, [50, 50], [110, 5000]))).all()


@pytest.mark.parametrize(
    ("name", "order", "dimensions"),
    [
        ("geo/{}_rim", [0, 1, 2, 3], "line pixel corner"),
        ("{}_bounds", [0, 1, 3, 2], "line pixel corner"),
        ("FoV75Corner{}", [2, 1, 0, 3], "corner line pixel"),
    ],
)
def test_the_files_own_corners_are_used(tmp_path, name, order, dimensions):
    truth = true_corners(*TRACKS["antimeridian"], ALONG, ACROSS, 14, 6)
    lon, lat = along_track(*TRACKS["antimeridian"], ALONG, ACROSS)
    variables = {"v": ("line pixel", lon)}
    for kind, centres, rim, units in (("lon", lon, truth[0], LON), ("lat", lat, truth[1], LAT)):
        rim = rim[..., order]
        rim[3, 4] = -999
        link = {"bounds": "/" + name.format(kind)} if "rim" in name else {}
        variables[kind] = ("line pixel", centres, units | link)
        stored = rim if dimensions.endswith("corner") else np.moveaxis(rim, 2, 0)
        variables[name.format(kind)] = (dimensions, stored)
    placement = placed(write_netcdf(tmp_path / "a.nc", variables))
    x, y = corners_of(placement)
    for pixel, expected in (((0, 0), 84e6), ((29, 20), 84e6), ((3, 4), 100e6)):
        area = SPHERE.polygon_area_perimeter(x[pixel], y[pixel])[0]
        assert abs(area) == pytest.approx(expected, rel=1e-3)
    assert_allclose(placement.to_ground(0, 0), (truth[0][0, 0, 0], truth[1][0, 0, 0]))


def test_positions_are_found_by_name_or_given_by_option(tmp_path):
    lon, lat = along_track(*TRACKS["mid"], ALONG, ACROSS)
    grid = "line pixel"
    named = {"nav/Longitude": (grid, lon), "nav/Latitude": (grid, lat), "data/v": (grid, lon)}
    decoys = {"data/sat_lat": (grid, lat + 9, LAT), "data/sat_lon": (grid, lon + 9, LON)}
    by_name = write_netcdf(tmp_path / "a.nc", decoys | named)
    odd = write_netcdf(tmp_path / "b.nc", {"p": (grid, lon), "q": (grid, lat), "v": (grid, lon)})
    bands = write_raster(tmp_path / "c.tif", [lon, lon, lat], north_up(0, 0, 2))
    for placement in (
        placed(by_name),
        placed(odd, lon="p", lat="q"),
        placed(bands, "1", lon="b2", lat="b3"),
        placed(bands, "1", lon="geo.Longitude", lat="geo.Latitude", companions={"geo": by_name}),
    ):
        assert_allclose(placement.to_ground(4.5, 2.5), (lon[2, 4], lat[2, 4]))
    with pytest.raises(InputError, match="--lat"):
        placed(odd)
    with pytest.raises(UsageError, match="go together"):
        placed(odd, lat="q")


SINCE = {"units": "seconds since 2020-01-31 23:59:58"}
SECONDS = np.arange(4.0)[:, None] * np.ones(3)


@pytest.mark.parametrize(
    "variables",
    [
        {"time": ("line", SECONDS[:, 0], SINCE)},
        {"scan_time": ("line pixel", SECONDS, SINCE)},
        {"time": ("one", [0], SINCE), "sst_dtime": ("one line pixel", [SECONDS], {"units": "s"})},
        {"time": ("one", [0], SINCE), "delta_time": (
            "one line", [SECONDS[:, 0] * 1e3], {"units": "milli" + SINCE["units"]})},
        {"a/year": ("line", [2020] * 4), "a/day": ("line", [31, 31, 32, 32]),
         "a/msec": ("line", [86398000, 86399000, 0, 1000])},
    ],
)  # fmt: skip
def test_each_line_or_pixel_has_its_time(tmp_path, variables):
    centres = along_track(*TRACKS["mid"], ALONG[:4, :3], ACROSS[:4, :3])
    path = write_swath(tmp_path / "a.nc", *centres, **variables)
    with open_source(str(path), ["v"]) as source:
        (image,) = source.images
        assert image.has_pixel_times and image.time.isoformat() == "2020-01-31T23:59:58+00:00"
        expected = np.datetime64("2020-01-31T23:59:58") + SECONDS.astype(int)
        assert_array_equal(image.pixel_times(whole(image)), expected)
    with open_source(str(path), ["v"], IngestOptions(time="2021-01-01")) as source:
        assert not source.images[0].has_pixel_times
