"""frame, dlt and relief, and how auto chooses among them, on photos of a known surface."""

import numpy as np
import pytest
from pyproj import Transformer

from refgrid.model.options import PlacementOptions
from refgrid.tools.locate import Locator, fit
from tests.support.simulated_terrain import (
    CRS,
    EAST,
    NORTH,
    Land,
    Photo,
    flags,
    hills,
    pixel_error,
    write_points,
)

TILTS = [0, 10, 30, 50]
BROWN = (-0.26, 0.1, -0.026, 7e-4, 3e-4)


def error(folder, photo, land, **options):
    locator = Locator(photo.write(folder), PlacementOptions(dem=land.path, **options))
    return pixel_error(locator, photo, land)


def relief_sensor(photo):
    return {"nadir": f"{photo.centre[0]},{photo.centre[1]}", "altitude": photo.centre[2]}


@pytest.mark.parametrize("tilt", TILTS)
def test_known_orientation_with_distortion(tmp_path, land, tilt):
    photo = Photo.tilted(tilt, offset=(7, -4), brown=BROWN)
    assert error(tmp_path, photo, land, **photo.files(tmp_path)) < 1e-4


@pytest.mark.parametrize("tilt", TILTS)
@pytest.mark.parametrize(("model", "count"), [("frame", 6), ("dlt", 8)])
def test_unknown_camera_from_exact_points(tmp_path, land, tilt, model, count):
    photo = Photo.tilted(tilt, offset=(21, -13))
    points = write_points(tmp_path, photo.points(land, count))
    assert error(tmp_path, photo, land, gcps=points, model=model) < 1e-3


@pytest.mark.parametrize("tilt", TILTS)
def test_resection_from_four_points_that_take_their_heights_from_the_dem(tmp_path, land, tilt):
    photo = Photo.tilted(tilt, brown=BROWN)
    points = write_points(tmp_path, photo.corner_points(land), "column,row,x,y")
    options = {"gcps": points, "camera": photo.camera_file(tmp_path)}
    assert error(tmp_path, photo, land, **options) < 1e-3
    camera = fit(tmp_path / "photo.tif", PlacementOptions(dem=land.path, **options))["camera"]
    found = [camera[key] for key in ("x", "y", "z", "omega", "phi", "kappa")]
    assert found == pytest.approx([*photo.centre, *photo.angles], abs=1e-3)


def test_three_points_and_a_focal_length(tmp_path, land, caplog):
    photo = Photo.tilted(2)
    points = write_points(tmp_path, photo.corner_points(land)[:3])
    assert error(tmp_path, photo, land, gcps=points, sensor={"focal": 900}) < 1e-3
    assert "Add a fourth point" in caplog.text


@pytest.mark.parametrize("tilt", TILTS)
def test_relief_from_four_points(tmp_path, land, tilt):
    photo = Photo.tilted(tilt, curved=True)
    points = write_points(tmp_path, photo.corner_points(land), "column,row,x,y")
    options = {"gcps": points, "sensor": relief_sensor(photo)}
    assert error(tmp_path, photo, land, model="relief", **options) < 1e-3
    assert fit(None, PlacementOptions(dem=land.path, **options))["model"] == "relief"


class FromOrbit(Photo):
    """Over a true sphere, mapped by distance and direction from the nadir."""

    def project(self, x, y, z):
        east, north = x - self.centre[0], y - self.centre[1]
        angle, radius = np.hypot(east, north) / 6_371_000, 6_371_000 + z
        stretch = np.sinc(angle / np.pi) * radius / 6_371_000
        return super().project(
            self.centre[0] + east * stretch,
            self.centre[1] + north * stretch,
            radius * np.cos(angle) - 6_371_000,
        )


def test_from_orbit_the_curvature_counts(tmp_path):
    land = Land(tmp_path / "dem.tif", lambda x, y: 2 * hills(x, y, 60), cell=1500, count=300)
    photo = FromOrbit((EAST, NORTH, 250_000), (8, -5, 40))
    four = {"gcps": write_points(tmp_path, photo.corner_points(land))}
    assert error(tmp_path, photo, land, model="relief", sensor=relief_sensor(photo), **four) < 0.1
    level = Photo(photo.centre, photo.angles)
    assert error(tmp_path, photo, land, **level.files(tmp_path)) > 1

    many = {"gcps": write_points(tmp_path, photo.points(land, 12)), "model": "frame"}
    assert error(tmp_path, photo, land, **many) < 0.1
    report = fit(tmp_path / "photo.tif", PlacementOptions(dem=land.path, **many))
    assert report["camera"]["curvature"]
    assert 1 < report["shifts"]["curvature"] < 4


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:2065"])
def test_points_in_degrees_or_in_a_stretched_or_left_handed_crs(tmp_path, land, crs):
    photo = Photo.tilted(20)
    table = photo.points(land, 8)
    table[:, 2], table[:, 3] = Transformer.from_crs(CRS, crs, always_xy=True).transform(
        *table.T[2:4]
    )
    options = PlacementOptions(
        gcps=write_points(tmp_path, table), crs=crs, dem=land.path, sensor={"focal": 900}
    )
    assert pixel_error(Locator(photo.write(tmp_path), options, to=CRS), photo, land) < 0.1


