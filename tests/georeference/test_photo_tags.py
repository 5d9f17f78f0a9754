"""Drone photos placed by their tags, against trigonometry and pyproj's geodesics."""

import json
import math

import numpy as np
import pytest
import rasterio
from PIL import Image
from pyproj import Geod
from rasterio.transform import from_origin

GEOD = Geod(ellps="WGS84")
LON, LAT = 21.5, 52.25
FOCAL = 24 * 500 / math.hypot(36, 24)  # of 400 x 300 pixels, whose diagonal is 500
DJI = "http://www.dji.com/drone-dji/1.0/"
NADIR = {"GimbalRollDegree": "+0.00", "GimbalPitchDegree": "-90.00", "GimbalYawDegree": "+30.00"}
HEIGHTS = {"AbsoluteAltitude": "+250.00", "RelativeAltitude": "+100.00"}
NO_GIMBAL = dict.fromkeys(NADIR)
FOCAL_MM, FILM, WIDTH, HEIGHT, ZOOM, DENSITY, UNIT = 37386, 41989, 40962, 40963, 41988, 41486, 41488


def packet(tags, namespace=DJI, inner=""):
    attributes = " ".join(f'd:{key}="{value}"' for key, value in tags.items() if value is not None)
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description xmlns:d="{namespace}" {attributes}>{inner}</rdf:Description>'
        "</rdf:RDF></x:xmpmeta>"
    )


@pytest.fixture
def photo(tmp_path):
    def save(size=(400, 300), exif=None, gps=None, xmp=None, name="photo.jpg", **tags):
        block = Image.Exif()
        block[0x8769] = {FILM: 24, FOCAL_MM: 4.5, 36867: "2024:05:31 09:30:00"} | (exif or {})
        position = {1: "N", 2: (52.0, 15.0, 0.0), 3: "E", 4: (21.0, 30.0, 0.0), 6: 250.0}
        block[0x8825] = position | (gps or {})
        xmp = (packet(NADIR | HEIGHTS | tags) if xmp is None else xmp).encode()
        if name.endswith(".tif"):
            block[700] = xmp
        Image.new("L", size, 90).save(tmp_path / name, exif=block.tobytes(), xmp=xmp)
        return tmp_path / name

    return save


@pytest.fixture
def seen(cli):
    """Metres east and north of the camera at which a pixel lies, and what was warned of."""

    def locate(path, pixel, *options, camera=(LON, LAT)):
        done = cli("locate", path, "--to", "EPSG:4326", *options, stdin="{} {}\n".format(*pixel))
        azimuth, _, metres = GEOD.inv(*camera, *map(float, done.out.split()[:2]))
        return pytest.approx(towards(azimuth, metres), abs=0.02), done.err

    return locate


def towards(azimuth, metres):
    return metres * math.sin(math.radians(azimuth)), metres * math.cos(math.radians(azimuth))


TOP = towards(30, 100 * 150 / FOCAL)  # where the middle of the top edge lies


def level_dem(path, height):
    grid = {"crs": "EPSG:4326", "transform": from_origin(LON - 0.01, LAT + 0.01, 0.001, 0.001)}
    with rasterio.open(path, "w", "GTiff", 20, 20, 1, dtype="float32", **grid) as out:
        out.write(np.full((1, 20, 20), height, "float32"))
    return path


def test_the_real_photo(cli, seen, data):
    path = data / "matching" / "DJI_0025.JPG"
    camera = -(91 + 59 / 60 + 37.7734 / 3600), 46 + 50 / 60 + 33.9859 / 3600
    focal = 20 * 5000 / math.hypot(36, 24)
    place, warned = seen(path, (2000, 0), camera=camera)
    assert place == towards(-132, 40 * math.tan(math.radians(0.1) + math.atan(1125 / focal)))
    assert "height of take-off" in warned
    assert "saved again" in warned  # its shadows show that it was given a half turn
    assert json.loads(cli("inspect", path, "--json").out)["times"] == ["2016-06-23T16:32:50+00:00"]


@pytest.mark.parametrize(
    "tags",
    [
        {},
        {"name": "photo.tif"},
        {"GimbalRollDegree": 180, "GimbalYawDegree": -150, "FlightYawDegree": 31},
        {"GimbalYawDegree": None, "FlightYawDegree": 30, "FlightPitchDegree": -12},
        {"GpsLatitude": LAT, "GpsLongtitude": LON, "gps": {2: (1.0, 0.0, 0.0)}},
        {"xmp": packet({}, inner="".join(f"<d:{k}>{v}</d:{k}>" for k, v in NADIR.items()))},
        {"xmp": packet({"Roll": 0, "Pitch": "0/1", "Yaw": "60/2"}, "http://pix4d.com/camera/1.0")},
        NO_GIMBAL | {"CameraRollDegree": 0, "CameraPitchDegree": -90, "CameraYawDegree": 30},
        {"xmp": packet({}, inner='<d:CameraOrientationNED d:Roll="0" d:Pitch="-90" d:Yaw="30"/>')},
    ],
)
def test_each_way_to_write_one_pose(photo, seen, tags):
    assert seen(photo(**tags), (200, 0), "--height", 150) == (TOP, "")


def test_oblique_views(photo, seen):
    ahead = towards(30, 100 * math.tan(math.radians(35)))
    assert seen(photo(GimbalPitchDegree=-55), (200, 150))[0] == ahead
    # An aircraft whose right wing drops looks to the left.
    banked = packet({"Roll": 35, "Pitch": 0, "Yaw": 120}, "http://ns.sensefly.com/Camera/1.0/")
    assert seen(photo(xmp=banked), (200, 150), "--height", 150)[0] == ahead


