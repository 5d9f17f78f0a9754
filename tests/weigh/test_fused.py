"""The fused kernel against the general one, which is tested against shapely."""

import numpy as np
import pytest

from refgrid.core.arrays import Window
from refgrid.core.mesh import Mesh
from refgrid.place.mesh import patch_mesh
from refgrid.weigh.fused import sum_small_pixels
from refgrid.weigh.overlap import CellPlane, cut
from refgrid.weigh.sums import COVERAGE, M2, MAX, MIN, SUM_W, sum_pieces

PLANE = CellPlane(lines=40, columns=40)
GLOBE = CellPlane(lines=90, columns=180, period=180, poles=(0, 90), eccentricity2=0.0067)


def mesh_of(locate, shape):
    return patch_mesh(locate, Window(0, 0, shape[1], shape[0]), 0.05, 0.0)


def upright(shape, side, west=1.0, north=1.0):
    return mesh_of(lambda column, row: (west + side * column, north + side * row), shape)


def by_cell(sums):
    keys = zip(sums.line.tolist(), sums.column.tolist(), sums.classes.tolist(), strict=True)
    found = dict(zip(keys, sums.stats, strict=True))
    assert len(found) == len(sums.stats)
    return found


def random_mesh(random, shape):
    """Turned, flipped, sheared and bent; now and then along the cells; often partly off them."""
    start = random.uniform(-2, 40), random.uniform(26, 41)
    angle, bend = random.uniform(0, 2 * np.pi), random.normal(0, 3e-5, (2, 3))
    steps = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    steps = steps @ [[1, random.uniform(-0.3, 0.3)], [0, 1]] * random.uniform(0.03, 0.45, 2)
    if random.random() < 0.3:
        start, bend = np.rint(start), 0 * bend
        steps = random.permutation(np.diag(random.choice([1 / 2, 1 / 3, 0.3, 0.1], 2)))
    steps = steps * random.choice([-1, 1], 2)

    def locate(column, row):
        terms = np.stack([column, row, column * row, column**2, row**2], axis=-1)
        return np.moveaxis(terms @ np.hstack([steps, bend]).T + start, -1, 0)

    return mesh_of(locate, shape)


@pytest.mark.parametrize("by_area", [False, True], ids=["by pixel", "by area"])
@pytest.mark.parametrize("categorical", [False, True], ids=["values", "classes"])
@pytest.mark.parametrize("plane", [PLANE, GLOBE], ids=["plane", "globe"])
def test_the_two_kernels_agree(plane, categorical, by_area):
    random = np.random.default_rng(0)
    # Past the seam the general kernel integrates over a whole pixel what it elsewhere estimates.
    slack = 1e-5 if by_area and plane.period else 1e-10
    for _ in range(60):
        shape = tuple(random.integers(1, 40, 2))
        mesh = random_mesh(random, shape)
        bands = random.normal(0, 2, (3, *shape))
        bands = np.rint(bands) if categorical else bands
        bands[random.random(bands.shape) < [[[0]], [[0.3]], [[0.95]]]] = np.nan
        fused = sum_small_pixels(mesh, list(bands), plane, categorical, by_area)
        (pieces,) = cut(*mesh.corners(), np.ones(shape, bool), plane, by_area=by_area)
        for band, sums in zip(bands, fused, strict=True):
            general = sum_pieces(pieces, band, categorical)
            got, want = by_cell(sums), by_cell(general)
            assert got.keys() == want.keys()
            np.testing.assert_allclose([got[key] for key in want], list(want.values()), 1e-9, slack)
            assert sums.pixels == pytest.approx(general.pixels, 1e-12, 1e-10)


@pytest.mark.parametrize("pixels", [1, 3, 10])
def test_pixels_that_line_up_with_cells_stay_in_their_own(pixels):
    numbers = np.arange(16.0).reshape(4, 4)
    values = np.kron(numbers, np.ones((pixels, pixels)))
    (sums,) = sum_small_pixels(upright(values.shape, 1 / pixels), [values], PLANE, False, False)
    assert (sums.stats[:, [SUM_W, COVERAGE, M2]] == [pixels**2, 1, 0]).all()
    assert (sums.stats[:, [MIN, MAX]] == numbers.reshape(-1, 1)).all()


def test_a_large_mean_keeps_a_small_deviation():
    values = 1e9 + np.resize([1.0, -1.0], (8, 8))
    (sums,) = sum_small_pixels(upright(values.shape, 1 / 8), [values], PLANE, False, False)
    assert sums.stats[0, M2] == 64


def test_many_bands_are_taken_some_at_a_time():
    values = np.ones((200, 200))
    bands = [values * number for number in range(10)]
    plane = CellPlane(lines=300, columns=300)
    for categorical in (False, True):
        found = sum_small_pixels(upright(values.shape, 1), bands, plane, categorical, False)
        assert [sums.pixels for sums in found] == [values.size] * 10
        lows = [sums.classes.min() if categorical else sums.stats[:, MIN].min() for sums in found]
        assert lows == list(range(10))


def moved(u, v):
    x, y = upright((4, 4), 0.4, 1.1, 1.1).corners()
    x[2, 2], y[2, 2] = u, v
    return Mesh.of_corners(x, y)


@pytest.mark.parametrize(
    ("mesh", "plane"),
    [
        (upright((4, 4), 1.7), PLANE),
        (moved(np.nan, np.nan), PLANE),
        (moved(2.6, 2.6), PLANE),
        (moved(179.5, 1.9), GLOBE),
        (upright((4, 4), 0.4, north=0), GLOBE),
        (upright((4, 4), 0.4, west=99.5), CellPlane(lines=9, columns=101, period=100.5)),
    ],
    ids=["large", "no place", "twisted", "seam", "pole", "uneven turn"],
)
def test_what_is_left_to_the_general_kernel(mesh, plane):
    assert sum_small_pixels(mesh, [np.ones((4, 4))], plane, False, False) is None
