"""GRIB messages made with ecCodes, from its samples."""

import numpy as np
import pytest

# 4 by 3 points of 1°, which cover 10° to 14° east and 50° to 53° north.
SMALL = {
    "Ni": 4,
    "Nj": 3,
    "latitudeOfFirstGridPointInDegrees": 52.5,
    "latitudeOfLastGridPointInDegrees": 50.5,
    "longitudeOfFirstGridPointInDegrees": 10.5,
    "longitudeOfLastGridPointInDegrees": 13.5,
    "iDirectionIncrementInDegrees": 1.0,
    "jDirectionIncrementInDegrees": 1.0,
}


def message(values, sample="regular_ll_sfc_grib2", grid=SMALL, **keys):
    """The bytes of a message. `values` is a number, an array, or None for 0, 1, 2..."""
    codes = pytest.importorskip("eccodes")
    handle = codes.codes_grib_new_from_samples(sample)
    for key, value in (grid | {"dataDate": 20240629, "dataTime": 0} | keys).items():
        (codes.codes_set_array if np.ndim(value) else codes.codes_set)(handle, key, value)
    count = codes.codes_get(handle, "numberOfDataPoints")
    count = grid["Ni"] * grid["Nj"] if "Ni" in grid else sum(grid.get("pl", [count]))
    values = np.arange(count) if values is None else np.broadcast_to(np.ravel(values), count)
    if np.isnan(values).any():
        codes.codes_set(handle, "bitmapPresent", 1)
        codes.codes_set(handle, "missingValue", 1e20)
    codes.codes_set(handle, "bitsPerValue", 24)
    codes.codes_set_values(handle, np.nan_to_num(values.astype(float), nan=1e20))
    made = codes.codes_get_message(handle)
    codes.codes_release(handle)
    return made


def write(path, *messages):
    path.write_bytes(b"".join(messages))
    return path


def points(made):
    """The longitudes, latitudes and values of a message, as ecCodes gives them."""
    codes = pytest.importorskip("eccodes")
    handle = codes.codes_new_from_message(made)
    found = [codes.codes_get_array(handle, key) for key in ("longitudes", "latitudes", "values")]
    codes.codes_release(handle)
    return found
