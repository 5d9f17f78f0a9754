"""Compiled code that sends rays through a lattice of heights.

Positions are u (across) and v (down) in steps of the lattice, and z. Between its nodes the surface
is bilinear. Its outermost nodes repeat their neighbours, so it ends half a step inside them. A ray
is a line through knots, and a place on it is counted in knots from the first.

`knots` is (rays, knots, 3). Its rays are the nodes of a mesh, row by row and `width` to a row. The
four at the corners of a square form a bundle, named by its first, and other rays are interpolated
between them. With a width of 0, each ray is a bundle by itself.
"""

import math

import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Bools, Floats
from refgrid.core.jit import native

Heights = NDArray[np.float32]

BLOCK = 8  # nodes along the side of a block of `summarise`

# What `cast` gives for a ray that does not land.
FREE = -1.0  # it meets nothing
BURIED = -2.0  # it comes out of a hole, or in from the edge, already under the surface
UNKNOWN = -3.0  # its knots hold NaN

LONGEST_STEP = 32  # rays along a bundle's side in `sweep`
# The scratch of `sweep` is one array, so that the compiler sees that its parts do not overlap. For
# each ray they hold: its guessed place (_WAY), the point there (_U, _V, _Z), its direction (_DU,
# _DV, _DZ), the row and column of the square below (_I, _J), and that square's heights (_A to _D).
WORK = 13 * LONGEST_STEP
_WAY, _U, _V, _Z, _DU, _DV, _DZ, _I, _J, _A, _B, _C, _D = range(0, WORK, LONGEST_STEP)

_CLEARANCE = 1e-3  # metres; a ray this near the surface touches it
_NO_GOAL = (0.0, 0.0, 0.0, math.inf)


@native
def summarise(heights: Heights, tops: Heights, slopes: Heights) -> None:
    """Fill in the greatest height, and the steepest rise a step, of each block."""
    (rows, columns), shape = heights.shape, tops.shape
    for block_i in range(shape[0]):
        for block_j in range(shape[1]):
            top, across, down = -np.inf, 0.0, 0.0
            for i in range(block_i * BLOCK, min((block_i + 1) * BLOCK + 1, rows)):
                for j in range(block_j * BLOCK, min((block_j + 1) * BLOCK + 1, columns)):
                    here = heights[i, j]
                    right = abs(heights[i, min(j + 1, columns - 1)] - here)
                    below = abs(heights[min(i + 1, rows - 1), j] - here)
                    top = here if here > top else top
                    across = right if right > across else across
                    down = below if below > down else down
            tops[block_i, block_j] = top
            slopes[block_i, block_j] = math.hypot(across, down)


def _square(heights: Heights, i: int, j: int) -> tuple[float, float, float, float]:
    """Unsigned indexes spare the checks for negative ones."""
    top, bottom, left, right = np.uint64(i), np.uint64(i + 1), np.uint64(j), np.uint64(j + 1)
    a, b = np.float64(heights[top, left]), np.float64(heights[top, right])
    return a, b, np.float64(heights[bottom, left]), np.float64(heights[bottom, right])


@native
def sample(heights: Heights, u: Floats, v: Floats, out: Floats) -> None:
    """Fill in the surface's height at each position; NaN in holes and off its edge."""
    last_u, last_v = heights.shape[1] - 1.5, heights.shape[0] - 1.5
    for n in range(len(u)):
        if 0.5 <= u[n] <= last_u and 0.5 <= v[n] <= last_v:
            i, j = int(v[n]), int(u[n])
            across, down = u[n] - j, v[n] - i
            a, b, c, d = _square(heights, i, j)
            above, below = a + (b - a) * across, c + (d - c) * across
            out[n] = above + (below - above) * down
        else:
            out[n] = np.nan


def _highest(heights: Heights, tops: Heights, u0: float, v0: float, u1: float, v1: float) -> float:
    """No point of the surface in this rectangle is higher."""
    last_i, last_j = heights.shape[0] - 1.0, heights.shape[1] - 1.0
    if u1 < 0 or v1 < 0 or u0 > last_j or v0 > last_i:
        return -np.inf
    i0, i1 = int(max(v0, 0.0)), int(min(v1 + 1, last_i))
    j0, j1 = int(max(u0, 0.0)), int(min(u1 + 1, last_j))
    if (i1 - i0) * (j1 - j0) > 4 * BLOCK * BLOCK:
        heights, i0, i1, j0, j1 = tops, i0 // BLOCK, i1 // BLOCK, j0 // BLOCK, j1 // BLOCK
    top = -np.inf
    for i in range(i0, i1 + 1):
        for j in range(j0, j1 + 1):
            top = heights[i, j] if heights[i, j] > top else top
    return top


