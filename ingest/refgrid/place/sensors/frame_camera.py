"""A central projection: the geometry that `frame`, `dlt` and `relief` share."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from refgrid.core.arrays import Floats
from refgrid.core.jit import native
from refgrid.core.sphere import EARTH_RADIUS
from refgrid.place.sensors.distortion import Lens
from refgrid.place.sensors.sensor import Sensor, flattened

# Photogrammetry's camera has y up and z backward; ours has y down and z forward.
_FLIP = np.diag([1.0, -1.0, -1.0])
_CROSS = np.array([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]])
_FARTHEST_SIGHT = 400_000.0  # metres, from the ground


@dataclass(frozen=True, eq=False)
class Camera(Sensor):
    """`matrix` takes metres east, north and up from `centre` to right, down and depth."""

    centre: Floats  # x, y in the plane; z in metres
    matrix: Floats
    lens: Lens = field(default_factory=Lens)
    metres: float = 1.0  # on the ground, of one unit of the plane
    curved: bool = False  # whether the ground falls away from the nadir, by r²/2R

    def project(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> tuple[Floats, Floats]:
        if self.lens.distorts:
            return self.lens.to_image(*self._view(x, y, z, self.matrix))
        lens = self.lens
        inner = np.array([[lens.focal_x, 0, lens.column], [0, lens.focal_y, lens.row], [0, 0, 1]])
        return self._view(x, y, z, inner @ self.matrix)

    def depth(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Floats:
        east, north = (
            np.subtract(at, of) * self.metres
            for at, of in zip((x, y), self.centre[:2], strict=True)
        )
        up = np.subtract(z, self.centre[2]) - self._fall * (east**2 + north**2)
        a, b, c = self.matrix[2]
        return np.asarray(a * east + b * north + c * up)

    def along(self, column: Floats, row: Floats, depth: ArrayLike) -> tuple[Floats, Floats, Floats]:
        east, north, up = (part * np.asarray(depth) for part in self._directions(column, row))
        x, y, z = self.centre
        rise = self._fall * (east**2 + north**2)
        return x + east / self.metres, y + north / self.metres, z + up + rise

    def reach(self, column: Floats, row: Floats, z: ArrayLike) -> Floats:
        east, north, up = self._directions(column, row)
        above, bend = self.centre[2] - np.asarray(z), self._fall * (east**2 + north**2)
        with np.errstate(all="ignore"):
            depth = 2 * above / (np.sign(above) * np.sqrt(up**2 - 4 * bend * above) - up)
            # A flat Earth would put the sky just under the horizontal on the ground.
            horizon = np.sqrt(2 * EARTH_RADIUS * abs(above)) + 5 * abs(above)
            return np.where((depth > 0) & (depth * np.hypot(east, north) < horizon), depth, np.nan)

    def span(self, column: Floats, row: Floats, low: float, high: float) -> tuple[Floats, Floats]:
        near, far = super().span(column, row, low, high)
        if self.centre[2] <= high:
            near = np.zeros_like(near)
        limit = _FARTHEST_SIGHT + 5 * abs(self.centre[2] - low)
        return np.minimum(near, limit), np.fmin(far if self.centre[2] > low else limit, limit)

    @property
    def tilt(self) -> float:
        """Degrees between the camera's axis and the plumb line."""
        east, north, up = self.matrix[2]
        return math.degrees(math.atan2(math.hypot(east, north), -up))

    @property
    def _fall(self) -> float:
        return 1 / (2 * EARTH_RADIUS) if self.curved else 0.0

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.matrix).astype(np.float64)

    def _directions(self, column: Floats, row: Floats) -> list[Floats]:
        right, down = self.lens.to_direction(column, row)
        return [a * right + b * down + c for a, b, c in self._inverse]

    def _view(
        self, x: ArrayLike, y: ArrayLike, z: ArrayLike, matrix: Floats
    ) -> tuple[Floats, Floats]:
        shape, (x, y, z) = flattened(x, y, z)
        pose = np.concatenate((matrix.ravel(), self.centre, (self.metres, self._fall)))
        right, down = np.empty(len(x)), np.empty(len(x))
        _view(x, y, z, pose, right, down)
        return right.reshape(shape), down.reshape(shape)


def rotation_from_opk(omega: float, phi: float, kappa: float) -> Floats:
    """The `matrix` of a camera turned by these degrees."""
    return _FLIP @ (_turn(0, omega) @ _turn(1, phi) @ _turn(2, kappa)).T


def opk_of_rotation(matrix: Floats) -> tuple[float, float, float]:
    """The inverse of `rotation_from_opk`."""
    turned = matrix.T @ _FLIP
    omega = math.atan2(-turned[1, 2], turned[2, 2])
    phi = math.atan2(turned[0, 2], math.hypot(turned[0, 0], turned[0, 1]))
    kappa = math.atan2(-turned[0, 1], turned[0, 0])
    return math.degrees(omega), math.degrees(phi), math.degrees(kappa)


def rotation_from_attitude(roll: float, pitch: float, yaw: float) -> Floats:
    """The `matrix` of a camera that looks down from an aircraft, the picture's top to its nose."""
    body_to_north_east_down = _turn(2, yaw) @ _turn(1, pitch) @ _turn(0, roll)
    swap = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
    return np.asarray(_FLIP @ (swap @ body_to_north_east_down @ swap).T)


def rotation_from_gimbal(roll: float, pitch: float, yaw: float) -> Floats:
    """The `matrix` of a camera that looks north at 0, 0, 0, and straight down at a pitch of -90."""
    ahead, right, down = (_turn(2, yaw) @ _turn(1, pitch) @ _turn(0, roll)).T
    return np.asarray(np.array([right, down, ahead])[:, [1, 0, 2]] * (1, 1, -1))


def rotation_from_vector(vector: Floats) -> Floats:
    """The turn about a vector, or each of a stack, by its length in radians."""
    angle = np.sqrt((vector**2).sum(axis=-1))[..., None, None] + 1e-300
    cross = vector[..., [[0, 2, 1], [2, 0, 0], [1, 0, 0]]] * _CROSS / angle
    turn: Floats = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross)
    return turn


def _turn(axis: int, degrees: float) -> Floats:
    return rotation_from_vector(np.eye(3)[axis] * math.radians(degrees))


@native
def _view(x: Floats, y: Floats, z: Floats, pose: Floats, right: Floats, down: Floats) -> None:
    a, b, c, d, e, f = pose[0], pose[1], pose[2], pose[3], pose[4], pose[5]
    g, h, i, x0, y0, z0 = pose[6], pose[7], pose[8], pose[9], pose[10], pose[11]
    metres, fall = pose[12], pose[13]
    for n in range(len(x)):
        east, north = (x[n] - x0) * metres, (y[n] - y0) * metres
        up = z[n] - z0 - fall * (east * east + north * north)
        ahead = g * east + h * north + i * up
        shrink = 1 / ahead if ahead > 0 else np.nan
        right[n] = (a * east + b * north + c * up) * shrink
        down[n] = (d * east + e * north + f * up) * shrink
