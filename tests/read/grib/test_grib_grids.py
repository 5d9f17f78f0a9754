"""Every point of a GRIB grid lands where ecCodes, or GDAL, says that it is."""

from itertools import product

import numpy as np
import pytest
import rasterio
from pyproj import Transformer

from refgrid.core.arrays import Window
from refgrid.core.errors import InputError
from refgrid.georeference.choose import choose_placement
from refgrid.model.options import IngestOptions
from refgrid.read.open import open_source
from tests.support.grib_files import SMALL, message, points, write

FIRST = {"latitudeOfFirstGridPointInDegrees": 40.0, "longitudeOfFirstGridPointInDegrees": 250.0}
STEPS = {"Ni": 7, "Nj": 5, "DxInMetres": 90_000, "DyInMetres": 90_000, "jScansPositively": 1}
LAMBERT = {"gridType": "lambert"} | FIRST | STEPS
LAMBERT |= {"Latin1InDegrees": 33.0, "Latin2InDegrees": 45.0, "LoVInDegrees": 262.5}
LAMBERT_2 = LAMBERT | {"LaDInDegrees": 33.0}
POLAR = {"gridType": "polar_stereographic"} | FIRST | STEPS
POLAR |= {"orientationOfTheGridInDegrees": 255.0}
SOUTH = {"projectionCentreFlag": 128, "latitudeOfFirstGridPointInDegrees": -50.0}
MERCATOR = {"gridType": "mercator", "Ni": 7, "Nj": 5, "jScansPositively": 1, "LaDInDegrees": 20.0}
MERCATOR |= FIRST | {"longitudeOfFirstGridPointInDegrees": 178.0, "DiInMetres": 90_000}
MERCATOR |= {"DjInMetres": 90_000, "longitudeOfLastGridPointInDegrees": 183.168}
MERCATOR |= {"latitudeOfLastGridPointInDegrees": 42.588}
AZIMUTHAL = {"gridType": "lambert_azimuthal_equal_area", "Ni": 7, "Nj": 5, "jScansPositively": 1}
AZIMUTHAL |= FIRST | {"standardParallelInDegrees": 52.0, "centralLongitudeInDegrees": 260.0}
AZIMUTHAL |= {f"{axis}DirectionGridLengthInMillimetres": 50_000_000 for axis in "xy"}
ROTATED = SMALL | {"latitudeOfSouthernPoleInDegrees": -40.0}
ROTATED |= {"longitudeOfSouthernPoleInDegrees": 10.0}
ROTATED |= {"longitudeOfFirstGridPointInDegrees": 358.5, "longitudeOfLastGridPointInDegrees": 1.5}
ROTATED |= {"latitudeOfFirstGridPointInDegrees": 1.0, "latitudeOfLastGridPointInDegrees": -1.0}
OCTAHEDRAL = {"N": 8, "Nj": 16, "pl": [*range(20, 52, 4), *range(48, 16, -4)]}
OCTAHEDRAL |= {"latitudeOfFirstGridPointInDegrees": 81.650591}
OCTAHEDRAL |= {"latitudeOfLastGridPointInDegrees": -81.650591}
OCTAHEDRAL |= {"longitudeOfLastGridPointInDegrees": 352.5}
GRIDS = {
    "lambert 1": ("GRIB1", LAMBERT),
    "lambert 2": ("GRIB2", LAMBERT_2 | {"shapeOfTheEarth": 6}),
    "lambert on WGS 84": ("GRIB2", LAMBERT_2 | {"shapeOfTheEarth": 5}),
    "north polar 1": ("GRIB1", POLAR),
    "south polar 1": ("GRIB1", POLAR | SOUTH),
    "north polar 2": ("GRIB2", POLAR | {"LaDInDegrees": 70.0, "shapeOfTheEarth": 6}),
    "south polar 2": ("GRIB2", POLAR | SOUTH | {"LaDInDegrees": -60.0}),
    "mercator over 180": ("GRIB2", MERCATOR | {"orientationOfTheGrid": 0}),
    "azimuthal": ("GRIB2", AZIMUTHAL | {"shapeOfTheEarth": 4}),
    "rotated 1": ("rotated_ll_sfc_grib1", ROTATED),
    "rotated 2": ("rotated_ll_sfc_grib2", ROTATED),
    "gaussian": ("regular_gg_sfc_grib1", {}),
    "reduced gaussian": ("reduced_gg_pl_32_grib2", {}),
    "octahedral": ("reduced_gg_pl_32_grib2", OCTAHEDRAL),
}


