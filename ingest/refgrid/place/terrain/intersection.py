"""Placements that follow a sensor's rays to level ground, or to a DEM."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyproj import CRS

from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.crs import convert
from refgrid.core.errors import InputError
from refgrid.core.jit import native
from refgrid.place.lattice_transform import convert_smoothly
from refgrid.place.mesh import Locate, mesh_corners
from refgrid.place.placement import Corners, Target, TerrainPlacement
from refgrid.place.sensors.sensor import Sensor, flattened, image_lattice
from refgrid.place.terrain.rays import Rays, surface_in_view
from refgrid.place.terrain.surface import Terrain

_MARGIN = 2  # pixels round the image for which the DEM is loaded
_NODE_SPACING = 32  # pixels' worth of ground between the points that PROJ converts
_JUMP = 1.5  # a pixel's side this many times as long as the next may span a ridge
_MOST_OFFSET = 1.0  # pixels from a side at which the ground under it is plainly another pixel's


@dataclass(frozen=True)
class Exposure:
    """One image's sensor, and the coordinates that it works in."""

    model: str
    sensor: Sensor
    size: tuple[int, int]
    plane: CRS | None  # the sensor's; None if local
    crs: CRS | None  # the placement's


class _OverGround(TerrainPlacement):
    def __init__(self, exposure: Exposure, report: dict[str, Any]) -> None:
        self.sensor, self.size, self.plane = exposure.sensor, exposure.size, exposure.plane
        self.crs, self.model, self._report = exposure.crs, exposure.model, report

    def describe(self) -> dict[str, Any]:
        return {"model": self.model, **self._report}

    def project(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        return self.sensor.project(*convert(self.crs, self.plane, x, y), z)


class OverLevel(_OverGround):
    """Ground of one height."""

    default_tolerance = 0.001

    def __init__(self, exposure: Exposure, height: float, report: dict[str, Any]) -> None:
        super().__init__(exposure, report)
        self.height = height

    def to_surface(self, column: Floats, row: Floats) -> tuple[Floats, Floats, Floats]:
        x, y = convert(self.plane, self.crs, *self.sensor.at_height(column, row, self.height))
        return x, y, x * 0 + self.height

    def to_image(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return self.project(x, y, np.full_like(x, self.height, dtype=np.float64))


class OverDem(_OverGround):
    """Each ray ends at the first surface of a DEM in its way."""

    has_curved_sides = False

    def __init__(self, exposure: Exposure, terrain: Terrain, report: dict[str, Any]) -> None:
        super().__init__(exposure, report)
        self._terrain = terrain
        column, row = image_lattice((self.size[0] + 2 * _MARGIN, self.size[1] + 2 * _MARGIN), 17)
        column, row = column - _MARGIN, row - _MARGIN
        rays = self._rays_through(column.ravel(), row.ravel())
        if rays is None or not self._sees_ground(rays):
            raise InputError(
                f"it shows no ground for which {terrain.dem.name} has heights. Give a DEM that "
                "covers it, and check the CRS (--crs) and the heights of its orientation or points."
            )
        self._rays, self.height_range = rays, (rays.low, rays.high)
        x, y = self.sensor.at_height(column, row, rays.low)
        u, v = rays.surface.from_plane(x, y)
        sides = np.hypot(np.diff(u), np.diff(v)) / np.diff(column)
        # The side of an ordinary pixel, in steps of the surface.
        self._pixel = float(np.nanmedian(sides)) if np.isfinite(sides).any() else 1.0

    def to_surface(self, column: Floats, row: Floats) -> tuple[Floats, Floats, Floats]:
        shape, (column, row) = flattened(column, row)
        depth = np.full(len(column), np.nan)
        for part, rays in self._rays_by_part(column, row):
            depth[part] = rays.depths(column[part], row[part])
        x, y, z = self.sensor.along(column, row, depth)
        x, y = convert(self.plane, self.crs, x, y)
        return x.reshape(shape), y.reshape(shape), z.reshape(shape)

    def to_image(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        shape, (x, y) = flattened(*convert(self.crs, self.plane, x, y))
        surface = self._rays.surface
        z = surface.sample(*surface.from_plane(x, y))
        elsewhere = ~self._holds(*self.sensor.project(x, y, z), _MARGIN)
        z[elsewhere] = self._terrain.heights(x[elsewhere], y[elsewhere])
        column, row = self.sensor.project(x, y, z)
        seen = np.zeros(len(x), dtype=bool)
        for part, rays in self._rays_by_part(column, row):
            u, v = rays.surface.from_plane(x[part], y[part])
            depth = self.sensor.depth(x[part], y[part], z[part])
            ground = np.stack([u, v, rays.surface.sample(u, v), depth])
            seen[part] = ~rays.hidden(column[part], row[part], ground, None)
        column, row = np.where(seen, [column, row], np.nan)
        return column.reshape(shape), row.reshape(shape)

    def corners(
        self, window: Window, size: tuple[int, int], target: Target, tolerance: float
    ) -> Corners:
        left, top, width, height = window
        # Where ridges may hide ground, each side is compared with its neighbours all round.
        ring = int(self._rays.may_hide(left, top, left + width, top + height))
        cast = Window(left - ring, top - ring, width + 1 + 2 * ring, height + 1 + 2 * ring)
        u, v = self._rays.landings(cast, tolerance)
        placed = None
        if ring:
            column, row = np.broadcast_arrays(
                np.arange(cast.width) + cast.column, np.arange(cast.height)[:, None] + cast.row
            )
            across = self._spans_ridge(u, v, column, row, tolerance)
            down = self._spans_ridge(u.T, v.T, column.T, row.T, tolerance).T
            placed = ~(across[:-1] | across[1:] | down[:, :-1] | down[:, 1:])
            u, v = u[1:-1, 1:-1], v[1:-1, 1:-1]

        def in_target(u: Floats, v: Floats) -> tuple[Floats, Floats]:
            x, y = self._rays.surface.to_plane(u, v)
            return target.convert(*convert(self.plane, self.crs, x, y))

        x, y = self._convert(in_target, u.ravel(), v.ravel(), tolerance, target.period)
        return Corners(x.reshape(u.shape), y.reshape(u.shape), placed)

    def positions_under(
        self, ground: Locate, size: tuple[int, int], tolerance: float
    ) -> tuple[Floats, Floats]:
        """`to_image` of `ground` at the corners of a map of this size; NaN outside the image."""

        def in_plane(column: Floats, row: Floats) -> tuple[Floats, Floats]:
            return convert(self.crs, self.plane, *ground(column, row))

        def on_surface(column: Floats, row: Floats) -> tuple[Floats, Floats]:
            return self._rays.surface.from_plane(*in_plane(column, row))

        window = Window(0, 0, *size)
        period = 360.0 if self.plane and self.plane.is_geographic else 0.0
        x, y = mesh_corners(in_plane, window, size, tolerance / 10, period)
        u, v = mesh_corners(on_surface, window, size, tolerance / 10)
        return self._look_at(x, y, u, v, tolerance)

    def _look_at(
        self, x: Floats, y: Floats, u: Floats, v: Floats, tolerance: float
    ) -> tuple[Floats, Floats]:
        """The image positions of ground that is known both in the plane and on the surface."""
        z = self._rays.surface.sample(u, v)
        column, row = self.sensor.project(x, y, z)
        extent = keep_within(column.ravel(), row.ravel(), *self.size, _MARGIN)
        if extent[0] <= extent[2] and self._rays.may_hide(*extent):
            part = ~np.isnan(column)
            ground = np.stack([u[part], v[part], z[part], self.sensor.depth(x, y, z)[part]])
            part[part] = self._rays.hidden(column[part], row[part], ground, tolerance)
            column[part] = row[part] = np.nan
        return column, row

    def _spans_ridge(
        self, u: Floats, v: Floats, column: Floats, row: Floats, tolerance: float
    ) -> Bools:
        """Whether each side along the rows, but the outermost, lies over ground it cannot see."""
        lengths = np.diff(u[1:-1]) ** 2 + np.diff(v[1:-1]) ** 2
        ordinary = _JUMP**2 * np.minimum(lengths[:, :-2], lengths[:, 2:])
        spans: Bools = (lengths[:, 1:-1] > 0) & ~(lengths[:, 1:-1] <= ordinary)
        i, j = (index + 1 for index in np.nonzero(spans))
        if len(i):
            shares = np.array([[0.25], [0.5], [0.75]])
            u, v, column, row = (
                values[i, j] + shares * (values[i, j + 1] - values[i, j])
                for values in (u, v, column, row)
            )
            x, y = self._convert(self._rays.surface.to_plane, u.ravel(), v.ravel(), tolerance)
            seen = self._look_at(x.reshape(u.shape), y.reshape(u.shape), u, v, tolerance)
            spans[spans] = ~(np.hypot(seen[0] - column, seen[1] - row) <= _MOST_OFFSET).all(axis=0)
        return spans

    def _convert(
        self, mapping: Locate, u: Floats, v: Floats, tolerance: float, period: float = 0.0
    ) -> tuple[Floats, Floats]:
        spacing = _NODE_SPACING * self._pixel
        return convert_smoothly(mapping, u, v, spacing, tolerance / 4 * self._pixel, period)

    def _holds(self, column: Floats, row: Floats, margin: float) -> Bools:
        width, height = self.size
        return (abs(column - width / 2) <= width / 2 + margin) & (
            abs(row - height / 2) <= height / 2 + margin
        )

    def _rays_through(self, column: Floats, row: Floats) -> Rays | None:
        surface = surface_in_view(self.sensor, self._terrain, column, row)
        return Rays(self.sensor, surface, column, row) if surface else None

    def _rays_by_part(self, column: Floats, row: Floats) -> list[tuple[Bools, Rays]]:
        """Positions up to an image's length outside it are served by a window of their own."""
        inside = self._holds(column, row, _MARGIN)
        outside = self._holds(column, row, max(self.size)) & ~inside
        parts = [(inside, self._rays)]
        if outside.any() and (rays := self._rays_through(column[outside], row[outside])):
            parts.append((outside, rays))
        return parts

    def _sees_ground(self, rays: Rays) -> bool:
        for count in (9, 257):
            column, row = image_lattice(self.size, count)
            if np.isfinite(rays.depths(column.ravel(), row.ravel())).any():
                return True
        return False


@native
def keep_within(
    column: Floats, row: Floats, width: int, height: int, margin: int
) -> tuple[float, float, float, float]:
    """Blank the positions outside an image, and give the extent of the rest."""
    left, top, right, bottom = np.inf, np.inf, -np.inf, -np.inf
    for n in range(len(column)):
        if -margin <= column[n] <= width + margin and -margin <= row[n] <= height + margin:
            left, right = min(left, column[n]), max(right, column[n])
            top, bottom = min(top, row[n]), max(bottom, row[n])
        else:
            column[n] = row[n] = np.nan
    return left, top, right, bottom
