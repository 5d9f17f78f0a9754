import numpy as np
import pytest
from matplotlib.image import imread
from pyproj import Transformer

import refgrid.tools.locate as api
from refgrid.model.options import PlacementOptions
from tests.support.rasters import north_up
from tests.support.simulated_gcps import lattice

UTM = ("--crs", "EPSG:32633")
IMAGE = lattice((1000, 750), 4) + np.array((500, 375))  # the middle quarter
GROUND = IMAGE * (10, -10) + (500_000, 5_000_000)
NOISE = np.random.default_rng(0).normal(0, 5, GROUND.shape)


def numbers(outcome):
    return np.array([line.split() for line in outcome.out.splitlines()], dtype=float)


def test_the_report(cli, blank_image, write_points):
    ground = GROUND + NOISE
    ground[5] += (300, 400)
    call = ("fit", blank_image(), "--gcps", write_points(IMAGE, ground), *UTM)
    report = cli(*call, "--json").json
    assert (report["model"], report["rejected"]) == ("conformal", [6])
    assert report["extrapolated"] == pytest.approx(0.75)
    assert report["rms"] < report["check_rms"] < 10
    errors = [candidate["check_rms"] for candidate in report["candidates"]]
    assert (len(errors), errors) == (7, sorted(errors))
    blunder = report["points"][5]
    assert blunder["residual"] == pytest.approx(500, abs=15)
    assert blunder["shift"] == pytest.approx((30, -40), abs=1.5)
    assert blunder["residual_pixels"] == pytest.approx(blunder["residual"] / 10, rel=0.01)
    text = cli(*call).out
    assert all(words in text for words in ("15 of 16 used", "75% of the image", "poly3"))


@pytest.mark.parametrize("with_image", [True, False])
@pytest.mark.parametrize("model", ["affine", "tin"])
def test_the_plot_marks_good_points_and_blunders(
    cli, blank_image, write_points, tmp_path, with_image, model
):
    ground = GROUND + NOISE
    ground[5] += 3000
    call = ["fit", "--gcps", write_points(IMAGE, ground), *UTM, "--model", model]
    cli(*call, *[blank_image()][:with_image], "--plot", tmp_path / "out.png")
    pixels = (imread(tmp_path / "out.png")[..., :3] * 255).round()
    for colour in ((255, 212, 0), (255, 59, 48)):
        assert (pixels == colour).all(axis=2).sum() > 200


def test_a_plot_never_replaces_the_image(cli, write_points, tmp_path):
    from matplotlib.image import imsave

    imsave(image := tmp_path / "scan.png", np.eye(3))
    call = ("fit", image, "--gcps", write_points(IMAGE, GROUND), *UTM, "--plot")
    assert "also an input" in cli(*call, image, code=2).err
    assert ".png" in cli(*call, tmp_path / "out.doc", code=2).err


def test_max_error_goes_by_the_check_and_not_the_residual(cli, write_points):
    call = ("fit", "--gcps", write_points(IMAGE, GROUND + NOISE), *UTM, "--model", "tps")
    cli(*call, "--max-error", 20)
    assert "above --max-error 2" in cli(*call, "--max-error", 2, code=1).err
    three = write_points(IMAGE[[0, 3, 9]], GROUND[[0, 3, 9]])
    refused = cli("fit", "--gcps", three, *UTM, "--model", "affine", "--max-error", 9, code=1)
    assert "no point is spare" in refused.err


@pytest.mark.parametrize(
    ("image", "ground", "code", "message"),
    [
        (IMAGE * (1, -1) + (0, 1500), IMAGE * (1e-4, -1e-4) + (20, 50), 0, "mirrored"),
        (IMAGE, (IMAGE * (1e-4, -1e-4) + (20, 50))[:, ::-1], 0, "latitude are swapped"),
        (IMAGE, (IMAGE * (1e-4, -1e-4) + (120, 50))[:, ::-1], 1, "latitude look swapped"),
        (IMAGE, GROUND, 1, "eastings and northings"),
        (IMAGE / 5, IMAGE * (1e-4, -1e-4), 0, "99% of the image"),
        (IMAGE * 2, IMAGE * (1e-4, -1e-4), 0, "12 of 16 points lie outside"),
    ],
)
def test_likely_mistakes_are_named(cli, blank_image, write_points, image, ground, code, message):
    points = write_points(image, ground, header="column,row,lon,lat")
    assert message in cli("fit", blank_image(), "--gcps", points, code=code).err


def test_wrong_calls(cli, blank_image, write_points):
    points, image = write_points(IMAGE[:5], GROUND[:5]), blank_image()
    assert "--gcps" in cli("fit", code=2).err
    assert "scan.tif: nothing says where" in cli("fit", image, code=1).err
    assert "needs control points" in cli("fit", image, "--model", "tps", code=1).err
    assert "absent.csv: there is no such file" in cli("fit", "--gcps", "absent.csv", code=1).err
    assert "needs 6 distinct" in cli("fit", "--gcps", points, *UTM, "--model", "poly2", code=1).err
    for flag in ("--to", "--plane"):
        refused = cli("locate", "--gcps", points, "--crs", "local", flag, "EPSG:4326", code=2)
        assert f"{flag} needs" in refused.err