def _clear_until(heights: Heights, tops: Heights, knots: Floats, width: int, first: int) -> float:
    """The place up to which all rays of a bundle are surely above the surface."""
    right = min(width, 1)
    for k in range(knots.shape[1] - 1):
        start, stride = 0.0, 0.0
        while start < 1:
            end = min(start + stride, 1.0)
            u0 = v0 = z_start = z_end = np.inf
            u1 = v1 = -np.inf
            run = 1e-9
            for ray in (first, first + right, first + width, first + width + right):
                u, v, z = knots[ray, k, 0], knots[ray, k, 1], knots[ray, k, 2]
                du, dv = knots[ray, k + 1, 0] - u, knots[ray, k + 1, 1] - v
                dz = knots[ray, k + 1, 2] - z
                if not math.isfinite(du + dv + dz):
                    return UNKNOWN
                for at in (start, end):
                    u0, u1 = min(u0, u + du * at), max(u1, u + du * at)
                    v0, v1 = min(v0, v + dv * at), max(v1, v + dv * at)
                z_start, z_end = min(z_start, z + dz * start), min(z_end, z + dz * end)
                run = max(run, abs(du), abs(dv))
            top = _highest(heights, tops, u0, v0, u1, v1) + _CLEARANCE
            if z_start <= top:
                return k + start
            if z_end <= top:
                return k + start + (end - start) * (z_start - top) / (z_start - z_end)
            # Each stride is about as long as the bundle is wide.
            start, stride = end, max(min(u1 - u0, v1 - v0) / 2, 1.0) / run
    return float(knots.shape[1] - 1)


def _inside(at: float, rate: float, last: float, start: float, end: float) -> tuple[float, float]:
    """The part of start..end in which `at + rate * t` lies between 0.5 and `last`."""
    if rate == 0:
        return (start, end) if 0.5 <= at <= last else (1.0, 0.0)
    enter, leave = (0.5 - at) / rate, (last - at) / rate
    return max(start, min(enter, leave)), min(end, max(enter, leave))


def _meeting(
    corners: tuple[float, float, float, float],
    across: float, down: float, z: float, du: float, dv: float, dz: float,
) -> tuple[float, float]:  # fmt: skip
    """A ray's height over a square's surface, and how much farther it goes down through it.

    That height is a parabola along the ray. Both are NaN in a hole.
    """
    a, b, c, d = corners
    twist = a - b - c + d
    over = z - (a + (b - a) * across + (c - a + twist * across) * down)
    closing = (b - a + twist * down) * du + (c - a + twist * across) * dv - dz
    return over, 2 * over / (closing + np.sqrt(closing * closing + 4 * twist * du * dv * over))


def _march(
    heights: Heights,
    u: float, v: float, z: float, du: float, dv: float, dz: float, start: float, end: float,
) -> float:  # fmt: skip
    """The first t in start..end at which (u, v, z) + t (du, dv, dz) meets the surface."""
    rows, columns = heights.shape
    start, end = _inside(u, du, columns - 1.5, start, end)
    start, end = _inside(v, dv, rows - 1.5, start, end)
    if not start < end:
        return FREE
    i, j = int(v + dv * start), int(u + du * start)
    step_i, step_j = (1 if dv > 0 else -1), (1 if du > 0 else -1)
    per_v, per_u = 1 / dv, 1 / du
    while 0 <= i < rows - 1 and 0 <= j < columns - 1:
        next_i = (i + (dv > 0) - v) * per_v if dv != 0 else np.inf
        next_j = (j + (du > 0) - u) * per_u if du != 0 else np.inf
        leave = min(next_i, next_j, end)
        a, b, c, d = _square(heights, i, j)
        if min(z + dz * start, z + dz * leave) <= max(max(a, b), max(c, d)) + _CLEARANCE:
            across, down = u + du * start - j, v + dv * start - i
            over, way = _meeting((a, b, c, d), across, down, z + dz * start, du, dv, dz)
            if over <= 0:
                return start if over > -_CLEARANCE else BURIED
            if 0 <= way <= leave - start:
                return start + way
        if leave >= end:
            break
        if next_i < next_j:
            i += step_i
        else:
            j += step_j
        start = leave
    return FREE


