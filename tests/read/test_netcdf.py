from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer

from refgrid.core.errors import InputError
from refgrid.georeference.choose import choose_placement
from refgrid.model.options import IngestOptions
from refgrid.read.open import open_source
from tests.support.netcdf_files import (
    LAT,
    LON,
    axes,
    first_image,
    read,
    whole,
    write_netcdf,
    write_row,
)

nan = np.nan
i1, i2, f4 = np.int8, np.int16, np.float32
SQUARE = axes([0.5, 1.5], [0.5, 1.5])


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (i2([100, -9]), {"scale_factor": f4(0.01), "add_offset": f4(273.15), "_FillValue": -9},
         [274.15, nan]),
        (i1([-56, -1, 5]), {"_Unsigned": "true", "_FillValue": -1}, [200, nan, 5]),
        (i1([-56, -5, 5]), {"_Unsigned": "true", "valid_range": i1([0, -6])}, [200, nan, 5]),
        (i2([100, 252]), {"scale_factor": 0.01, "valid_range": i2([0, 100]),
                          "flag_values": i2([251, 252])}, [1, nan]),
        (i2([100, 252]), {"scale_factor": 0.01, "flag_values": i2([251, 252])}, [1, nan]),
        (i2([100, 3001]), {"scale_factor": f4(0.01), "valid_range": f4([0, 30])}, [1, nan]),
        (i2([100, 10001]), {"scale_factor": f4(0.01), "valid_range": f4([0, 10000])}, [1, nan]),
        (i2([-1, 0, 7]), {"valid_min": i2(0), "valid_max": i2(6)}, [nan, 0, nan]),
        (f4([nan, 1e20, 2, np.inf]), {"_FillValue": 1e20}, [nan, nan, 2, nan]),
        (f4([-999.9, 2]), {"missing_value": -999.9}, [nan, 2]),
        (f4([-1, -2, 3]), {"missing_value": f4([-1, -2])}, [nan, nan, 3]),
        (i2([-9990, -999, 30]), {"scale_factor": 0.1, "missing_value": f4(-999)}, [nan, nan, 3]),
        (i2([9990, 999]), {"scale_factor": 0.1, "missing_value": f4(999)}, [999, nan]),
        (f4([-99, 3]), {"missing_value": "-99"}, [nan, 3]),
        (f4([9.969209968386869e36, 3]), {}, [nan, 3]),
        (i2([4096, 1]), {"flag_masks": i2([1, 4096]), "valid_max": i2(2047)}, [4096, 1]),
    ],
)  # fmt: skip
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_values_are_physical_and_unpacked_once(tmp_path, form, stored, attributes, expected):
    assert_array_equal(read(write_row(tmp_path / "a.nc", stored, form, **attributes)), [expected])


def test_options_override_the_packing_and_void_its_units(tmp_path):
    packing = {"scale_factor": 0.5, "add_offset": 273.0, "_FillValue": -9, "units": "K"}
    path = write_row(tmp_path / "a.nc", i2([2, 4, -9]), **packing)
    assert_array_equal(read(path, offset=0, nodata=4), [[1, nan, nan]])
    assert first_image(path).bands[0].units == "K"
    assert first_image(path, offset=0).bands[0].units is None


def test_flag_meanings_name_the_classes(tmp_path):
    flags = {"flag_values": i1([0, 3]), "flag_meanings": "water land"}
    (band,) = first_image(write_row(tmp_path / "a.nc", i1([0, 3]), **flags)).bands
    assert band.categorical and band.class_names == {0: "water", 3: "land"}


def test_variables_are_found_in_groups_and_listed_when_not(tmp_path):
    names = ("product/column", "product/qa", "support/qa")
    grids = {name: ("lat lon", np.full((2, 2), n)) for n, name in enumerate(names, 5)}
    path = write_netcdf(tmp_path / "a.nc", SQUARE | grids)
    for spelling in ("product/column", "/product/column", "column", "PRODUCT/Column"):
        assert read(path, spelling)[0, 0] == 5
        assert first_image(path, spelling).bands[0].key == "product/column"
    assert read(f'NETCDF:"{path}":/support/qa')[0, 0] == 7
    for wrong in ("1", "colum", "product/colum", "total column"):
        with pytest.raises(InputError, match=r"from: product/column, product/qa, support/qa\."):
            read(path, wrong)
    with pytest.raises(InputError, match="several of its groups"):
        read(path, "qa")