def test_south_west_and_below_the_sea(photo, seen):
    path = photo(gps={1: "S", 3: "W", 5: b"\1", 6: 50.0}, AbsoluteAltitude=None)
    assert seen(path, (200, 0), "--height", -150, camera=(-LON, -LAT)) == (TOP, "")


CALIBRATED = {
    "CalibratedFocalLength": 580, "CalibratedOpticalCenterX": 400, "CalibratedOpticalCenterY": 300,
}  # fmt: skip


@pytest.mark.parametrize(
    ("tags", "focal"),
    [
        ({"size": (400, 225)}, FOCAL),
        ({"size": (400, 225), "exif": {FOCAL_MM: 8.8}}, 400 * 24 / 36),
        ({"exif": {WIDTH: 4000, HEIGHT: 3000, DENSITY: 6400.0, UNIT: 3}}, 288),
        ({"exif": {DENSITY: 6400.0, UNIT: 3}}, FOCAL),  # resized, and the density left stale
        ({"exif": {ZOOM: 2.0}}, 2 * FOCAL),
        (CALIBRATED, 290),
        (CALIBRATED | {"size": (400, 225)}, 290),
        (CALIBRATED | {"DewarpFlag": 1, "DewarpData": "2020-01-01;600,600,9,9,-.2,0,0,0,0"}, 290),
    ],
)
def test_focal_lengths(photo, seen, tags, focal):
    middle = tags.get("size", (400, 300))[1] / 2
    assert seen(photo(**tags), (400, middle))[0] == towards(120, 100 * 200 / focal)


def test_dewarp_data_distorts(photo, seen):
    path = photo(DewarpFlag=0, DewarpData="2020-01-01;280,280,3,-2,-0.1,0,0,0,0")
    assert seen(path, (203 + 280 * 0.5 * (1 - 0.1 * 0.25), 148))[0] == towards(120, 50)


@pytest.mark.parametrize(
    ("option", "ground", "more", "clearance", "warning"),
    [
        ("--height", 200, (), 50, "--geoid -50.0"),
        ("--height", 200, ("--geoid", -50), 100, ""),
        ("--height", 300, (), 100, "The camera is put 100 m above"),
        ("--dem", 155, (), 95, ""),
        ("--dem", 200, (), 100, "50 m from any ground nearby"),
        ("--dem", 200, ("--geoid", 0), 50, ""),
    ],
)
def test_heights(photo, seen, tmp_path, option, ground, more, clearance, warning):
    ground = level_dem(tmp_path / "dem.tif", ground) if option == "--dem" else ground
    place, warned = seen(photo(), (200, 0), option, ground, *more)
    assert place == towards(30, clearance * 150 / FOCAL)
    assert warning in warned if warning else not warned


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"xmp": ""}, "not the camera's angles"),
        ({"GimbalPitchDegree": "nan"}, "not the camera's angles"),
        ({"GimbalPitchDegree": -25}, "sees the horizon"),
        ({"GimbalPitchDegree": 0, "GimbalYawDegree": 0}, "all 0"),
        ({"RelativeAltitude": None}, "--dem or --height"),
        ({"RelativeAltitude": -3}, "--dem or --height"),
        ({"gps": {2: (0.0, 0.0, 0.0), 4: (0.0, 0.0, 0.0)}}, "no position"),
        ({"exif": {FILM: 0}}, "--sensor focal="),
        ({"exif": {WIDTH: 300, HEIGHT: 400}}, "cropped or turned"),
        ({"xmp": '<!DOCTYPE x [<!ENTITY e "1">]>' + packet(NADIR)}, "document type"),
        ({"xmp": packet(NADIR, inner="<undeclared:tag/>")}, "cannot be read"),
    ],
)
def test_refusals(cli, photo, tags, cause):
    assert cause in cli("locate", photo(**tags), stdin="1 1\n", code=1).err


def test_options_and_sidecars_win(cli, photo, seen, tmp_path):
    path = photo()
    assert seen(path, (200, 0), "--sensor", "focal=600")[0] == towards(30, 25)
    points = tmp_path / "points.csv"
    points.write_text("column,row,x,y\n0,0,5,7\n400,0,405,7\n0,300,5,-293\n400,300,405,-293\n")
    by_points = cli("locate", path, "--gcps", points, "--crs", "local", stdin="10 10\n")
    path.with_suffix(".jgw").write_text("1\n0\n0\n-1\n5.5\n6.5\n")
    by_world_file = cli("locate", path, "--crs", "EPSG:32634", stdin="10 10\n")
    for done in (by_points, by_world_file):
        assert list(map(float, done.out.split())) == pytest.approx([15, -3])


@pytest.mark.parametrize(
    ("tags", "time"),
    [
        ({}, "09:30:00"),
        ({"name": "photo.tif"}, "09:30:00"),
        ({"exif": {36881: "+02:00"}}, "07:30:00"),
        ({"gps": {29: "2024:05:31", 7: (7.0, 29.0, 41.0)}}, "07:29:41"),
        ({"UTCAtExposure": "2024-05-31T07:29:42"}, "07:29:42"),
        ({"gps": {3: "W", 4: (157.0, 30.0, 0.0)}}, "20:00:00"),  # 09:30 UTC is the 30th there
    ],
)
def test_times(cli, photo, tags, time):
    found = json.loads(cli("inspect", photo(**tags), "--json").out)
    assert found["times"] == [f"2024-05-31T{time}+00:00"]
