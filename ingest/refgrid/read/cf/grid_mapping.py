"""The CRS of a variable, from its grid mapping or from the attributes that stand in for one."""

import logging
import math
import re

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from refgrid.read.cf.dataset import Attributes, Contents, Variable

log = logging.getLogger(__name__)

_WKT_NAMES = ("crs_wkt", "spatial_ref", "esri_pe_string")
_OTHER_NAMES = (
    "crs", "proj4", "proj4text", "proj4_string", "proj4string", "proj4_params", "proj_params",
    "proj", "projection", "epsg_code", "epsg", "srid",
)  # fmt: skip
_METRES = {
    "m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3,
    "ft": 0.3048, "feet": 0.3048, "foot": 0.3048, "us_survey_foot": 1200 / 3937,
}  # fmt: skip
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "urad": 1e-6, "degree": math.pi / 180}


def grid_mapping(contents: Contents, variable: Variable) -> Variable | None:
    """The variable that describes the CRS, also where the data forgets to name it."""
    named = contents.referred(variable, "grid_mapping") or [
        other
        for other in contents.nearest(variable)
        if any(name in other.attributes for name in ("grid_mapping_name", *_WKT_NAMES))
        and len(other.dimensions) < 2
    ]
    return named[0] if named else None


def find_crs(contents: Contents, variable: Variable) -> CRS | None:
    """WKT wins over CF's parameters, which cannot say as much and are more often wrong."""
    mapping = grid_mapping(contents, variable)
    if mapping is not None:
        attributes = mapping.attributes
        crs = (
            _from_text(attributes, _WKT_NAMES)
            or _from_parameters(attributes)
            or _from_text(attributes, _OTHER_NAMES)
        )
        if crs is not None:
            return crs
    names = _WKT_NAMES + _OTHER_NAMES
    return _from_text(variable.attributes, names) or _from_text(contents.attributes, names)


def axis_factor(axis: Variable, crs: CRS | None) -> float:
    """What turns an axis's coordinates into the units of its CRS."""
    if crs is None or not crs.is_projected:
        return 1.0
    unit = float(crs.axis_info[0].unit_conversion_factor)
    count, name = re.fullmatch(r"(?:(\d+) +)?(.*?)s?", axis.units.lower(), re.S).groups()  # type: ignore[union-attr]
    if name in _METRES:
        factor = int(count or 1) * _METRES[name] / unit
        # Files say "feet" for either kind.
        return 1.0 if abs(factor - 1) < 1e-5 else factor
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    heights = [
        p.value for p in (operation.params if operation else ()) if "height" in p.name.lower()
    ]
    # A geostationary imager's coordinates are scan angles; PROJ's are those times its height.
    return _RADIANS[name] * float(heights[0]) / unit if heights and name in _RADIANS else 1.0


def _from_text(attributes: Attributes, names: tuple[str, ...]) -> CRS | None:
    for text in filter(None, map(attributes.text, names)):
        # PROJ would match a bare word such as "Mercator" to some CRS of a like name.
        text = re.sub(r"(?i)^\+init=(epsg:\d+)$", r"\1", text)
        if not re.search(r"(?i)\[|proj=|epsg:|esri:|^\d{4,5}$", text):
            continue
        try:
            return CRS.from_user_input(text)
        except CRSError:
            continue
    return None


def _from_parameters(attributes: Attributes) -> CRS | None:
    if "grid_mapping_name" not in attributes:
        return None
    parameters: dict[str, object] = {}
    for name, value in attributes.values.items():
        numbers = attributes.numbers(name)
        # Through text, so that a 32-bit 0.9996 stays 0.9996.
        exact = [float(str(number)) for number in numbers if np.isfinite(number)]
        parameters[name] = value if not exact else exact[0] if len(exact) == 1 else exact
    for name in _WKT_NAMES:
        parameters.pop(name, None)
    kind = attributes.text("grid_mapping_name").lower()
    if kind == "geostationary" and "fixed_angle_axis" not in parameters:
        parameters.setdefault("sweep_angle_axis", "y")
    if kind == "polar_stereographic" and "longitude_of_projection_origin" in parameters:
        longitude = parameters["longitude_of_projection_origin"]
        parameters.setdefault("straight_vertical_longitude_from_pole", longitude)
    if "semi_major_axis" in parameters and not parameters.get("inverse_flattening"):
        parameters.pop("inverse_flattening", None)
        parameters.setdefault("semi_minor_axis", parameters["semi_major_axis"])
    if not any("prime_meridian" in name for name in parameters):
        # Else PROJ searches its whole database for the name "Greenwich", which is slow.
        parameters["longitude_of_prime_meridian"] = 0.0
    try:
        return CRS.from_cf(parameters | {"grid_mapping_name": kind})
    except (CRSError, KeyError, ValueError, TypeError) as error:
        log.debug("the grid mapping %r is not understood: %r", kind, error)
        return None