def test_another_dimension_asks_for_a_selection(tmp_path):
    values = np.arange(3.0)[:, None, None] * np.ones((3, 2, 2))
    variables = {"depth": ("depth", f4([0.494025, 10, 20])), "t": ("depth lat lon", values)}
    path = write_netcdf(tmp_path / "a.nc", SQUARE | variables)
    with pytest.raises(InputError, match=r"0.494025, 10, 20 with --select depth="):
        read(path, "t")
    assert read(path, "t", select={"depth": "20"})[0, 0] == 2
    assert read(path, "t", select={"depth": "0.49"})[0, 0] == 0
    assert read(path, "t[depth=20] - t[depth=10.0]")[0, 0] == 1
    assert first_image(path, "t", select={"depth": "10"}).bands[0].key == "t[depth=10]"
    with pytest.raises(InputError, match="depth has no value 15"):
        read(path, "t", select={"depth": "15"})
    with pytest.raises(InputError, match="no dimension 'dept'"):
        read(path, "t", select={"dept": "10"})


def write_steps(path, values, bounds=None, **time):
    variables = {"v": ("time lat lon", np.arange(len(values) * 4.0).reshape(-1, 2, 2))}
    if bounds:
        variables["ends"], time["bounds"] = ("time two", bounds), "ends"
    return write_netcdf(path, SQUARE | variables | {"time": ("time", values, time)})


@pytest.mark.parametrize(
    ("values", "units", "calendar", "expected"),
    [
        ([59, 60], "days since 2000-01-01", "standard", ["2000-02-29T00", "2000-03-01T00"]),
        ([58, 59], "days since 2000-01-01", "noleap", ["2000-02-28T00", "2000-03-01T00"]),
        ([58, 59], "days since 2001-01-01", "360_day", ["2001-02-28T00", "2001-02-28T00"]),
        ([59, 60], "days since 2001-01-01", "all_leap", ["2001-02-28T00", "2001-03-01T00"]),
        ([0, 13], "months since 1999-12-15", "standard", ["1999-12-15T00", "2001-01-15T00"]),
        ([0, 5], "hours since 2020-01-01 00:00 +02:00", "", ["2019-12-31T22", "2020-01-01T03"]),
        ([17522904, 17522928], "hours since 1-1-1 00:00:0.0", "",
         ["2000-01-01T00", "2000-01-02T00"]),
        ([20200131.5, 20200201], "day as %Y%m%d.%f", "", ["2020-01-31T12", "2020-02-01T00"]),
    ],
)  # fmt: skip
def test_each_step_is_an_image_in_any_calendar(tmp_path, values, units, calendar, expected):
    path = write_steps(tmp_path / "a.nc", values, units=units, calendar=calendar)
    with open_source(str(path)) as source:
        assert [image.time.strftime("%Y-%m-%dT%H") for image in source.images] == expected
        assert len({image.step for image in source.images}) == 2
        assert [image.read(whole(image)).min() for image in source.images] == [0, 4]


def test_a_mean_stamped_at_its_end_stays_in_its_month(tmp_path):
    path = write_steps(
        tmp_path / "a.nc", [31, 59], [[0, 31], [31, 59]], units="days since 2001-1-1"
    )
    with open_source(str(path)) as source:
        assert [image.time.month for image in source.images] == [1, 2]
    assert read(path, select={"time": "2001-02"}).min() == 4


def test_a_file_with_no_axis_takes_its_time_from_attributes(tmp_path):
    variables = SQUARE | {"v": ("lat lon", np.ones((2, 2)))}
    path = write_netcdf(tmp_path / "a.nc", variables, time_coverage_start="20190821T174811Z")
    assert first_image(path).time == datetime(2019, 8, 21, 17, 48, 11, tzinfo=UTC)


def place(path, *bands):
    return choose_placement(first_image(path, *bands), IngestOptions())


def edges(placement, count):
    return placement.to_ground(np.arange(count + 1.0), np.zeros(count + 1))[0]


