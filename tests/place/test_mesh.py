"""The rims of a mesh's patches, against PROJ at every corner."""

import numpy as np
import pytest
from pyproj import Transformer

from refgrid.core.arrays import Window
from refgrid.place.mesh import patch_mesh


def projection(epsg, west, north, pixel, bend=lambda column: 0):
    """A map to cells of 0.0025°, and the number of corners that it was asked for."""
    way, asked = Transformer.from_crs(epsg, 4326, always_xy=True), []

    def locate(column, row):
        asked.append(np.size(column))
        lon, lat = way.transform(west + pixel * column, north - pixel * (row + bend(column)))
        return (lon + 180) / 0.0025, (90 - lat) / 0.0025

    return locate, asked


def rim_error(locate, patch, tolerance=0.001):
    """In pixels."""
    x, y = patch_mesh(locate, patch, tolerance, 0.0, smooth=True).corners()
    row, column = np.mgrid[: patch.height + 1, : patch.width + 1]
    true_x, true_y = locate(column + float(patch.column), row + float(patch.row))
    errors = (
        np.hypot(x - true_x, y - true_y) / np.hypot(np.diff(x, axis=0), np.diff(y, axis=0)).min()
    )
    errors[1:-1, 1:-1] = 0
    return errors.max()


@pytest.mark.parametrize("size", [(512, 512), (120, 497), (129, 113), (513 - 16, 100), (40, 3)])
@pytest.mark.parametrize(
    "ground",
    [
        (32634, 300_000, 5_900_000, 30),
        (32633, 400_000, 8_900_000, 10),
        (3035, 4_000_000, 3_000_000, 1000),
        (3413, 100_000, -200_000, 250),
    ],
)
def test_a_rim_is_as_good_as_exact(ground, size):
    assert rim_error(projection(*ground)[0], Window(512, 1024, *size)) < 1e-8


def test_a_fine_scene_asks_proj_for_its_nodes_alone():
    locate, asked = projection(32634, 300_000, 5_900_000, 30)
    patch_mesh(locate, Window(0, 0, 512, 512), 0.001, 0.0, smooth=True)
    assert asked == [33 * 33]


@pytest.mark.parametrize("at", [5, 24, 250, 490, 507])
def test_a_slight_crease_as_of_a_datum_grid_is_not_smoothed_over(at):
    locate, _ = projection(32634, 300_000, 5_900_000, 30, lambda column: 1e-6 * abs(column - at))
    assert rim_error(locate, Window(0, 0, 512, 512)) < 1e-8
