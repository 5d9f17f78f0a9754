import pickle
import shutil
import subprocess

import numpy as np
import pytest
from pyproj import CRS, Geod, Transformer
from scipy.interpolate import LinearNDInterpolator

from refgrid.adjust import solve
from refgrid.adjust.estimator import Estimator
from refgrid.adjust.models import tps
from refgrid.adjust.solve import control_set, place_by_points, plane_estimators
from refgrid.core.arrays import Window
from refgrid.core.errors import InputError
from refgrid.model.options import PlacementOptions
from refgrid.place.placement import Target
from tests.support.simulated_gcps import SIZE, lattice, points_of, true_map

MODELS = ("conformal", "affine", "projective", "poly2", "poly3", "tps", "tin")
WGS84 = CRS("EPSG:4326")


@pytest.fixture(autouse=True)
def _no_search_for_blunders(monkeypatch):
    """These tests keep every point, and the search would take most of their time."""
    monkeypatch.setattr(
        solve, "find_blunders", lambda control, _: np.zeros(len(control), dtype=bool)
    )


def scene(kind="poly2", count=25, noise=5.0, seed=0):
    rng = np.random.default_rng(seed)
    image = rng.uniform((100, 100), np.subtract(SIZE, 100), (count, 2))
    truth = true_map(kind, rng)
    return image, truth(image) + rng.normal(0, noise, (count, 2)), truth


def place(image, ground, model="auto", crs=CRS("EPSG:32633"), **options):  # noqa: B008
    options = PlacementOptions(model=model, outliers="keep", **options)
    return place_by_points(points_of(image, ground, crs), SIZE, options)


def on_ground(placement, image):
    return np.column_stack(placement.to_ground(*image.T))