@pytest.mark.parametrize("step", [0.05, 0.01, 1 / 12, 1 / 24])
def test_single_precision_axes_give_the_exact_geotransform(tmp_path, step):
    lon, lat = f4(-180 + step * (np.arange(round(360 / step)) + 0.5)), f4([step / 2, step * 1.5])
    variables = axes(lon, lat) | {"v": ("lat lon", np.zeros((2, len(lon)), i1))}
    found = first_image(write_netcdf(tmp_path / "a.nc", variables)).georeferencing.geotransform
    assert_allclose(found, (step, 0, -180, 0, step, 0), rtol=1e-14)


@pytest.mark.parametrize(
    ("lon", "bounds", "expected"),
    [
        ([1, 2, 4, 8], None, [0.5, 1.5, 3, 6, 10]),
        ([8, 4, 2, 1], None, [10, 6, 3, 1.5, 0.5]),
        ([1, 2, 3, 4], [[0, 1.2], [1.2, 2.9], [2.9, 3.5], [3.5, 7]], [0, 1.2, 2.9, 3.5, 7]),
        ([178, 179, -180, -179], None, [177.5, 178.5, 179.5, 180.5, 181.5]),
        ([0, 1, 2, 3], [[359.5, 0.5], [0.5, 1.5], [1.5, 2.5], [2.5, 3.5]], np.arange(5) - 0.5),
        ([0, 120, 240, 360], None, [0, 60, 180, 300, 360]),
    ],
)
def test_edges_of_uneven_wrapped_and_bounded_axes(tmp_path, lon, bounds, expected):
    variables = axes(np.array(lon, float), [0.5, 1.5]) | {"v": ("lat lon", np.ones((2, 4)))}
    if bounds:
        variables |= {"lon": ("lon", lon, LON | {"bounds": "rim"}), "rim": ("lon two", bounds)}
    placement = place(write_netcdf(tmp_path / "a.nc", variables))
    assert_allclose(edges(placement, 4), expected)
    column, row = np.array([0.25, 1.5, 3.9]), np.array([0.1, 1.0, 1.7])
    assert_allclose(placement.to_image(*placement.to_ground(column, row)), (column, row))


def test_longitude_first_is_turned_round(tmp_path):
    values = np.arange(6.0).reshape(3, 2)
    path = write_netcdf(tmp_path / "a.nc", axes([1, 2, 3], [5, 6]) | {"v": ("lon lat", values)})
    assert_array_equal(read(path), values.T)
    assert place(path).to_ground(2.5, 0.5) == (3, 5)


GOES = {
    "grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0,
    "semi_major_axis": 6378137.0, "semi_minor_axis": 6356752.31414, "sweep_angle_axis": "x",
    "longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0,
}  # fmt: skip
POLAR = {
    "grid_mapping_name": "polar_stereographic", "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0, "standard_parallel": 70.0,
}  # fmt: skip
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0,
}  # fmt: skip
POLAR_POINT = Transformer.from_crs(3413, 4326, always_xy=True).transform(5e5, -9e5)


@pytest.mark.parametrize(
    ("mapping", "units", "x", "y", "expected"),
    [
        (GOES, "rad", -0.024052, 0.095340, (-84.690932, 33.846162)),  # the GOES-R users' guide
        (POLAR, "km", 500, -900, POLAR_POINT),
        (POLAR | {"straight_vertical_longitude_from_pole": 135.0, "crs_wkt": CRS(3413).to_wkt()},
         "meters", 5e5, -9e5, POLAR_POINT),
        (ROTATED, "degrees", 0, 0, (18, 50.75)),
    ],
)  # fmt: skip
def test_grid_mappings(tmp_path, mapping, units, x, y, expected):
    variables = {
        "x": ("x", [x, x + 0.001], {"units": units}),
        "y": ("y", [y, y - 0.001], {"units": units}),
        "crs": ("", 0, mapping),
        "v": ("y x", np.ones((2, 2)), {"grid_mapping": "crs"}),
    }
    placement = place(write_netcdf(tmp_path / "a.nc", variables))
    to_degrees = Transformer.from_crs(placement.crs, 4326, always_xy=True)
    assert_allclose(to_degrees.transform(*placement.to_ground(0.5, 0.5)), expected, atol=2e-6)


