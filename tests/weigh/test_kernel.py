"""The overlap kernel alone: shapes worked out by hand, and random ones against shapely."""

from collections import Counter

import numpy as np
import pytest
import shapely

from refgrid.weigh.overlap import CellPlane, cut
from refgrid.weigh.sums import sum_pieces
from tests.support.overlap_oracle import overlaps

PLANE = CellPlane(lines=12, columns=12)
GLOBE = CellPlane(lines=18, columns=36, period=36, poles=(0, 18))


def shares(quads, plane=PLANE, overlap="exact"):
    """{(pixel, l, k): share} for pixels given as four (u, v) corners each."""
    quads = np.array(quads, float).reshape(1, -1, 4, 2)
    found = Counter()
    for pieces in cut(quads[..., 0], quads[..., 1], np.ones(quads.shape[:2], bool), plane, overlap):
        for (pixel, count, line, column), share in zip(
            pieces.places.tolist(), pieces.shares, strict=True
        ):
            for each in range(pixel, pixel + count):
                found[each, line + 1, column + 1] += share
    return dict(found)


def by_cell(quad, *arguments, **keywords):
    return {key[1:]: share for key, share in shares(quad, *arguments, **keywords).items()}


def box(west, north, east, south):
    return [(west, north), (east, north), (east, south), (west, south)]


@pytest.mark.parametrize("overlap", ["exact", "separable"])
def test_a_cell_sized_pixel_on_a_corner_gives_four_quarters(overlap):
    assert by_cell(box(0.5, 0.5, 1.5, 1.5), overlap=overlap) == pytest.approx(
        {(1, 1): 0.25, (1, 2): 0.25, (2, 1): 0.25, (2, 2): 0.25}
    )


def test_separable_follows_the_published_formula():
    height, width, down, right = 0.6, 0.8, 0.35, 0.3  # the centre's offset in cell (3, 3)
    v, u = 2.5 + down, 2.5 + right
    in_line, in_column = (0.5 - down + height / 2) / height, (0.5 - right + width / 2) / width
    pixel = box(u - width / 2, v - height / 2, u + width / 2, v + height / 2)
    assert by_cell(pixel, overlap="separable") == pytest.approx({
        (3, 3): in_line * in_column,
        (4, 3): (1 - in_line) * in_column,
        (3, 4): in_line * (1 - in_column),
        (4, 4): (1 - in_line) * (1 - in_column),
    })  # fmt: skip


def test_separable_is_near_exact_at_a_turn_of_nine_degrees():
    turn = np.exp(1j * np.radians(9)) * np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]) / 2
    centres = np.random.default_rng(1).uniform(3, 6, (200, 2)) @ [1, 1j]
    quads = np.stack([(centres[:, None] + turn).real, (centres[:, None] + turn).imag], -1)
    exact, near = shares(quads), shares(quads, overlap="separable")
    worst = max(abs(exact.get(key, 0) - near.get(key, 0)) for key in exact | near)
    assert 0.005 < worst < 0.05


def test_centre_gives_all_to_one_cell_and_an_edge_goes_south_east():
    assert by_cell(box(0.2, 0.2, 3.0, 1.2), overlap="centre") == {(1, 2): 1}
    assert by_cell(box(0.5, 0.5, 1.5, 1.5), overlap="centre") == {(2, 2): 1}


def test_a_diamond_through_cell_corners_leaves_no_slivers():
    assert by_cell([(2, 1), (3, 2), (2, 3), (1, 2)]) == pytest.approx(
        {(2, 2): 0.25, (2, 3): 0.25, (3, 2): 0.25, (3, 3): 0.25}
    )
    assert len(by_cell([(3, 1), (5, 3), (3, 5), (1, 3)])) == 12


@pytest.mark.parametrize("size", [0.05, 0.5, 1.0, 4.0])
def test_random_quadrilaterals_match_shapely(size):
    random = np.random.default_rng(7)
    angles = np.sort(random.uniform(0, 2 * np.pi, (1500, 4)))[:, :: random.choice([1, -1])]
    radii = size * random.uniform(0.2, 1, (1500, 4))
    quads = random.uniform(-1, 13, (1500, 1, 2)) + np.stack(
        [radii * np.cos(angles), radii * np.sin(angles)], -1
    )
    polygons = shapely.polygons(quads)
    fair = shapely.is_valid(polygons) & (shapely.area(polygons) > 1e-3 * size**2)
    index, l, k, share = overlaps(polygons[fair], 12, 12)
    expected = dict(
        zip(zip(index.tolist(), l.tolist(), k.tolist(), strict=True), share, strict=True)
    )
    assert shares(quads[fair]) == pytest.approx(expected, abs=1e-9)


def test_a_twisted_pixel_keeps_its_weight():
    assert by_cell([(0.5, 0.5), (3.5, 3.5), (3.5, 0.5), (0.5, 3.5)]) == pytest.approx(
        by_cell(box(0.5, 0.5, 3.5, 3.5))
    )


def test_a_pixel_across_the_seam_is_split_between_the_sides():
    assert by_cell([(35.5, 4), (0.25, 4), (0.25, 5), (35.5, 5)], GLOBE) == pytest.approx(
        {(5, 36): 2 / 3, (5, 1): 1 / 3}
    )


@pytest.mark.parametrize(("v", "line"), [(0.5, 1), (17.5, 18)])
def test_a_pixel_round_a_pole_spreads_over_every_longitude(v, line):
    assert by_cell([(2.5, v), (11.5, v), (20.5, v), (29.5, v)], GLOBE) == pytest.approx(
        {(line, k): 1 / 36 for k in range(1, 37)}
    )


def test_a_corner_on_the_pole_has_no_longitude_of_its_own():
    assert by_cell([(30, 0), (0, 0.5), (4.5, 0.5), (9, 0.5)], GLOBE) == pytest.approx(
        {(1, k): 1 / 9 for k in range(1, 10)}
    )


def test_a_pixel_with_a_lost_corner_is_counted_as_unplaced():
    u, v = np.meshgrid(np.arange(4.0), np.arange(2.0))
    u[0, 0] = np.nan
    (pieces,) = cut(u, v, np.ones((1, 3), bool), PLANE)
    assert (pieces.unplaced, sum_pieces(pieces, np.ones((1, 3))).pixels) == (1, 2)


def test_a_pixel_larger_than_the_buffer_reaches_every_cell():
    u, v = np.meshgrid([0.0, 700.0], [0.0, 700.0])
    (pieces,) = cut(u, v, np.ones((1, 1), bool), CellPlane(lines=700, columns=700))
    assert len(pieces.shares) == 700**2
    assert pieces.shares.sum() == pytest.approx(1)