@pytest.mark.parametrize("kind", MODELS[:5])
def test_auto_recovers_an_exact_truth_with_the_simplest_model(kind):
    image, ground, truth = scene(kind, noise=0)
    placement = place(image, ground)
    assert placement.model == kind
    assert on_ground(placement, lattice()) == pytest.approx(truth(lattice()), abs=1e-5, rel=0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_the_inverse_undoes_the_model_inside_and_outside_the_points(model, seed):
    image, ground, _ = scene("wavy", seed=seed)
    lonlat = Transformer.from_crs(32633, 4326, always_xy=True).transform(*ground.T)
    placement = pickle.loads(pickle.dumps(place(image, np.transpose(lonlat), model, WGS84)))
    column, row = np.meshgrid(np.linspace(-50, 2050, 60), np.linspace(-50, 1550, 45))
    back = placement.to_image(*placement.to_ground(column, row))
    assert np.abs(np.subtract(back, (column, row))).max() < 1e-5


@pytest.mark.parametrize("model", MODELS)
def test_nan_and_empty_arrays_pass_through(model):
    placement = place(*scene()[:2], model)
    for carry in (placement.to_ground, placement.to_image):
        assert np.isnan(carry(np.array([np.nan]), np.array([1.0]))).all()
        assert carry(np.empty((0, 3)), np.empty((0, 3)))[0].shape == (0, 3)


@pytest.mark.parametrize(
    ("model", "flags"), [("poly2", ["-order", "2"]), ("poly3", ["-order", "3"]), ("tps", ["-tps"])]
)
def test_agrees_with_gdal(model, flags):
    if not shutil.which("gdaltransform"):
        pytest.skip("needs gdaltransform, from GDAL's programs")
    image, ground, _ = scene("wavy")
    gcps = [str(word) for point in np.hstack((image, ground)) for word in ("-gcp", *point)]
    lines = "".join(f"{column} {row}\n" for column, row in lattice())
    printed = subprocess.check_output(["gdaltransform", *flags, *gcps], input=lines.encode())
    expected = np.array(printed.split(), dtype=float).reshape(-1, 3)[:, :2]
    found = on_ground(place(image, ground, model), lattice())
    assert found == pytest.approx(expected, abs=1e-4, rel=0)


def test_tin_is_linear_between_the_points_and_continuous_beyond_them():
    image, ground, _ = scene("wavy")
    placement = place(image, ground, "tin")
    expected = LinearNDInterpolator(image, ground)(lattice())
    inside = np.isfinite(expected[:, 0])
    assert on_ground(placement, image) == pytest.approx(ground, abs=1e-6, rel=0)
    assert on_ground(placement, lattice())[inside] == pytest.approx(expected[inside], abs=1e-6)
    outward = np.linspace((1000, 750), (-3000, -1500), 5000)
    steps = np.hypot(*np.diff(on_ground(placement, outward), axis=0).T)
    assert steps.max() < 1.3 * steps.min()


@pytest.mark.parametrize("model", ["tps", "tin"])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_the_corners_under_a_rough_sheet_are_within_the_tolerance(model, tolerance):
    image, ground, _ = scene("wavy", count=300, noise=1)
    options = PlacementOptions(model=model)
    control = control_set(points_of(image / 3, ground), SIZE, options)
    placement = plane_estimators(control, options)[0].placement(np.arange(300), {})
    way = Transformer.from_crs(32633, 4326, always_xy=True)
    left, right = (
        placement.corners(window, (700, 300), Target(way.transform, 360), tolerance)
        for window in (Window(0, 0, 512, 300), Window(512, 0, 188, 300))
    )
    assert (left.x[:, -1] == right.x[:, 0]).all()
    found = way.transform(left.x[::3, ::7], left.y[::3, ::7], direction="INVERSE")
    exact = placement.to_ground(*np.meshgrid(np.arange(0.0, 513, 7), np.arange(0.0, 301, 3)))
    assert np.hypot(*np.subtract(found, exact)).max() < 30 * tolerance  # a pixel is 30 m


def test_tin_does_not_fold_along_a_nearly_straight_edge():
    rng = np.random.default_rng(1)
    image = lattice(count=7) + rng.normal(0, 1, (49, 2))
    ground = image * (10, -10) + rng.normal(0, 20, (49, 2))
    assert place(image, ground, "tin").describe()["candidates"][0]["refused"] is None


@pytest.mark.parametrize("model", MODELS[:-1])
def test_the_short_cuts_to_leave_one_out_equal_refitting(model):
    options = PlacementOptions(model=model)
    control = control_set(points_of(*scene()[:2]), SIZE, options)
    (estimator,), used = plane_estimators(control, options), np.arange(2, 25)
    assert estimator.left_out(used) == pytest.approx(Estimator.left_out(estimator, used), abs=0.02)


@pytest.mark.parametrize("model", ["projective", "tps"])
def test_the_short_cuts_for_crowds_are_close(model, monkeypatch):
    monkeypatch.setattr(tps, "QUICK_KNOTS", 100)
    options = PlacementOptions(model=model)
    control = control_set(points_of(*scene(count=110)[:2]), SIZE, options)
    (estimator,), used = plane_estimators(control, options), np.arange(110)
    estimator.refits = 110
    quick, refitted = estimator.left_out(used), Estimator.left_out(estimator, used)
    assert np.std(quick - refitted) < 0.05 * np.std(refitted)


def test_auto_refuses_a_model_that_folds_and_a_named_one_warns(caplog):
    image = lattice((600, 600), 5)
    ground = image * (10, -10) - image[:, :1] ** 2 * (0.005, 0)
    placement = place(image, ground)
    refused = {c["model"]: c["refused"] for c in placement.describe()["candidates"]}
    assert placement.model != "poly2"
    assert "folds" in refused["poly2"]
    place(image, ground, "poly2")
    assert "folds inside the image" in caplog.text


@pytest.mark.parametrize("model", ["auto", *MODELS[1:]])
def test_collinear_points_are_refused(model):
    image = np.linspace((10, 20), (1900, 1333), 12).round(2)
    with pytest.raises(InputError, match=r"collinear.*rank"):
        place(image, image * (10, -10), model)


@pytest.mark.parametrize(
    ("model", "image"),
    [
        ("poly2", [(c, r) for c in (0, 900, 2000) for r in (100, 1400)]),
        ("poly2", [(1000 + 500 * np.cos(a), 700 + 500 * np.sin(a)) for a in range(9)]),
        ("poly3", [(c, r) for c in (0, 500, 900, 2000) for r in (100, 700, 1400)]),
        ("projective", [(0, 0), (500, 0), (900, 0), (300, 800)]),
        ("affine", [(0, 0), (500, 90), (500, 90), (0, 0)]),
        ("auto", [(5, 5), (5, 5), (5, 5)]),
    ],
)
def test_lattices_and_duplicates_are_refused_for_their_rank(model, image):
    with pytest.raises(InputError, match="rank"):
        place(image, np.multiply(image, (10, -10)), model)


@pytest.mark.parametrize("model", ["tps", "tin"])
def test_one_pixel_in_two_places_is_refused_by_the_models_that_pass_through_both(model):
    image, ground, _ = scene()
    image[1], ground[1] = image[0], ground[0] + 3
    with pytest.raises(InputError, match=r"duplicate.*rank"):
        place(image, ground, model)


def test_repeats_do_not_flatter_the_check(caplog):
    image, ground, _ = scene()
    once, twice = place(image, ground), place(np.tile(image, (2, 1)), np.tile(ground, (2, 1)))
    assert twice.describe() == once.describe()
    assert "duplicate points count once: 26, 27" in caplog.text


@pytest.mark.parametrize(
    ("kind", "count", "model"),
    [("conformal", 2, "conformal"), ("conformal", 3, "conformal"), ("affine", 3, "affine")],
)
def test_auto_with_the_fewest_points(kind, count, model):
    image, ground, truth = scene(kind, count, noise=0)
    placement = place(image, ground)
    assert placement.model == model
    assert on_ground(placement, lattice()) == pytest.approx(truth(lattice()), abs=1e-5, rel=0)


@pytest.mark.parametrize(("lon", "lat"), [(20, 10), (180, -17), (-179.9, 80), (0, 80), (70, -90)])
@pytest.mark.parametrize("east", [180, 360])
def test_the_antimeridian_and_the_poles_fit_as_well_as_anywhere(lon, lat, east):
    def truth(image):
        x, y = ((image - (1000, 750)) * (100, -100)).T
        ortho = Transformer.from_crs(f"+proj=aeqd +lon_0={lon} +lat_0={lat}", WGS84, always_xy=True)
        lons, lats = ortho.transform(x, y)
        return np.column_stack(((lons - east) % 360 + east - 360, lats))

    image = scene()[0]
    placement = place(image, truth(image), "affine", WGS84)
    errors = Geod(ellps="WGS84").inv(*placement.to_ground(*lattice().T), *truth(lattice()).T)[2]
    assert errors.max() < 10  # a tenth of a pixel


def test_a_tiny_scene_across_180_degrees_is_not_taken_for_a_line():
    image = lattice(count=4)
    degrees = image * (1e-5, -1e-5) + (179.99, -17)
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    assert on_ground(place(image, degrees, crs=WGS84), image) == pytest.approx(degrees, abs=1e-6)


def test_a_world_map_in_plain_degrees_needs_its_plane_and_is_told_so(caplog):
    image = lattice(count=5)
    degrees = image * (0.18, -0.08) + (-180, 60)
    placement = place(image, degrees, crs=WGS84, plane="EPSG:4326")
    assert on_ground(placement, image) == pytest.approx(degrees, abs=1e-9)
    place(image, image * (0.01, -0.01) + (170, 60), crs=WGS84)
    assert "far better with --plane 'EPSG:4326'" in caplog.text


@pytest.mark.parametrize("crs", ["EPSG:2180", "EPSG:5513", "EPSG:4807", "EPSG:2263"])
def test_axis_order_direction_and_unit_do_not_mislead(crs, caplog):
    lon, lat = (-74, 41) if crs == "EPSG:2263" else (18, 50)
    image = scene()[0]
    noise = np.random.default_rng(0).normal(0, 1, image.shape)
    local = f"+proj=stere +lon_0={lon} +lat_0={lat} +datum=WGS84"
    ground = Transformer.from_crs(local, crs, always_xy=True).transform(
        *(image + noise).T * [[2], [-2]]
    )
    report = place(image, np.transpose(ground), "conformal", CRS(crs)).describe()
    assert report["unit"] == "m"
    assert report["rms"] == pytest.approx(2 * report["rms_pixels"], rel=0.005)
    assert report["rms_pixels"] < 1.5
    assert "mirrored" not in caplog.text
