"""Seeded pairs of an image and a reference, cut from real scenes, with the true mapping."""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np
import rasterio
from scipy import ndimage

import refgrid
from tests.support.rasters import north_up, write_raster

UTM, WEST, NORTH, PIXEL = "EPSG:32633", 400_000.0, 5_600_000.0, 30.0
# 12.4 pixels west and 7.3 south on the map, whose north lies 1.08° west of true north here.
TRUE_SHIFT = [-367.9, -226.0]
KAROO, GEOID = "EPSG:32735", 28.0  # for the samples frame/ and rpc/
# Each scene's region, and the pairs of bands that serve as reference and image.
SCENES = {
    "optical/RGB.byte.tif": ("Bahamas", [(1, 2), (2, 3), (3, 1)]),
    "optical/mosaic_cog1.tif": ("Quebec", [(1, 2), (2, 3), (3, 1)]),
    "optical/mosaic_cog2.tif": ("Quebec", [(1, 2), (2, 3), (3, 1)]),
    "matching/landsat8_byte.tif": ("Karoo", [(4, 5), (2, 6), (5, 3), (7, 4)]),
    "frame/3324c_2015_1004_05_0182_RGB.tif": ("Karoo", [(1, 3), (2, 1)]),
    "worldfile/Miriam.A2012270.2050.2km.jpg": ("Mexico", [(1, 3), (2, 1)]),
}


@cache
def band_of(path, band):
    with rasterio.open(path) as file:
        return file.read(band, masked=True).astype("f4").filled(np.nan)


def texture(rng, shape, roughness=1.5):
    """Noise with detail at every scale, as land and clouds have."""
    frequency = np.hypot(*np.meshgrid(np.fft.rfftfreq(shape[1]), np.fft.fftfreq(shape[0])))
    spectrum = np.fft.rfft2(rng.normal(size=shape)) / (frequency + 2 / max(shape)) ** roughness
    values = np.fft.irfft2(spectrum, shape)
    return (values - values.mean()) / values.std()


@cache
def land(seed=0):
    return texture(np.random.default_rng(seed + 100), (280, 280))


def clouded(rng, values, share):
    """Under bright clouds with soft rims, which no mask declares."""
    cloud = texture(rng, values.shape, 2.0)
    cover = ((cloud - np.quantile(cloud, 1 - share)) * 8 + 0.5).clip(0, 1)
    low, high = np.nanquantile(values, (0.01, 0.99))
    return values * (1 - cover) + cover * (high + (high - low) * 0.1 * cloud)


def drawn(values, column, row):
    """Cubic splines at positions counted from the corner; NaN where there is no value."""
    at, known = (row - 0.5, column - 0.5), np.isfinite(values)
    smooth = ndimage.map_coordinates(np.where(known, values, np.nanmean(values)), at, order=3)
    return np.where(ndimage.map_coordinates(known * 1.0, at, order=1) > 0.99, smooth, np.nan)


def write_placed(path, values, column=0, row=0, pixel=PIXEL, **profile):
    """A GeoTIFF whose corner lies at this position of the reference."""
    corner = north_up(WEST + column * PIXEL, NORTH - row * PIXEL, pixel)
    return write_raster(path, np.asarray(values, "f4"), corner, UTM, nodata=np.nan, **profile)


@dataclass
class Case:
    image: object
    reference: object
    at: np.ndarray  # columns and rows over the image's valid pixels, cloudy or not
    truth: np.ndarray  # their positions in the reference
    about: str = ""

    def errors(self, **options):
        """In pixels of the reference, at each position."""
        x, y = refgrid.Locator(self.image, reference=self.reference, **options).to_ground(*self.at)
        return np.hypot((x - WEST) / PIXEL - self.truth[0], (NORTH - y) / PIXEL - self.truth[1])


def _cut(rng, values, side=400):
    """The corner and size of a part that is mostly valid."""
    height, width = (min(side, length - 30) for length in values.shape)
    while True:
        row, column = (rng.integers(n + 1) for n in np.subtract(values.shape, (height, width)))
        if np.isfinite(values[row : row + height, column : column + width]).mean() > 0.85:
            return column, row, width, height