def placed(path):
    """The longitude, latitude and value of each pixel that has one, in order of value."""
    with open_source(path) as source:
        image = source.images[0]
        values = image.read(Window(0, 0, image.width, image.height))[0]
        placement = choose_placement(image, IngestOptions())
        rows, columns = np.nonzero(np.isfinite(values))
        x, y = placement.to_ground(columns + 0.5, rows + 0.5)
    lon, lat = Transformer.from_crs(placement.crs, 4326, always_xy=True).transform(x, y)
    order = np.argsort(values[rows, columns])
    return lon[order], lat[order], values[rows, columns][order]


def assert_at(found, wanted, within=1e-3):
    assert np.abs((found[0] - wanted[0] + 180) % 360 - 180).max() < within
    np.testing.assert_allclose(found[1], wanted[1], atol=within)
    np.testing.assert_allclose(found[2], wanted[2], atol=0.01)


# ecCodes takes a southern grid of GRIB 1 to be true at 60° north.
@pytest.mark.parametrize("name", sorted(GRIDS.keys() - {"south polar 1"}))
def test_points_lie_where_eccodes_puts_them(tmp_path, name):
    made = message(None, *GRIDS[name])
    # A Gaussian point is not quite in the middle of its row.
    within = {"gaussian": 0.5, "reduced gaussian": 0.3, "octahedral": 1.2}.get(name, 1e-3)
    assert_at(placed(write(tmp_path / "a.grib", made)), points(made), within)


@pytest.mark.parametrize("name", ["lambert 2", "north polar 2", "south polar 1"])
def test_projected_points_lie_where_gdal_puts_them(tmp_path, name):
    path = write(tmp_path / "a.grib", message(None, *GRIDS[name]))
    with rasterio.Env(GRIB_NORMALIZE_UNITS="NO"), rasterio.open(path) as dataset:
        values = dataset.read(1).ravel()
        order = np.argsort(values)
        x, y = dataset.xy(*np.divmod(order, dataset.width))
        lon, lat = Transformer.from_crs(dataset.crs, 4326, always_xy=True).transform(x, y)
    assert_at(placed(path), (lon, lat, values[order]), 1e-5)


def test_the_rotated_grid_of_rap_has_its_stated_ends_and_centre(tmp_path):
    first, centre, last = (220.914154, -10.590603), (254.0, 54.0), (22.661009, 46.591976)
    keys = {"centre": 7, "gridDefinitionTemplateNumber": 32769, "Ni": 7, "Nj": 5}
    keys |= {"scanningMode": 64, "numberOfDataPoints": 35}
    for name, point in {
        "FirstGridPoint": first,
        "LastGridPoint": centre,
        "GridPoints": last,
    }.items():
        keys |= {f"longitudeOf{name}": round(point[0] * 1e6)}
        keys |= {f"latitudeOf{name}": round(point[1] * 1e6)}
    found = placed(write(tmp_path / "a.grib", message(None, "GRIB2", keys)))
    assert_at([one[::17] for one in found], (*zip(first, centre, last, strict=True), [0, 17, 34]))
    off = message(None, "GRIB2", keys | {"latitudeOfGridPoints": 40_000_000})
    with pytest.raises(InputError, match="round its centre"):
        placed(write(tmp_path / "b.grib", off))


