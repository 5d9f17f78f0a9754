"""A correction to a geotransform or a swath, which keeps the shape that these give the image."""

from typing import Any

import numpy as np

from refgrid.adjust.control_set import ControlSet
from refgrid.adjust.estimator import Estimator
from refgrid.adjust.models.polynomial import Polynomial
from refgrid.adjust.models.transform import Scaling
from refgrid.core.arrays import Floats, Ints
from refgrid.core.crs import full_turn
from refgrid.core.sphere import Degrees, wrap
from refgrid.place.geotransform import Geotransform
from refgrid.place.placement import Placement
from refgrid.place.swath import Swath

TERMS = {"shift": 1, "affine": 3, "poly2": 6, "poly3": 10}
_ROWS_AT_ONCE = 128


class CorrectionModel(Estimator):
    """Moves the ground by a polynomial in column and row: at most affine, for a geotransform."""

    def __init__(self, control: ControlSet, own: Geotransform | Swath, name: str) -> None:
        self.control, self._own, self.name = control, own, name
        self.fewest, self.parameters = TERMS[name], 2 * TERMS[name]
        self._gaps = control.ground - self._in_plane(control.image)

    def misses(self, used: Ints) -> Floats:
        return self._solve(used)(self.control.image) - self._gaps

    def axes(self, used: Ints, control: ControlSet) -> tuple[Floats, Floats]:
        # Within one pixel, since a swath's next one may lie across a gap.
        first = np.floor(control.image) + 0.25
        here, across, down = (self._in_plane(first + step) for step in np.eye(3, 2, -1) / 2)
        return 2 * (across - here), 2 * (down - here)

    def placement(self, used: Ints, report: dict[str, Any]) -> Placement:
        own, moves = self._own, self._solve(used)
        if isinstance(own, Swath):
            corners = own.given_corners and self._moved_pixels(*own.given_corners, moves)
            assert own.crs is not None
            swath = Swath(*self._moved_pixels(own.lon, own.lat, moves), own.crs, corners)
            return swath.described_as(report | swath.describe() | {"corrected_by": self.name})
        # The plane is the geotransform's own, or a multiple of it.
        middle = self.control.image.mean(axis=0)
        at = middle + np.eye(3, 2, -1) * 100
        x, y = own.to_ground(*at.T)
        moved_x, moved_y = self._moved(x, y, moves(at))
        steps = np.column_stack((wrap(moved_x - x, full_turn(own.crs)), moved_y - y))
        slopes = (steps[1:] - steps[0]).T / 100 * (self.name != "shift")
        change = np.column_stack((slopes, steps[0] - slopes @ middle)).ravel()
        placed = Geotransform(tuple((own.coefficients + change).tolist()), own.crs)
        return placed.described_as(placed.describe() | report)

    def _solve(self, used: Ints) -> Polynomial:
        image, gaps = self.control.image[used], self._gaps[used]
        if self.name == "shift":
            return Polynomial(Scaling(image), np.vstack((gaps.mean(axis=0), np.zeros((2, 2)))))
        return Polynomial.through(image, gaps, self.fewest)

    def _in_plane(self, image: Floats) -> Floats:
        return np.column_stack(self.control.plane.from_points(*self._own.to_ground(*image.T)))

    def _moved(self, x: Floats, y: Floats, moves: Floats) -> tuple[Floats, Floats]:
        x, y = self.control.plane.from_points(x, y)
        return self.control.plane.to_points(x + moves[..., 0], y + moves[..., 1])

    def _moved_pixels(self, lon: Degrees, lat: Degrees, moves: Polynomial) -> tuple[Floats, Floats]:
        """Centres as (height, width), or corners as (height, width, 4)."""
        moved = np.empty((2, *lon.shape))
        for top in range(0, len(lon), _ROWS_AT_ONCE):
            rows = np.s_[top : top + _ROWS_AT_ONCE]
            x, y = lon[rows].astype(float), lat[rows].astype(float)
            row, column = np.indices(x.shape)[:2] + 0.5
            steps = moves(np.column_stack((column.ravel(), row.ravel() + top)))
            moved[:, rows] = np.reshape(self._moved(x.ravel(), y.ravel(), steps), (2, *x.shape))
        return moved[0], moved[1]
