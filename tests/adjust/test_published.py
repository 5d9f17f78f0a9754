"""Figures from the literature, through the command line."""

import numpy as np
import pytest
from pyproj import Transformer

from refgrid.adjust.models.rational_inverse import RationalInverse, fit_rational_inverse
from tests.support.published_gcps import (
    BYCHAWSKI,
    ERS2,
    KRASOVSKY,
    QUADRATIC,
    TILTED,
    TILTED_CHECKS,
)


def test_the_tilted_frame(cli, write_points):
    points = ("--gcps", write_points(TILTED[:, :2], TILTED[:, 2:]), "--crs", "local")
    lines = "".join(f"{column} {row}\n" for column, row in TILTED_CHECKS[:, :2])
    printed = cli("locate", *points, "--model", "projective", stdin=lines).out
    found = np.array(printed.split(), dtype=float).reshape(42, 2)
    assert np.abs(found - TILTED_CHECKS[:, 2:]).max() < 1e-5
    assert cli("fit", *points, "--model", "projective", "--json").json["check_rms"] is None
    assert round(cli("fit", *points, "--model", "affine", "--json").json["rms"], 4) == 6.4037


def test_the_twelve_coefficients_of_the_quadratic(cli, write_points):
    points = write_points(QUADRATIC[:, :2], QUADRATIC[:, 2:])
    report = cli("fit", "--gcps", points, "--crs", "local", "--model", "poly2", "--json").json
    x = [83.7807325555247, 0.880857343818484, -0.0884985275834165]
    x += [-0.000470406222940580, 6.37443014580894e-05, 8.46536874043670e-05]
    y = [136.537361547815, 0.0944420210838752, 1.02048303935253]
    y += [-0.000221556726289102, 0.000152772585231395, -0.000147447507772073]
    assert report["coefficients"]["x"] == pytest.approx(x, rel=1e-10)
    assert report["coefficients"]["y"] == pytest.approx(y, rel=1e-10)


@pytest.mark.parametrize("model", ["auto", "affine", "poly2", "tps"])
def test_the_three_blunders_of_the_radar_image(cli, write_points, model):
    points = write_points(ERS2[:, :2], ERS2[:, 2:], header="column,row,lon,lat")
    report = cli("fit", "--gcps", points, "--model", model, "--json").json
    assert report["rejected"] == [10, 11, 12]
    assert report["unit"] == "m"
    assert report["rms"] < 1000


def greatest_errors(inverse):
    lon, lat = np.meshgrid(np.linspace(14, 24, 201), np.linspace(49, 55, 121))
    plane = Transformer.from_crs("+proj=longlat +ellps=krass", KRASOVSKY).transform(lon, lat)
    return np.abs(np.subtract(inverse(*plane), (lon, lat))).max(axis=(1, 2)) * 3600


def test_the_errors_of_the_published_rational_inverse():
    errors = greatest_errors(RationalInverse(BYCHAWSKI, 19))
    assert np.ceil(errors * 10).tolist() == [162, 43]  # at most 16.2″ and 4.3″


def test_a_fitted_rational_inverse_is_better_and_knows_its_error():
    fitted = fit_rational_inverse(KRASOVSKY, (14, 49, 24, 55))
    errors = greatest_errors(fitted)
    assert (errors < (16.2, 4.3)).all()
    assert errors == pytest.approx((fitted.lon_error, fitted.lat_error), rel=0.02)
