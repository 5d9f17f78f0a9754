"""The rational inverse beside PROJ and the mesh: speed, and error in pixels."""

import time

import numpy as np
from pyproj import CRS

from refgrid.adjust.models.rational_inverse import RationalPlacement, fit_rational_inverse
from refgrid.core.arrays import Window
from refgrid.core.crs import transformer
from refgrid.place.geotransform import Geotransform
from refgrid.place.mesh import PATCH
from refgrid.place.placement import Target

UTM = CRS("EPSG:32633")
SIDE = 3072
TOLERANCE = 0.001


def scene(pixel):
    """Its corner is 100 km east of the central meridian, at 53° N."""
    return Geotransform((pixel, 0, 600_000, 0, -pixel, 5_900_000), UTM)


def ways(exact):
    """Each gives the longitudes and latitudes of a window's corners."""
    unproject = transformer(UTM, UTM.geodetic_crs).transform
    rational = RationalPlacement(exact, (SIDE, SIDE))

    def positions(window):
        columns = np.arange(window.column, window.column + window.width + 1.0)
        return np.meshgrid(columns, np.arange(window.row, window.row + window.height + 1.0))

    def mesh(placement, convert, tolerance):
        def locate(window):
            corners = placement.corners(window, (SIDE, SIDE), Target(convert), tolerance)
            return corners.x, corners.y

        return locate

    return {
        "PROJ at every corner": lambda window: unproject(*exact.to_ground(*positions(window))),
        "rational at every corner": lambda window: rational.to_ground(*positions(window)),
        "mesh over PROJ (the default)": mesh(exact, unproject, TOLERANCE),
        "mesh over rational": mesh(rational, lambda x, y: (x, y), rational.error + TOLERANCE),
    }


def speeds():
    print("| Way, on 3072 x 3072 pixels of 30 m | Million corners a second | Worst error, pixels |")
    print("|---|---|---|")
    exact, windows = scene(30), list(Window(0, 0, SIDE, SIDE).split(PATCH, PATCH))
    project = transformer(UTM.geodetic_crs, UTM).transform
    for name, locate in ways(exact).items():
        locate(windows[0])
        start = time.process_time()
        for window in windows:
            locate(window)
        seconds, worst = time.process_time() - start, 0.0
        for window in windows:
            column, row = exact.to_image(*project(*(values[::3, ::3] for values in locate(window))))
            steps = np.arange(0, PATCH + 1, 3)
            misses = np.hypot(column - window.column - steps, row - window.row - steps[:, None])
            worst = max(worst, misses.max())
        print(f"| {name} | {SIDE**2 / seconds / 1e6:.0f} | {worst:.1g} |")


def errors():
    print("\n| Region | Worst error of the fitted rational inverse |\n|---|---|")
    for kilometres in (3, 10, 30, 100, 230):
        pixel = kilometres * 1000 / SIDE
        error = RationalPlacement(scene(pixel), (SIDE, SIDE)).error * pixel
        print(f"| a UTM scene of {kilometres} km | {error:.2g} m |")
    zone = fit_rational_inverse("+proj=tmerc +lon_0=19 +ellps=krass", (14, 49, 24, 55))
    seconds = f"{zone.lat_error:.1f}″ in latitude, {zone.lon_error:.1f}″ in longitude"
    print(f"| Gauss-Krüger, 49-55° N, 14-24° E | {seconds} |")


if __name__ == "__main__":
    speeds()
    errors()