@pytest.mark.parametrize("noise", [0, 0.3])
def test_dlt_serves_a_view_from_infinity(tmp_path, land, noise):
    photo = Photo.tilted(20, distance=3e9, focal=9e8)
    photo.sees = lambda land, x, y: np.ones(len(x), dtype=bool)
    for seed in range(4):
        table = photo.points(land, 20, seed)
        table[:, :2] += np.random.default_rng(seed).normal(0, noise, (20, 2))
        points = write_points(tmp_path, table)
        assert error(tmp_path, photo, land, gcps=points, model="dlt") < 0.01 + 6 * noise


@pytest.mark.parametrize("slope", [0, 0.05])
def test_dlt_notices_flat_ground(tmp_path, cli, slope):
    plain = Land(tmp_path / "dem.tif", lambda x, y: 400 + slope * (x - EAST))
    points = write_points(tmp_path, Photo.tilted(20).points(plain, 12))
    message = cli("fit", "--gcps", points, "--dem", plain.path, "--model", "dlt", code=1).err
    assert "flat" in message
    assert "projective" in message


def test_auto_takes_a_camera_over_hills_and_finds_the_blunder(tmp_path, cli, land):
    photo = Photo.tilted(15)
    table = photo.points(land, 16)
    table[:, :2] += np.random.default_rng(1).normal(0, 0.3, (16, 2))
    table[4, 0] += 12
    call = (
        "fit",
        photo.write(tmp_path),
        "--gcps",
        write_points(tmp_path, table),
        "--dem",
        land.path,
    )
    report = cli(*call, "--json").json
    assert (report["model"], report["rejected"]) == ("frame", [5])
    assert {"dlt", "projective", "tps"} < {c["model"] for c in report["candidates"]}
    assert "relief" in report["reason"]
    assert report["rms_pixels"] == pytest.approx(0.37, abs=0.1)

    column, row, x, y, _ = photo.points(land, 1000).T
    level = photo.project(x, y, np.delete(table[:, 4], 4).mean())
    moved = np.hypot(level[0] - column, level[1] - row).max()
    assert report["shifts"]["relief"] == pytest.approx(moved, rel=0.25)
    assert report["shifts"]["tilt"] > 10 > 1 > report["shifts"]["curvature"]


@pytest.mark.parametrize("count", [4, 12])
def test_auto_takes_projective_over_a_plain(tmp_path, count):
    plain = Land(tmp_path / "dem.tif", lambda x, y: 0 * x + 400, cell=5)
    photo = Photo.tilted(15, distance=600)
    table = photo.corner_points(plain) if count == 4 else photo.points(plain, count)
    options = PlacementOptions(gcps=write_points(tmp_path, table), dem=plain.path)
    report = fit(photo.write(tmp_path), options)
    assert report["model"] == "projective"
    assert report["shifts"]["relief"] == 0
    assert "relief and curvature" in report["reason"]


def test_a_mirrored_photo_is_fitted_with_a_warning(tmp_path, cli, land):
    table = Photo.tilted(10).points(land, 8)
    table[:, 0] = 600 - table[:, 0]
    points = write_points(tmp_path, table)
    outcome = cli("fit", "--gcps", points, "--dem", land.path, "--model", "frame", "--json")
    assert "mirrored" in outcome.err
    assert outcome.json["rms"] < 1e-3


def test_one_height_for_all_the_ground(tmp_path, cli):
    photo = Photo.tilted(30)
    call = ("locate", photo.write(tmp_path), *flags(photo.files(tmp_path)), "--crs", CRS)
    answer = cli(*call, "--height", 400, stdin="300 200\n").out.split()
    assert list(map(float, answer)) == pytest.approx([EAST, NORTH, 400], abs=1e-6)
    assert "under the ground" in cli(*call, "--height", 9000, code=1).err
    assert "--dem or --height" in cli(*call, code=2).err


@pytest.mark.parametrize(
    ("more", "code", "words"),
    [
        (["--model", "relief"], 2, "nadir="),
        (["--model", "relief", "--sensor", "nadir=5", "--sensor", "altitude=3000"], 2, "x and y"),
        (["--model", "relief", "--sensor", "nadir=5,5", "--sensor", "altitude=30"], 1, "sea level"),
        (["--model", "frame", "--sensor", "focal=-1"], 2, "pixels"),
        (["--model", "dlt"], 1, "needs 6"),
        (["--model", "rpc"], 1, "no RPCs"),
        (["--model", "frame", "--crs", "EPSG:32634"], 1, "no ground"),
    ],
)
def test_wrong_calls(tmp_path, cli, land, more, code, words):
    photo = Photo.tilted(10)
    points = write_points(tmp_path, photo.points(land, 5))
    call = ("fit", photo.write(tmp_path), "--gcps", points, "--dem", land.path)
    assert words in cli(*call, *more, code=code).err


def test_points_that_float_above_the_dem_are_noticed(tmp_path, cli, land):
    photo = Photo.tilted(20)
    table = photo.points(land, 6)
    table[:, 4] += 30
    call = ("fit", photo.write(tmp_path), "--gcps", write_points(tmp_path, table), "--model", "dlt")
    assert "--geoid 30.0" in cli(*call, "--dem", land.path).err
    assert not cli(*call, "--dem", land.path, "--geoid", 30).err
    assert "mean height" in cli(*call, "--crs", CRS).err


def test_points_on_a_valley_floor_cannot_speak_for_the_hills(tmp_path, cli, land):
    photo = Photo.tilted(0)
    table = photo.points(land, 200)
    points = write_points(tmp_path, table[np.argsort(abs(table[:, 4] - 400))[:8]])
    call = ("fit", photo.write(tmp_path), "--gcps", points, "--dem", land.path, "--model", "dlt")
    assert "relief is extrapolated" in cli(*call).err
