"""The units that a table's header gives to its positions and angles."""

import math
import re
from typing import NamedTuple

import numpy as np
from pyproj import CRS

from refgrid.core.arrays import Floats
from refgrid.core.units import metres_in, radians_in
from refgrid.read.dem import height_unit
from refgrid.read.text.delimited import Table


class LengthUnits(NamedTuple):
    """Metres in the unit of x and y, and in that of z. None leaves it to the CRS."""

    across: float | None = None
    up: float | None = None

    @classmethod
    def of(cls, table: Table, x: str, z: str) -> "LengthUnits":
        return cls(_metres(table, x), _metres(table, z))

    def factors(self, crs: CRS | None) -> Floats:
        """What takes x, y and z to the units of a CRS."""
        across = up = 1.0
        if crs is not None and self.across and crs.is_projected:
            across = self.across / crs.axis_info[0].unit_conversion_factor
        if crs is not None and self.up:
            up = self.up / height_unit(crs)
        factors = np.array([across, across, up])
        # "ft" is also written for the US survey foot, which is 2 parts in a million longer.
        return np.where(abs(factors - 1) < 1e-5, 1.0, factors)


def degrees_in_unit(table: Table, name: str) -> float | None:
    """Degrees in the unit of a column of angles; None if the header gives none."""
    unit = table.units.get(name, "")
    if re.fullmatch(r"gons?|grad(s|es?|ians?)", unit):  # a bare "grad" is German for degrees
        return 0.9
    radians = radians_in(unit)
    return radians and round(math.degrees(radians), 12)


def _metres(table: Table, name: str) -> float | None:
    """The unit may be followed by a datum, as in "ft MSL"."""
    unit = table.units.get(name, "")
    return metres_in(unit) or metres_in(re.split("[ ,]", unit)[0])