def test_an_option_wins_over_the_geotransform(cli, blank_image, write_points):
    image = blank_image(transform=north_up(10, 50, 0.01), crs="EPSG:4326")
    report = cli("fit", image, "--json").json
    assert (report["model"], report["rms"], report["points"]) == ("geotransform", None, [])
    assert "geotransform" in cli("fit", image).out
    assert cli("locate", image, stdin="0.5 0.5").out == "10.005 49.995\n"
    moved = cli("locate", image, "--gcps", write_points(IMAGE, GROUND), *UTM, stdin="0 0")
    assert numbers(moved)[0] == pytest.approx((500_000, 5_000_000), abs=1e-6, rel=0)


def test_locate_both_ways_in_another_crs(cli, write_points):
    call = ("locate", "--gcps", write_points(IMAGE, GROUND), *UTM, "--to", "EPSG:4326")
    there = cli(*call, stdin="\ufeff100 200\r\n\n# note\n-5.5,7\n1,5; 2,5\nnan nan\n")
    expected = Transformer.from_crs(32633, 4326, always_xy=True).transform(501_000, 4_998_000)
    assert numbers(there)[0] == pytest.approx(expected, abs=1e-11, rel=0)
    back = cli(*call, "--inverse", stdin=there.out + "15 95 300\n")
    assert numbers(back)[:3] == pytest.approx(np.array([(100, 200), (-5.5, 7), (1.5, 2.5)]))
    assert back.out.splitlines()[3:] == ["nan nan"] * 2
    assert cli(*call, "--json", stdin="inf 0").json == [{"x": None, "y": None}]
    assert cli(*call).out == ""
    assert "line 2" in cli(*call, stdin="1 2\nthree 4\n", code=1).err


def test_the_sky_has_no_place(cli, write_points):
    ground = IMAGE * (1, -1) / (IMAGE[:, 1:] - 100)
    call = ("locate", "--gcps", write_points(IMAGE, ground), "--crs", "local")
    assert cli(*call, "--model", "projective", stdin="500 50").out == "nan nan\n"


def test_the_python_calls(write_points):
    options = PlacementOptions(gcps=write_points(IMAGE, GROUND), crs="EPSG:32633")
    assert api.fit(None, options, model="affine")["model"] == "affine"
    locator = api.Locator(gcps=options.gcps, crs="local")
    x, y = locator.to_ground([[0, 10]], 5)
    assert x.shape == (1, 2)
    assert np.ravel(locator.to_image(x, y)) == pytest.approx((0, 10, 5, 5), abs=1e-6)


@pytest.mark.parametrize(
    ("crs", "west", "north"),
    [("EPSG:32633", 6e5, 5.9e6), ("EPSG:32760", 8.0e5, 8.1e6), ("EPSG:2180", 2e5, 7e5)],
)
def test_the_rational_inverse_meets_the_tolerance_or_says_so(cli, blank_image, crs, west, north):
    image = blank_image(transform=north_up(west, north, 30), crs=crs)
    rational, lines = ("--inverse-projection", "rational"), "0 0\n2000 1500\n777 333\n"
    locate = ("locate", image, "--to", "EPSG:4326")
    exact = numbers(cli(*locate, stdin=lines))

    accepted = (*rational, "--tolerance", 0.3)
    claimed = cli("fit", image, *accepted, "--json").json["rational_inverse"]["error_pixels"]
    found = cli(*locate, *accepted, stdin=lines)
    assert found.err == ""
    assert 0 < np.abs(numbers(found) - exact).max() * 60_000 / 30 < claimed < 0.3
    back = numbers(cli(*locate, *accepted, "--inverse", stdin=found.out))
    assert back.ravel() == pytest.approx(list(map(float, lines.split())), abs=1e-6)

    refused = cli(*locate, *rational, "--tolerance", 1e-7, stdin=lines)
    assert "cannot meet the tolerance" in refused.err
    assert (numbers(refused) == exact).all()


def test_the_real_samples(cli, data):
    erie = cli("fit", next(data.glob("gcp/erie*.png")), "--json").json
    radar = cli("fit", data / "gcp/cog_gcps.tif", "--json").json
    assert (erie["rejected"], radar["rejected"]) == ([], [])
    assert max(erie["check_rms_pixels"], radar["check_rms_pixels"]) < 1.2
    avon = ("fit", "--gcps", next(data.glob("gcp/1954*")), "--crs", "EPSG:3857", "--json")
    assert round(cli(*avon, "--model", "affine", "--outliers", "keep").json["rms"]) == 81