def seeded_case(data, folder, seed):
    """Another band, shifted by up to 50 pixels, turned by up to 3°, bent, and up to half cloud."""
    rng = np.random.default_rng(seed)
    name = list(SCENES)[seed % len(SCENES)]
    first, second = rng.choice(SCENES[name][1]).tolist()
    ground = band_of(data / name, second)
    left, top, width, height = _cut(rng, ground)
    shift = rng.uniform(0, 50) * np.exp(2j * np.pi * rng.random())
    turn, bend = rng.uniform(-3, 3) * rng.integers(2), rng.uniform(0, 3) * rng.integers(2)
    cloud = rng.uniform(0.05, 0.5) * (rng.random() < 0.7)
    row, column = np.indices((height, width)) + 0.5
    u, v = 2 * column / width - 1, 2 * row / height - 1
    middle = complex(width, height) / 2
    true = (column + 1j * row - middle) * np.exp(1j * np.radians(turn)) + middle
    weights = rng.uniform(-1, 1, 4) + 1j * rng.uniform(-1, 1, 4)
    true += bend / 2 * np.tensordot(weights, [u * u, u * v, v * v, np.sin(2 * u + v) / 2], 1)
    true += complex(left + rng.random(), top + rng.random())
    values = drawn(ground, true.real, true.imag)
    values = clouded(rng, values, cloud) if cloud else values
    some = np.isfinite(values) & (column % 16 == 8.5) & (row % 16 == 8.5)
    return Case(
        write_placed(folder / "image.tif", values, left + shift.real, top + shift.imag),
        write_placed(folder / "reference.tif", band_of(data / name, first)),
        np.array([column[some], row[some]]),
        np.array([true.real[some], true.imag[some]]),
        f"{name} bands {first} and {second}, shift {abs(shift):.0f}, turn {turn:.1f}°, "
        f"bend {bend:.1f}, cloud {cloud:.0%}",
    )


def unrelated_pair(data, folder, seed):
    """An image and a reference of different regions. Every other image claims to lie on it."""
    rng = np.random.default_rng(seed)
    one = list(SCENES)[seed // 2 % len(SCENES)]
    other = rng.choice([name for name in SCENES if SCENES[name][0] != SCENES[one][0]])
    ground, reference = (band_of(data / name, int(rng.integers(1, 4))) for name in (one, other))
    left, top, width, height = _cut(rng, ground, int(rng.integers(100, 400)))
    values, image = ground[top : top + height, left : left + width], folder / "image.tif"
    if seed % 2:
        write_raster(image, values, None, None, nodata=np.nan)
    else:
        write_placed(image, values, *np.subtract(reference.shape, values.shape)[::-1] / 2)
    return image, write_placed(folder / "reference.tif", reference)


def surveyed_error(data, folder, name, reference="matching/landsat8_byte.tif"):
    """RMS photo pixels over the whole frame, between a matched photo and its surveyed place."""
    with rasterio.open(data / "frame" / name) as file:
        photo = write_raster(folder / name, file.read(), None, None)
    given = {"camera": data / "frame/ngi_int_param.yaml", "dem": data / "frame/dem.tif"}
    at = np.meshgrid(np.linspace(0, 640, 17), np.linspace(0, 1152, 17))
    surveyed = refgrid.Locator(photo, orientation=data / "frame/ngi_xyz_opk.csv", to=KAROO, **given)
    matched = refgrid.Locator(photo, reference=data / reference, to=KAROO, **given)
    gaps = np.subtract(matched.to_image(*surveyed.to_ground(*at)), at)
    return np.sqrt(np.nanmean((gaps**2).sum(axis=0)))


def rpc_errors(data, folder, reference="matching/landsat8_byte.tif"):
    """RMS pixels at the surveyed points, which the image is not given: before and after."""
    with rasterio.open(data / "rpc/qb2_basic1b.tif") as file:
        image = write_raster(folder / "rpc.tif", file.read(), None, None, rpcs=file.rpcs)
    features = json.loads((data / "rpc/gcps.geojson").read_text())["features"]
    ground = np.array([feature["geometry"]["coordinates"] for feature in features]).T
    at = np.array([feature["properties"]["ji"] for feature in features]).T + 0.5
    given = {"dem": data / "frame/dem.tif", "geoid": GEOID}
    locators = (refgrid.Locator(image, reference=r, **given) for r in (None, data / reference))
    return [np.sqrt(((one.to_image(*ground) - at) ** 2).sum(axis=0).mean()) for one in locators]