def test_a_mercator_grid_is_oblique_only_at_a_possible_angle(tmp_path):
    def turned(angle):
        made = message(None, "GRIB2", MERCATOR | {"orientationOfTheGridInDegrees": angle})
        return write(tmp_path / f"{angle}.grib", made)

    assert_at(placed(turned(295)), points(turned(0).read_bytes()))  # as NDFD's Puerto Rico
    with pytest.raises(InputError, match="oblique"):
        placed(turned(30))


@pytest.mark.parametrize("west, north, by_columns, alternate", list(product((0, 1), repeat=4)))
def test_every_scanning_mode_gives_the_same_image(tmp_path, west, north, by_columns, alternate):
    image = np.arange(12.0).reshape(3, 4)
    lines = image[:: -1 if north else 1, :: -1 if west else 1]
    lines = (lines.T if by_columns else lines).copy()
    if alternate:
        lines[1::2] = lines[1::2, ::-1].copy()
    lons, lats = (358.5, 1.5)[:: -1 if west else 1], (52.5, 50.5)[:: -1 if north else 1]
    ends = {
        f"{axis}Of{end}GridPointInDegrees": value
        for axis, values in (("longitude", lons), ("latitude", lats))
        for end, value in zip(("First", "Last"), values, strict=True)
    }
    mode = 128 * west + 64 * north + 32 * by_columns + 16 * alternate
    path = write(tmp_path / "a.grib", message(lines, grid=SMALL | ends, scanningMode=mode))
    with open_source(path) as source:
        (found,) = source.images
        assert found.georeferencing.geotransform == (1, 0, -2, 0, -1, 53)
        np.testing.assert_allclose(found.read(Window(0, 0, 4, 3))[0], image, atol=1e-4)


def test_rounded_longitudes_still_go_once_round(tmp_path):
    grid = SMALL | {"Ni": 1280, "iDirectionIncrementInDegrees": 0.281}
    grid |= {"longitudeOfFirstGridPointInDegrees": 0, "longitudeOfLastGridPointInDegrees": 359.719}
    with open_source(write(tmp_path / "a.grib", message(1, "GRIB1", grid))) as source:
        assert source.images[0].georeferencing.geotransform[0] == 0.28125


@pytest.mark.parametrize("name", ["gaussian", "reduced gaussian", "octahedral"])
def test_a_gaussian_grid_covers_the_globe_once(db, sql, tmp_path, name):
    sines = np.sin(np.radians(points(message(0, *GRIDS[name]))[1]))
    path = write(tmp_path / "a.grib", message(sines**2, *GRIDS[name]))
    db.create_grid("g", (-180, -90, 180, 90), 30)
    db.create_layer("v", "g", weight="area")
    db.ingest(path, "v=t").raise_for_failures()
    cells = sql("SELECT l, sum_w, sum_vw FROM refgrid.v_cells")
    assert len(cells) == 72
    for line in range(1, 7):
        weights = [cell.sum_w for cell in cells if cell.l == line]
        assert weights == pytest.approx([weights[0]] * 12, rel=1e-6)
    area = sum(cell.sum_w for cell in cells)
    assert area == pytest.approx(5.10066e14, rel=1e-5)
    # Gauss's quadrature is exact for this; the ellipsoid makes up the rest.
    assert sum(cell.sum_vw for cell in cells) / area == pytest.approx(1 / 3, rel=4e-3)


def test_a_spectral_field_is_refused(tmp_path):
    import eccodes

    made = eccodes.codes_get_message(eccodes.codes_grib_new_from_samples("sh_ml_grib2"))
    with pytest.raises(InputError, match="spherical harmonics"):
        open_source(write(tmp_path / "a.grib", made))


def test_an_unstructured_grid_is_refused(tmp_path):
    made = message(1, "GRIB2", {"gridType": "unstructured_grid"})
    with pytest.raises(InputError, match=r"unstructured.*cdo"):
        open_source(write(tmp_path / "a.grib", made))