def test_projected_axes_with_no_crs_ask_for_one(tmp_path):
    variables = {"x": ("x", [0, 30]), "y": ("y", [30, 0]), "v": ("y x", np.ones((2, 2)))}
    with pytest.raises(InputError, match="--crs"):
        place(write_netcdf(tmp_path / "a.nc", variables))


def test_axes_are_believed_over_their_names_and_ranges(tmp_path):
    ones = {"v": ("lat lon", np.ones((2, 2)))}
    with pytest.raises(InputError, match="--crs"):
        place(write_netcdf(tmp_path / "a.nc", axes([5e5, 6e5], [4e6, 5e6]) | ones))
    stale = {"lon": ("lon", [200.0, 201], LON | {"valid_range": [-180.0, 180]})}
    assert place(write_netcdf(tmp_path / "b.nc", SQUARE | stale | ones)).to_ground(0, 0)[0] == 199.5


def test_coordinates_are_matched_by_size_where_names_fail(tmp_path):
    lat, lon = np.mgrid[10:13, 20:24] * 1.0
    points = {"nav/latitude": ("line point", lat), "nav/longitude": ("line point", lon)}
    renamed = write_netcdf(tmp_path / "a.nc", points | {"data/v": ("line pixel", lon)})
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["lat"], file["lon"], file["v"] = lat[:, 0], lon[0, :3], lon[:, :3]
    for path in (renamed, tmp_path / "b.h5"):
        with open_source(str(path)) as source:
            (image,) = source.images
            assert choose_placement(image, IngestOptions()).to_ground(2.5, 1.5) == (22, 11)
            assert image.read(whole(image))[0, 1, 2] == 22


def test_plain_hdf5_is_matched_by_shape(tmp_path):
    lat, lon = np.mgrid[10:13, 20:24] + 0.01 * np.arange(12).reshape(3, 4)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Geolocation Fields/Latitude"], file["Geolocation Fields/Longitude"] = lat, lon
        file["Data Fields/Ozone"] = np.arange(12, dtype=">i2").reshape(3, 4)
        file["Data Fields/Ozone"].attrs.update(ScaleFactor=0.5, MissingValue=3, Units="DU")
    values = read(tmp_path / "a.h5", "Data Fields/Ozone", keep='"Geolocation Fields/Latitude" < 11')
    assert_array_equal(values[:2], [[0, 0.5, 1, nan], [nan] * 4])
    with open_source(str(tmp_path / "a.h5")) as source:
        placement = choose_placement(source.images[0], IngestOptions())
    assert_allclose(placement.to_ground(2.5, 1.5), (lon[1, 2], lat[1, 2]))


@pytest.mark.parametrize("unlimited", [None, "time"])
@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_a_truncated_file_is_an_error(tmp_path, form, unlimited):
    variables = axes([1.0, 2, 3], [1.0, 2, 3]) | {
        "time": ("time", [0.0, 1], {"units": "days since 2000-01-01"}),
        "odd": ("time lat lon", np.ones((2, 3, 3), i1)),
        "v": ("time lat lon", np.ones((2, 3, 3), f4)),
    }
    path = write_netcdf(tmp_path / "a.nc", variables, form, unlimited, title="odd")
    assert read(path, "v").sum() == 9
    for length in (path.stat().st_size - 1, 40):
        path.write_bytes(path.read_bytes()[:length])
        with pytest.raises(InputError, match="truncated"):
            read(path, "v")


def test_threads_read_one_file_at_once(tmp_path):
    values = np.random.default_rng(1).random((96, 96))
    path = write_netcdf(tmp_path / "a.nc", {"lat": ("lat", np.arange(96) / 9, LAT)})
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("lon", 96)
        file.createVariable("v", "f8", ("lat", "lon"), zlib=True, chunksizes=(7, 9))[:] = values
    with open_source(str(path)) as source, ThreadPoolExecutor(4) as pool:
        windows = list(whole(source.images[0]).split(8, 8))
        for window, found in zip(windows, pool.map(source.images[0].read, windows), strict=True):
            assert_array_equal(found[0], values[window.slices])
