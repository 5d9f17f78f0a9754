"""A look at an image that costs the same whatever its size."""

from itertools import product

from refgrid.core.arrays import Window


def spread_windows(width: int, height: int, count: int = 3, side: int = 128) -> list[Window]:
    """Up to `count` by `count` small windows, spread evenly, from the top down."""

    def spans(length: int) -> list[tuple[int, int]]:
        if length <= count * side:
            return [(0, length)]
        # On multiples of the side, so that each lies in one block of a tiled file.
        return [((2 * n + 1) * length // (2 * count) // side * side, side) for n in range(count)]

    return [
        Window(column, row, min(across, width - column), min(down, height - row))
        for (row, down), (column, across) in product(spans(height), spans(width))
    ]
