"""Control points: places whose position is known both in the image and on the ground."""

from dataclasses import dataclass, replace

from pyproj import CRS

from refgrid.core.arrays import Bools, Floats

PointId = int | str


@dataclass(frozen=True, kw_only=True, eq=False)
class ControlPoints:
    """Columns and rows count from the image's top-left corner. `z` is NaN where unknown."""

    ids: tuple[PointId, ...]
    column: Floats
    row: Floats
    x: Floats
    y: Floats
    z: Floats
    crs: CRS | None  # as declared, so it may have heights; None for a local plane
    source: str = ""  # the name of the file that held them

    def __len__(self) -> int:
        return len(self.ids)

    def where(self, keep: Bools) -> "ControlPoints":
        """The points for which `keep` holds."""
        return replace(
            self,
            ids=tuple(name for name, kept in zip(self.ids, keep, strict=True) if kept),
            column=self.column[keep],
            row=self.row[keep],
            x=self.x[keep],
            y=self.y[keep],
            z=self.z[keep],
        )
