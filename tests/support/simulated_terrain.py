"""A known surface and known cameras, worked out without any of refgrid's own geometry."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.transform import Rotation

from tests.support.rasters import north_up, write_raster

CRS = "EPSG:32633"
EAST, NORTH = 500_000.0, 5_000_000.0  # the middle of the ground


def hills(x, y, scale=1.0):
    x, y = (x - EAST) / scale, (y - NORTH) / scale
    return 400 + 90 * np.sin(x / 410 + 0.4) * np.cos(y / 530) + 40 * np.sin((x + y) / 370)


def wall(x, y):
    """Level ground, and a wall 20 m thick and 40 m high from west to east."""
    return np.where(abs(y - NORTH) < 10, 440.0, 400.0)


class Land:
    """A square DEM about the middle, and the bilinear surface through it."""

    def __init__(self, path, heights=hills, cell=25.0, count=320, crs=CRS, **profile):
        half = cell * count / 2
        self.x = EAST - half + (np.arange(count) + 0.5) * cell
        self.y = NORTH + half - (np.arange(count) + 0.5) * cell
        self.z = heights(*np.meshgrid(self.x, self.y)).astype("float32")
        self.transform = north_up(EAST - half, NORTH + half, cell)
        self.path = write_raster(path, self.z, self.transform, crs, **profile)
        self._surface = RegularGridInterpolator(
            (self.y, self.x), self.z.astype(float), bounds_error=False
        )

    def __call__(self, x, y):
        return self._surface((y, x))


@dataclass
class Photo:
    """The collinearity equations, with Brown's distortion and, if asked, the Earth's curvature."""

    centre: tuple
    angles: tuple = (0.0, 0.0, 0.0)
    focal: float = 900.0
    size: tuple = (600, 400)
    offset: tuple = (0.0, 0.0)
    brown: tuple = (0.0,) * 5  # k1, k2, k3, p1, p2
    curved: bool = False

    @classmethod
    def tilted(cls, tilt, distance=3000.0, kappa=25.0, **more):
        """Looking north at the middle of the ground."""
        back, up = distance * np.sin(np.radians(tilt)), distance * np.cos(np.radians(tilt))
        return cls((EAST, NORTH - back, 400 + up), (tilt, 0.0, kappa), **more)

    @property
    def rotation(self):
        return Rotation.from_euler("XYZ", self.angles, degrees=True).as_matrix()

    def project(self, x, y, z):
        offsets = np.stack(np.broadcast_arrays(x, y, z), axis=-1) - self.centre
        if self.curved:
            offsets[..., 2] -= (offsets[..., :2] ** 2).sum(axis=-1) / (2 * 6_371_000)
        u, v, w = np.moveaxis(offsets @ self.rotation, -1, 0)
        a, b = -u / w, v / w
        k1, k2, k3, p1, p2 = self.brown
        q = np.where((w < 0) & ((a * a + b * b < 1) | (k1 == 0)), a * a + b * b, np.nan)
        gain = 1 + k1 * q + k2 * q**2 + k3 * q**3
        a, b = (
            a * gain + 2 * p1 * a * b + p2 * (q + 2 * a * a),
            b * gain + 2 * p2 * a * b + p1 * (q + 2 * b * b),
        )
        middle = np.divide(self.size, 2) + self.offset
        return middle[0] + self.focal * a, middle[1] + self.focal * b

    def shows(self, column, row, margin=0):
        width, height = self.size
        return (abs(column - width / 2) < width / 2 - margin) & (
            abs(row - height / 2) < height / 2 - margin
        )

    def sees(self, land, x, y):
        """Whether nothing stands between the camera and the ground, by stepping along the ray."""
        point = np.stack([x, y, land(x, y)], axis=-1)[..., None, :]
        way = point + np.geomspace(1e-4, 0.6, 600)[:, None] * (self.centre - point)
        return ~(way[..., 2] < land(way[..., 0], way[..., 1])).any(axis=-1)

    def points(self, land, count, seed=0):
        """Rows of column, row, x, y, z of ground that is in the picture."""
        random = np.random.default_rng(seed)
        x, y = (
            random.uniform(axis.min(), axis.max(), 100 * count + 2000) for axis in (land.x, land.y)
        )
        column, row = self.project(x, y, land(x, y))
        table = np.column_stack((column, row, x, y, land(x, y)))[self.shows(column, row)]
        table = table[: 2 * count]
        table = table[self.sees(land, table[:, 2], table[:, 3])][:count]
        assert len(table) == count
        return table

    def corner_points(self, land):
        """Four points, one near each corner."""
        table = self.points(land, 100)
        corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * self.size
        return table[[np.hypot(*(table[:, :2] - corner).T).argmin() for corner in corners]]

    def write(self, folder, values=None, **profile):
        """The image, whose bands by default hold each pixel's own column and row."""
        if values is None:
            values = np.stack(np.meshgrid(*(np.arange(n) + 0.5 for n in self.size))).astype("f4")
        return write_raster(folder / "photo.tif", values, None, None, **profile)

    def camera_file(self, folder):
        side = max(self.size)
        terms = dict(zip(("k1", "k2", "k3", "p1", "p2"), self.brown, strict=True))
        terms |= {"cx": self.offset[0] / side, "cy": self.offset[1] / side}
        lines = [
            "cam:",
            "  type: brown",
            f"  im_size: {list(self.size)}",
            f"  focal_len: {self.focal / 100}",
            f"  sensor_size: {[n / 100 for n in self.size]}",
            *(f"  {key}: {value!r}" for key, value in terms.items()),
        ]
        (folder / "camera.yaml").write_text("\n".join(lines) + "\n")
        return folder / "camera.yaml"

    def files(self, folder):
        """The options that give this camera and orientation."""
        values = ",".join(repr(float(value)) for value in (*self.centre, *self.angles))
        (folder / "opk.csv").write_text(f"filename,x,y,z,omega,phi,kappa\nphoto,{values}\n")
        return {"camera": self.camera_file(folder), "orientation": folder / "opk.csv"}


def write_points(folder, table, header="column,row,x,y,z"):
    path = folder / "points.csv"
    columns = header.count(",") + 1
    np.savetxt(path, table[:, :columns], delimiter=",", header=header, comments="", fmt="%.17g")
    return path


def flags(options):
    return [word for key, value in options.items() for word in (f"--{key}", value)]


def pixel_error(locator, photo, land, count=300):
    """The greatest error, in pixels, of both directions, at ground that no fit has seen."""
    column, row, x, y, _ = photo.points(land, count, seed=99).T
    there = np.subtract(locator.to_image(x, y), (column, row))
    found = locator.to_ground(column, row)
    back = np.subtract(photo.project(*found), (column, row))
    # Both on the right ray and at the right place on it.
    on_land = np.subtract(photo.project(*found[:2], land(*found[:2])), (column, row))
    return np.abs([there, back, on_land]).max()
