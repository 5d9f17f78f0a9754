"""Runs HARP's `bin_spatial` and CDO's `remapcon`, for tests and for the benchmark."""

import subprocess

import netCDF4
import numpy as np

from tests.support.netcdf_files import write_netcdf


def write_harp(path, centres, corners, **values):
    """A swath as HARP's flat list of footprints."""
    variables = {name: ("time", np.ravel(array), {"units": ""}) for name, array in values.items()}
    axes = (("longitude", "degree_east"), ("latitude", "degree_north"))
    for (name, units), centre, rim in zip(axes, centres, corners, strict=True):
        variables[name] = ("time", centre.ravel(), {"units": units})
        variables[f"{name}_bounds"] = ("time independent_4", rim.reshape(-1, 4), {"units": units})
    return write_netcdf(path, variables, "NETCDF3_64BIT_OFFSET", Conventions="HARP-1.0")


def bin_spatial(path, out, cell, then=""):
    """The command that bins a HARP file on a global grid, and `then` does more."""
    lines, columns = round(180 / cell), round(360 / cell)
    operation = f"bin_spatial({lines + 1},-90,{cell},{columns + 1},-180,{cell})"
    return ["harpconvert", "-a", operation + then, path, out]


def remapcon(path, out, cell):
    """The command that remaps a file to a global grid."""
    return ["cdo", "-s", "-b", "F64", f"remapcon,global_{cell}", path, out]


def run(command, *names):
    """Variables of the command's output, with the north on top and NaN for no value."""
    subprocess.run(command, check=True, capture_output=True)
    with netCDF4.Dataset(command[-1]) as file:
        return [np.ma.filled(file[name][:], np.nan).squeeze()[::-1] for name in names]


def plane_areas(lon, lat):
    """The areas of (..., 4) corners in square degrees, which is what HARP weighs by."""
    lon = np.unwrap(lon, period=360)
    across = lon[..., 2] - lon[..., 0], lon[..., 3] - lon[..., 1]
    down = lat[..., 2] - lat[..., 0], lat[..., 3] - lat[..., 1]
    return np.abs(across[0] * down[1] - across[1] * down[0]) / 2