def _knot(
    knots: Floats, width: int, first: int, across: float, down: float, k: int
) -> tuple[float, float, float]:
    """Knot `k` of the ray that lies these shares across and down a bundle."""
    right = min(width, 1)
    u = v = z = 0.0
    for ray, share in (
        (first, (1 - across) * (1 - down)),
        (first + right, across * (1 - down)),
        (first + width, (1 - across) * down),
        (first + width + right, across * down),
    ):
        u += share * knots[np.uint64(ray), np.uint64(k), 0]
        v += share * knots[np.uint64(ray), np.uint64(k), 1]
        z += share * knots[np.uint64(ray), np.uint64(k), 2]
    return u, v, z


def _follow(
    heights: Heights, tops: Heights, knots: Floats, width: int, clear: Floats,
    first: int, across: float, down: float, goal: tuple[float, float, float, float],
) -> tuple[float, float, float]:  # fmt: skip
    """The place, u and v at which one ray lands. `clear`, at first NaN, keeps `_clear_until`."""
    if math.isnan(clear[first]):
        clear[first] = _clear_until(heights, tops, knots, width, first)
    begin, segments = clear[first], knots.shape[1] - 1
    if begin == UNKNOWN:
        return UNKNOWN, np.nan, np.nan
    finish, move_u, move_v, move_z = min(goal[3], float(segments)), 0.0, 0.0, 0.0
    if begin >= finish:
        return FREE, np.nan, np.nan
    if goal[3] < np.inf:
        k = min(int(finish), segments - 1)
        move_u, move_v, move_z = goal[0], goal[1], goal[2] + _CLEARANCE
        for knot, share in ((k, k + 1 - finish), (k + 1, finish - k)):
            u, v, z = _knot(knots, width, first, across, down, knot)
            move_u, move_v, move_z = move_u - share * u, move_v - share * v, move_z - share * z
    for k in range(int(begin), math.ceil(finish)):
        u, v, z = _knot(knots, width, first, across, down, k)
        next_u, next_v, next_z = _knot(knots, width, first, across, down, k + 1)
        du, dv, dz = next_u - u, next_v - v, next_z - z
        if not math.isfinite(du + dv + dz):
            return UNKNOWN, np.nan, np.nan
        u, v, z = u + move_u, v + move_v, z + move_z
        way = _march(heights, u, v, z, du, dv, dz, max(begin - k, 0.0), min(finish - k, 1.0))
        if way == BURIED:
            return BURIED, np.nan, np.nan
        if way != FREE:
            return k + way, u + du * way, v + dv * way
    return FREE, np.nan, np.nan


@native
def cast(
    heights: Heights, tops: Heights, knots: Floats, width: int, clear: Floats,
    across: Floats, down: Floats, goals: Floats, places: Floats,
) -> None:  # fmt: skip
    """Fill in the place where each ray, so many bundles across and down the mesh, lands.

    `goals` is empty, or holds as (4, rays) the u, v, z and place of points of the surface. Each ray
    is then moved to run through its point, and is `FREE` if it gets there.
    """
    for n in range(len(across)):
        i, j = int(down[n]), int(across[n])
        goal = (goals[0, n], goals[1, n], goals[2, n], goals[3, n]) if goals.size else _NO_GOAL
        places[n] = _follow(
            heights, tops, knots, width, clear, i * width + j, across[n] - j, down[n] - i, goal
        )[0]


@native
def find_steep(slopes: Heights, knots: Floats, width: int, gentle: Bools) -> None:
    """Clear `gentle` for each bundle over a slope as steep as its rays, which may hide ground."""
    for first in range(len(knots) - width):
        for k in range(knots.shape[1] - 1 if (first + 1) % width else 0):
            u0 = v0 = np.inf
            u1 = v1 = run = -np.inf
            for ray in (first, first + 1, first + width, first + width + 1):
                u, v, z = knots[ray, k, 0], knots[ray, k, 1], knots[ray, k, 2]
                next_u, next_v = knots[ray, k + 1, 0], knots[ray, k + 1, 1]
                fall = z - knots[ray, k + 1, 2]
                gentle[first] &= fall > 0 and math.isfinite(u + v + next_u + next_v)
                run = max(run, math.hypot(next_u - u, next_v - v) / fall)
                u0, u1 = min(u0, u, next_u), max(u1, u, next_u)
                v0, v1 = min(v0, v, next_v), max(v1, v, next_v)
            if not gentle[first]:
                break
            for i in range(int(max(v0, 0) / BLOCK), int(min(v1 / BLOCK + 1, slopes.shape[0]))):
                for j in range(int(max(u0, 0) / BLOCK), int(min(u1 / BLOCK + 1, slopes.shape[1]))):
                    gentle[first] &= slopes[i, j] * run < 0.95


