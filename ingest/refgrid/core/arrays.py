"""Array types, image windows and the compiler decorator that every stage shares."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Window(NamedTuple):
    """A rectangle of pixels or cells, counted from 0 at the top-left corner."""

    column: int
    row: int
    width: int
    height: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """Rows, then columns, for indexing an array."""
        return slice(self.row, self.row + self.height), slice(self.column, self.column + self.width)

    def split(self, width: int, height: int) -> Iterator["Window"]:
        """Windows of at most this size that tile this one, row by row."""
        right, bottom = self.column + self.width, self.row + self.height
        for row in range(self.row, bottom, height):
            for column in range(self.column, right, width):
                yield Window(column, row, min(width, right - column), min(height, bottom - row))


def compiled(function: _Function) -> _Function:
    """Compile with numba: cached on disk, free of the GIL, and with IEEE division.

    For kernels that allocate or solve; others start sooner under `refgrid.native.native`. The cache
    notices changes to the function's own file only, so it calls no compiled function of another.
    """
    import numba

    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined(function: _Function) -> _Function:
    """Compile a small helper into each compiled function that calls it."""
    import numba

    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))
