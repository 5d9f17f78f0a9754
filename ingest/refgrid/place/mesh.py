"""Evaluates a smooth map at a few nodes, and interpolates every pixel corner between them."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from refgrid.core.arrays import Floats, Ints, Window
from refgrid.core.jit import native

Locate = Callable[[Floats, Floats], tuple[Floats, Floats]]

# The mesh is refined in squares fixed to the image, so a corner is the same whoever asks for it.
PATCH = 512
_FIRST_STEP = 16


def mesh_corners(
    locate: Locate, window: Window, size: tuple[int, int], tolerance: float, period: float = 0.0
) -> tuple[Floats, Floats]:
    """x and y at the (height + 1, width + 1) corners of a window, within `tolerance` pixels.

    `size` is the image's width and height. `period` is a length by which x may jump.
    """
    left, top = window.column // PATCH * PATCH, window.row // PATCH * PATCH
    right = min(size[0], -(-(window.column + window.width) // PATCH) * PATCH)
    bottom = min(size[1], -(-(window.row + window.height) // PATCH) * PATCH)
    patches = list(Window(left, top, right - left, bottom - top).split(PATCH, PATCH))
    if patches == [window]:
        return _patch_corners(locate, window, tolerance, period)
    x = np.empty((bottom - top + 1, right - left + 1))
    y = np.empty_like(x)
    for column, row, width, height in patches:
        place = Window(column - left, row - top, width + 1, height + 1).slices
        x[place], y[place] = _patch_corners(
            locate, Window(column, row, width, height), tolerance, period
        )
    wanted = Window(window.column - left, window.row - top, window.width + 1, window.height + 1)
    return x[wanted.slices].copy(), y[wanted.slices].copy()


def _patch_corners(
    locate: Locate, patch: Window, tolerance: float, period: float
) -> tuple[Floats, Floats]:
    step = _FIRST_STEP
    while step > 1 and step * 2 > min(patch.width, patch.height):
        step //= 2
    while True:
        columns, rows = _nodes(patch.width, step), _nodes(patch.height, step)
        at_column, at_row = np.meshgrid(columns + float(patch.column), rows + float(patch.row))
        x, y = (np.array(values, np.float64, order="C") for values in locate(at_column, at_row))
        if step == 1:
            return x, y
        x = _unwrap(x, x[0, 0], period)
        error = _interpolation_error(x, y, columns, rows)
        if error <= tolerance:
            break
        # Halving the step quarters the error of a smooth map. Nodes with no answer skip to 1.
        while step > 1 and not error <= tolerance:
            step, error = step // 2, error / 4

    nodes, (x, y) = (x, y), np.empty((2, patch.height + 1, patch.width + 1))
    _interpolate(nodes[0], columns, rows, x)
    _interpolate(nodes[1], columns, rows, y)
    # Exact rims make patches with different steps meet without a crack.
    rim_rows, rim_columns = _rim(patch.width, patch.height)
    rim_x, y[rim_rows, rim_columns] = locate(
        (rim_columns + patch.column).astype(np.float64), (rim_rows + patch.row).astype(np.float64)
    )
    x[rim_rows, rim_columns] = _unwrap(rim_x, x[0, 0], period)
    return x, y


def _nodes(length: int, step: int) -> Ints:
    return np.append(np.arange(0, length, step), length)


@lru_cache(maxsize=16)
def _rim(width: int, height: int) -> tuple[Ints, Ints]:
    across, down = np.arange(width + 1), np.arange(1, height)
    rows = (np.zeros_like(across), np.full_like(across, height), down, down)
    columns = (across, across, np.zeros_like(down), np.full_like(down, width))
    return np.concatenate(rows), np.concatenate(columns)


def _unwrap(x: Floats, near: float, period: float) -> Floats:
    return x - period * np.rint((x - near) / period) if period else x


@native
def _interpolation_error(x: Floats, y: Floats, columns: Ints, rows: Ints) -> float:
    """A bound, in pixels, on the error of interpolating between the nodes. inf at any NaN.

    Each inner node is compared with the line through its two neighbours. For a smooth map the
    error between nodes is a quarter of that; half is assumed, which also covers a crease.
    """
    worst_across = worst_down = 0.0
    for i in range(len(rows)):
        up, down = max(i - 1, 0), min(i + 1, len(rows) - 1)
        for j in range(len(columns)):
            left, right = max(j - 1, 0), min(j + 1, len(columns) - 1)
            width, height = columns[right] - columns[left], rows[down] - rows[up]
            xc, yc = (x[i, right] - x[i, left]) / width, (y[i, right] - y[i, left]) / width
            xr, yr = (x[down, j] - x[up, j]) / height, (y[down, j] - y[up, j]) / height
            area = abs(xc * yr - xr * yc)
            dx = x[i, left] + xc * (columns[j] - columns[left]) - x[i, j]
            dy = y[i, left] + yc * (columns[j] - columns[left]) - y[i, j]
            across = math.hypot(dx * yr - dy * xr, dy * xc - dx * yc) / area
            dx = x[up, j] + xr * (rows[i] - rows[up]) - x[i, j]
            dy = y[up, j] + yr * (rows[i] - rows[up]) - y[i, j]
            downward = math.hypot(dx * yr - dy * xr, dy * xc - dx * yc) / area
            if not np.isfinite(across + downward):
                return np.inf
            worst_across, worst_down = max(worst_across, across), max(worst_down, downward)
    return (worst_across + worst_down) / 2


@native
def _interpolate(nodes: Floats, columns: Ints, rows: Ints, out: Floats) -> None:
    width = columns[-1] + 1
    for i in range(len(rows)):
        line = out[rows[i]]
        for j in range(len(columns) - 1):
            slope = (nodes[i, j + 1] - nodes[i, j]) / (columns[j + 1] - columns[j])
            for offset in range(columns[j + 1] - columns[j]):
                line[columns[j] + offset] = nodes[i, j] + slope * offset
        line[width - 1] = nodes[i, -1]
    for i in range(len(rows) - 1):
        above, below = out[rows[i]], out[rows[i + 1]]
        for row in range(rows[i] + 1, rows[i + 1]):
            share = (row - rows[i]) / (rows[i + 1] - rows[i])
            line = out[row]
            for column in range(width):
                line[column] = above[column] + share * (below[column] - above[column])
