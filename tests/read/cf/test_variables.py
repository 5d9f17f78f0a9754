import numpy as np

from tests.support.netcdf_files import LON, axes, write_netcdf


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
