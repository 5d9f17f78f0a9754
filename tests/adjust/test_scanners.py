import numpy as np
import pytest
from pyproj import CRS, Geod

from refgrid.adjust.models.scanner import CrossTrack
from refgrid.adjust.solve import place_by_points
from refgrid.model.options import PlacementOptions
from tests.support.simulated_gcps import lattice, points_of

SIZE = (2048, 2400)
SIX = np.array([(150, 200), (1000, 90), (1930, 260), (90, 2150), (1100, 2300), (1880, 2200)], float)
SCANNER = {"altitude": 870_000, "scan_angle": 55}


def orbital_pass(image, *, start=0.6, node=0.3, tilt=0, line_time=1 / 6, flattening=0, side=1):
    """Longitude and latitude, by casting rays from a circular orbit onto a turning Earth."""
    radii = 6_371_000 * (1 + flattening * np.array((1, 1, -2)) / 3)
    tip = np.radians(98.8)
    first = np.array((np.cos(node), np.sin(node), 0))
    second = np.array((-np.sin(node) * np.cos(tip), np.cos(node) * np.cos(tip), np.sin(tip)))
    travelled = start + image[:, 1:] * 1100 / 6_371_000
    up = np.cos(travelled) * first + np.sin(travelled) * second
    angle = side * np.radians(tilt + 55 * (image[:, :1] / 1024 - 1))
    origin = up * (6_371_000 + 870_000) / radii
    ray = (np.sin(angle) * np.cross(first, second) - np.cos(angle) * up) / radii
    a, b, c = (ray * ray).sum(1), (ray * origin).sum(1), (origin * origin).sum(1) - 1
    x, y, z = ((origin + ray * ((-b - np.sqrt(b * b - a * c)) / a)[:, None]) / radii).T
    lon = np.degrees(np.arctan2(y, x)) - image[:, 1] * line_time * 360 / 86164.1
    return np.column_stack(((lon + 180) % 360 - 180, np.degrees(np.arctan2(z, np.hypot(x, y)))))


def worst_pixel(truth, crs, model, sensor, image=SIX, noise=0):
    picked = image + np.random.default_rng(0).normal(0, noise, image.shape)
    options = PlacementOptions(model=model, sensor=sensor)
    placement = place_by_points(points_of(picked, truth(image), crs), SIZE, options)
    everywhere = lattice(SIZE, 21)
    back = np.column_stack(placement.to_image(*placement.to_ground(*everywhere.T)))
    assert back == pytest.approx(everywhere, abs=1e-4)
    assert placement.describe()["rejected"] == []
    found = np.column_stack(placement.to_image(*truth(everywhere).T))
    return np.hypot(*(found - everywhere).T).max()


def test_the_published_figures_of_a_55_degree_scanner():
    angle = np.radians(55)
    sizes = CrossTrack(2 * angle / 1.26e-3, 870_000, angle, radius=6_370_000).describe()
    assert sizes["swath"] == pytest.approx(3_023_000, abs=500)
    assert sizes["longest_range"] == pytest.approx(1_828_000, abs=500)
    assert sizes["nadir_pixel"] == pytest.approx(1100, abs=5)
    assert sizes["edge_pixel_along"] == pytest.approx(2300, abs=5)
    assert sizes["edge_pixel_across"] == pytest.approx(6310, abs=5)


@pytest.mark.parametrize(
    ("real", "told", "noise", "limit"),
    [
        ({"line_time": 0}, {}, 0, 0.001),
        ({}, {"line_time": 1 / 6}, 0, 0.001),
        ({}, {"line_time": 1 / 6}, 0.25, 1),
        ({"tilt": 3, "side": -1}, {"line_time": 1 / 6, "tilt": 3}, 0, 0.001),
        ({"start": 1.35, "node": 3.1}, {"line_time": 1 / 6}, 0, 0.001),  # over the pole
        ({"node": 3.3, "start": -0.2}, {"line_time": 1 / 6}, 0, 0.001),  # across 180°
        ({"flattening": 1 / 298.257}, {"line_time": 1 / 6}, 0, 1),
        ({"flattening": 1 / 298.257, "tilt": 0.2}, {}, 0, 1),
    ],
)
def test_a_pass_is_placed_within_a_pixel_from_six_points(real, told, noise, limit):
    def truth(image):
        return orbital_pass(image, **real)

    assert worst_pixel(truth, CRS(4326), "scanner", SCANNER | told, noise=noise) < limit


@pytest.mark.parametrize("crs", [None, CRS(3035)])
def test_a_pass_that_is_straight_in_the_plane(crs):
    def truth(image):
        angle = np.radians(55) * (image[:, 0] / 1024 - 1)
        across = 6371e3 * (np.arcsin((1 + 870 / 6371) * np.sin(angle)) - angle)
        return np.column_stack((across, image[:, 1] * 1100)) @ [[0.98, 0.2], [0.16, -0.98]] + 4e6

    assert worst_pixel(truth, crs, "scanner", SCANNER) < 0.001


def test_auto_takes_the_scanner_when_it_is_described():
    points = points_of(SIX, orbital_pass(SIX), CRS(4326))
    placement = place_by_points(points, SIZE, PlacementOptions(sensor=SCANNER))
    assert placement.model == "scanner"


def test_a_blunder_in_a_pass_is_found():
    image = np.random.default_rng(1).uniform((0, 0), SIZE, (9, 2))
    ground = orbital_pass(image)
    image[3] += 20
    options = PlacementOptions(model="scanner", sensor=SCANNER | {"line_time": 1 / 6})
    report = place_by_points(points_of(image, ground, CRS(4326)), SIZE, options).describe()
    assert report["rejected"] == [4]


@pytest.mark.parametrize("on_globe", [False, True])
def test_a_conical_scan(on_globe):
    def truth(image):
        u = 900 * np.sin((image[:, 0] - 1024) / 900)
        v = image[:, 1] + np.sqrt(900**2 - u**2)
        if not on_globe:
            return np.column_stack((u, v)) @ [[30, 4], [5, -31]] + (5e5, 5e6)
        sphere, ones = Geod(a=6371e3, f=0), np.ones(len(u))
        lon, lat, behind = sphere.fwd(20 * ones, 60 * ones, 190 * ones, v * 500)
        lon, lat, _ = sphere.fwd(lon, lat, behind + 90, u * 500)
        return np.column_stack((lon - image[:, 1] * 0.07 * 360 / 86164.1, lat))

    sensor = {"arc_radius": 900, "line_time": 0.07}
    assert worst_pixel(truth, CRS(4326 if on_globe else 32633), "conical", sensor) < 0.001


@pytest.mark.parametrize(
    ("model", "sensor", "message"),
    [
        ("scanner", ["scan_angle=55"], "needs its altitude"),
        ("scanner", ["altitude=high", "scan_angle=55"], "altitude cannot be 'high'"),
        ("scanner", ["altitude=870000", "scan_angle=110"], "passes the horizon"),
        ("conical", [], "needs its arc_radius"),
        ("conical", ["arc_radius=300"], "at least 652"),
    ],
)
def test_a_sensor_that_is_missing_or_impossible(
    cli, blank_image, write_points, model, sensor, message
):
    points = write_points(SIX, orbital_pass(SIX), header="column,row,lon,lat")
    flags = [word for item in sensor for word in ("--sensor", item)]
    outcome = cli("fit", blank_image(*SIZE), "--gcps", points, "--model", model, *flags, code=2)
    assert message in outcome.err
