import numpy as np

import refgrid
from tests.support.netcdf_files import LAT, LON, axes, write_netcdf


def test_variables_on_other_grids_and_axes_go_into_one_call(tmp_path, cli, sql):
    variables = axes([10.5, 11.5], [50.5, 51.5]) | {
        "time": ("time", [0, 31], {"units": "days since 2024-01-01"}),
        "fine_lon": ("fine_lon", [10.25, 10.75, 11.25, 11.75], LON),
        "rain": ("time lat lon", np.full((2, 2, 2), 3.0)),
        "height": ("lat lon", np.full((2, 2), 5.0)),
        "wind": ("time lat fine_lon", np.full((2, 2, 4), 7.0)),
    }
    path = write_netcdf(tmp_path / "a.nc", variables)
    cli("grid", "create", "g", "--bounds", 10, 50, 12, 52, "--cell", 1)
    for name in ("rain", "height", "wind"):
        cli("layer", "create", name, "--grid", "g")
    cli("ingest", path, "--layer", "rain", "--layer", "height", "--layer", "wind")
    found = sql("SELECT layer, band, count(*), max(pixels) FROM refgrid.scene GROUP BY 1, 2")
    assert sorted(found) == [
        ("height", "height", 1, 4), ("rain", "rain", 2, 4), ("wind", "wind", 2, 8)
    ]  # fmt: skip


def test_inspect_chooses_a_level_of_a_list_of_cells(tmp_path):
    path = write_netcdf(tmp_path / "icon.nc", {
        "clon": ("cell", [10.3, 10.7], LON | {"bounds": "clon_vertices"}),
        "clat": ("cell", [50.3, 50.7], LAT | {"bounds": "clat_vertices"}),
        "clon_vertices": ("cell nv", [[10.0, 11, 10], [11, 11, 10]]),
        "clat_vertices": ("cell nv", [[50.0, 50, 51], [50, 51, 51]]),
        "depth": ("depth", [10.0, 30]),
        "s": ("depth cell", np.ones((2, 2)), {"coordinates": "clon clat"}),
    })  # fmt: skip
    assert refgrid.inspect_file(path)["command"].endswith("--select depth=10")


def test_a_globe_whose_ends_barely_miss_has_the_bounds_of_the_globe(tmp_path):
    variables = axes(20.1666667 + 0.3333333 * np.arange(1081), [50.5, 51.5])  # as ETOPO20
    path = write_netcdf(tmp_path / "a.nc", variables | {"v": ("lat lon", np.ones((2, 1081)))})
    assert refgrid.inspect_file(path)["bounds"] == [-180, 50, 180, 52]
