"""Reads a DEM by window, as heights in metres."""

import logging
import re
from pathlib import Path

import numpy as np
import rasterio
from pyproj import CRS

from refgrid.core.arrays import Window
from refgrid.core.crs import horizontal
from refgrid.core.errors import InputError
from refgrid.place.geotransform import Geotransform
from refgrid.place.terrain.raycast import Heights
from refgrid.place.terrain.surface import Dem
from refgrid.read.open import open_source

log = logging.getLogger(__name__)

_UNITS = {
    r"m|met(er|re)s?": 1.0,
    r"ft|foot|feet|international f(oo|ee)t": 0.3048,
    r"us.?(survey.?)?f(oo|ee)?t|ft.?us|foot.?us": 1200 / 3937,
    r"cm|centimet(er|re)s?": 0.01,
    r"dm|decimet(er|re)s?": 0.1,
    r"km|kilomet(er|re)s?": 1000.0,
}
# Holes that many DEMs mark without declaring it.
_USUAL_FILL, _NO_HEIGHT = -9999.0, 32767.0


def height_unit(crs: CRS | None) -> float:
    """Metres in the unit of a CRS's heights. Where it names none, that of its lengths."""
    if crs is None or (crs.is_geographic and len(crs.axis_info) < 3):
        return 1.0
    return float(crs.axis_info[-1].unit_conversion_factor)


class DemFile(Dem):
    """Band 1 of a raster. `crs` serves if it has none. It is opened anew for each read."""

    def __init__(self, location: str | Path, crs: CRS | None = None) -> None:
        self.name, self._location = f"the DEM {Path(location).name}", str(location)
        try:
            with open_source(self._location, ["1"]) as source:
                image = source.images[0]
            found, band = image.georeferencing, image.bands[0]
            if found.geotransform is None:
                raise InputError("it has no geotransform. Save the heights as a GeoTIFF.")
            if band.name == "red" or band.colours:
                raise InputError("it is a colour picture. Give a raster of heights.")
            self.crs = found.crs or crs  # as declared, so it may have heights
            self.cells = Geotransform(found.geotransform, self.crs and horizontal(self.crs))
        except InputError as error:
            raise InputError(f"--dem {location}: {error}") from error
        self.width, self.height = image.width, image.height
        self._metres = self._unit((band.units or "").strip())

    def read(self, window: Window, shrink: int = 1) -> Heights:
        shape = (window.height // shrink, window.width // shrink)
        try:
            with rasterio.open(self._location) as dataset:
                stored = dataset.read(
                    1, window=rasterio.windows.Window(*window), out_shape=shape, masked=True
                )
                scale, offset = dataset.scales[0], dataset.offsets[0]
        except rasterio.errors.RasterioError as error:
            raise InputError(
                f"{self.name} cannot be read ({error.__cause__ or error}). It is truncated or "
                "damaged: copy or download it again."
            ) from error
        with np.errstate(over="ignore", invalid="ignore"):
            heights: Heights = stored.data.astype(np.float32)
            holes = stored.mask | (heights == _USUAL_FILL) | (heights == -_NO_HEIGHT - 1)
            heights *= scale * self._metres
            heights += offset * self._metres
            heights[holes | ~(np.abs(heights) < _NO_HEIGHT)] = np.nan
        return heights

    def _unit(self, stated: str) -> float:
        if not (self.crs and len(self.crs.axis_info) > 2):
            for pattern, metres in _UNITS.items():
                if re.fullmatch(pattern, stated, re.IGNORECASE):
                    return metres
            if self.crs and height_unit(self.crs) != 1:
                log.warning(
                    "%s names no unit for its heights, so that of its CRS is taken: %s. If they "
                    "are metres, say so with gdal_edit.py -units m.",
                    self.name, self.crs.axis_info[0].unit_name,
                )  # fmt: skip
        return height_unit(self.crs)
