"""The ground that the demo's scenes look at: the elevation model that matplotlib ships."""

import numpy as np
from matplotlib import cbook
from scipy.interpolate import RectBivariateSpline

from refgrid.core.arrays import Floats

# The height at which each class but the first begins, with every class's name and colour.
CLASS_HEIGHTS = (400.0, 550.0, 750.0)
CLASSES = {
    1: ("valley", (166, 206, 140, 255)),
    2: ("foothill", (226, 214, 142, 255)),
    3: ("slope", (196, 146, 92, 255)),
    4: ("ridge", (120, 82, 70, 255)),
}


class Truth:
    """The Jacksboro fault in Tennessee (USGS), as a smooth surface."""

    def __init__(self) -> None:
        path = cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)
        with np.load(str(path)) as model:
            heights = model["elevation"][::-1].astype(float)
            west, east = sorted((float(model["xmin"]), float(model["xmax"])))
            south, north = sorted((float(model["ymin"]), float(model["ymax"])))
        self.bounds = west, south, east, north
        rows, columns = heights.shape
        self._surface = RectBivariateSpline(
            np.linspace(south, north, rows), np.linspace(west, east, columns), heights, kx=1, ky=1
        )

    def height(self, lon: Floats, lat: Floats) -> Floats:
        """Metres. Beyond the bounds, the height of the nearest edge."""
        return np.asarray(self._surface.ev(lat, lon))

    def land_class(self, lon: Floats, lat: Floats) -> Floats:
        """A key of `CLASSES`."""
        return np.digitize(self.height(lon, lat), CLASS_HEIGHTS).astype(np.float64) + 1