@native
def sweep(
    heights: Heights, tops: Heights, knots: Floats, width: int, clear: Floats, gentle: Bools,
    step: int, left: int, top: int, work: Floats, places: Floats, us: Floats, vs: Floats,
) -> None:  # fmt: skip
    """Cast a lattice of rays, `step` to a bundle's side, from `left` and `top` in the first.

    Fills in the place, u and v of each. `work` is scratch, of length `WORK`.
    """
    rows, columns = places.shape
    for row in range(rows):
        node_row, down = (top + row) // step, (top + row) % step / step
        above, before = places[max(row - 1, 0)], places[max(row - 2, 0)]
        line, line_u, line_v = places[row], us[row], vs[row]
        for node in range((left + columns - 1) // step + 1):
            first, origin = node_row * width + node, node * step - left
            start, end = max(origin, 0), min(origin + step, columns)
            guessing, count, offset = row > 0 and gentle[first], end - start, start - origin
            if guessing:
                for n in range(count):
                    work[_WAY + n] = 2 * above[np.uint64(start + n)] - before[np.uint64(start + n)]
                _try_guesses(
                    heights, knots, width, first, offset / step, 1 / step, down, count, work
                )
            for n in range(count):
                place, u, v = work[_WAY + n], work[_U + n], work[_V + n]
                if not guessing or place < 0:
                    across = (offset + n) / step
                    place, u, v = _follow(
                        heights, tops, knots, width, clear, first, across, down, _NO_GOAL
                    )
                at = np.uint64(start + n)
                line[at], line_u[at], line_v[at] = place, u, v


def _try_guesses(
    heights: Heights, knots: Floats, width: int, first: int,
    start: float, stride: float, down: float, count: int, work: Floats,
) -> None:  # fmt: skip
    """Land a row of rays of a gentle bundle, each on the square under its guessed place.

    Such a ray meets the surface only once, so it need not be followed. One whose guess is over the
    wrong square gets a negative place. The first and last loops run on vectors.
    """
    last_u, last_v = heights.shape[1] - 1.5, heights.shape[0] - 1.5
    k = min(int(max(work[_WAY], 0.0)), knots.shape[1] - 2)
    u0, v0, z0 = _knot(knots, width, first, 0.0, down, k)
    u1, v1, z1 = _knot(knots, width, first, 1.0, down, k)
    u2, v2, z2 = _knot(knots, width, first, 0.0, down, k + 1)
    u3, v3, z3 = _knot(knots, width, first, 1.0, down, k + 1)
    for n in range(LONGEST_STEP):
        across, way = start + n * stride, work[_WAY + n] - k
        u, v, z = u0 + across * (u1 - u0), v0 + across * (v1 - v0), z0 + across * (z1 - z0)
        du, dv = u2 + across * (u3 - u2) - u, v2 + across * (v3 - v2) - v
        dz = z2 + across * (z3 - z2) - z
        u, v, z = u + du * way, v + dv * way, z + dz * way
        work[_U + n], work[_V + n], work[_Z + n] = u, v, z
        work[_DU + n], work[_DV + n], work[_DZ + n] = du, dv, dz
        work[_I + n] = np.floor(min(v, last_v) if v > 1 else 1.0)
        work[_J + n] = np.floor(min(u, last_u) if u > 1 else 1.0)
    for n in range(count):
        corners = _square(heights, int(work[_I + n]), int(work[_J + n]))
        work[_A + n], work[_B + n], work[_C + n], work[_D + n] = corners
    for n in range(LONGEST_STEP):
        u, v, i, j = work[_U + n], work[_V + n], work[_I + n], work[_J + n]
        du, dv = work[_DU + n], work[_DV + n]
        corners = work[_A + n], work[_B + n], work[_C + n], work[_D + n]
        more = _meeting(corners, u - j, v - i, work[_Z + n], du, dv, work[_DZ + n])[1]
        u, v, place = u + du * more, v + dv * more, work[_WAY + n] + more
        inside = (j <= u) & (u <= min(j + 1, last_u)) & (i <= v) & (v <= min(i + 1, last_v))
        work[_WAY + n] = place if inside & (place >= k) & (place <= k + 1) else FREE
        work[_U + n], work[_V + n] = u, v
