"""Which of a variable's dimensions are the rows and the columns of an image."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from refgrid.read.cf.dataset import Dimension, Variable


@dataclass(frozen=True)
class ImageDims:
    """The two dimensions of an image. A list of footprints has columns alone."""

    rows: Dimension | None
    columns: Dimension
    by_size: bool = False  # some files give the coordinates' dimensions other names

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size if self.rows else 1, self.columns.size

    @property
    def dimensions(self) -> list[Dimension]:
        return [self.rows, self.columns] if self.rows else [self.columns]

    def axes_in(self, variable: Variable) -> tuple[int | None, int | None]:
        """The positions of the rows and the columns among a variable's dimensions."""
        found: list[int | None] = [None, None]
        loose = self.by_size and len(variable.dimensions) > 1
        for by_name in (True, False):
            for slot, wanted in enumerate((self.rows, self.columns)):
                for axis, own in enumerate(variable.dimensions):
                    if wanted is None or found[slot] is not None or axis in found:
                        continue
                    nameless = loose or own.is_nameless or wanted.is_nameless
                    if own == wanted if by_name else nameless and own.size == wanted.size:
                        found[slot] = axis
        return found[0], found[1]

    def spans(self, variable: Variable) -> bool:
        """Whether the variable has a value for each pixel."""
        rows, columns = self.axes_in(variable)
        return columns is not None and (rows is not None or self.rows is None)

    def others(self, variable: Variable) -> dict[int, Dimension]:
        """A variable's other dimensions, by position."""
        own = self.axes_in(variable)
        return {axis: d for axis, d in enumerate(variable.dimensions) if axis not in own}

    def arrange(self, variable: Variable, values: NDArray[Any]) -> NDArray[Any]:
        """Values that were read with all other dimensions fixed, as (rows or 1, columns or 1)."""
        rows, columns = self.axes_in(variable)
        if rows is None or columns is None:
            return values.reshape((1, -1) if rows is None else (-1, 1))
        return values.T if columns < rows else values
