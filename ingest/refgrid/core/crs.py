"""Coordinate reference systems, always in x, y order."""

import math
from functools import lru_cache

from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from refgrid.core.errors import InputError, UsageError


def parse_crs(text: "str | int | CRS", flag: str = "--crs") -> CRS:
    """A CRS from an authority code, WKT or a PROJ string."""
    try:
        return CRS.from_user_input(text)
    except CRSError:
        raise UsageError(
            f"{flag} {text!r} is not a CRS that PROJ knows. "
            "Give a code such as EPSG:4326, WKT or a PROJ string."
        ) from None


def parse_map_crs(text: "str | int | CRS", flag: str = "--crs") -> CRS:
    """`parse_crs` for a CRS in which x, y are a position on a map."""
    crs = parse_crs(text, flag)
    if not (crs.is_geographic or crs.is_projected):
        raise UsageError(f"{flag} {crs.name!r} is no map CRS. Give a geographic or projected one.")
    return crs


def horizontal(crs: CRS) -> CRS:
    """The CRS without its heights."""
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def epsg_code(crs: CRS) -> int | None:
    """The EPSG code of exactly this CRS. A likely match is never taken."""
    named = crs.to_json_dict().get("id", {})
    if named.get("authority") == "EPSG" and _is_defined_as(crs, named["code"]):
        return int(named["code"])
    code = crs.to_epsg(min_confidence=100)
    if code is None and crs.is_geographic and crs.equals("EPSG:4326", ignore_axis_order=True):
        return 4326
    return code


def _is_defined_as(crs: CRS, code: int) -> bool:
    """Whether a CRS still is what its code says. Releases of the EPSG dataset rename datums."""
    try:
        known = CRS.from_epsg(code)
    except CRSError:
        return False
    return (
        known.coordinate_operation == crs.coordinate_operation
        and known.ellipsoid == crs.ellipsoid
        and known.axis_info[0].unit_name == crs.axis_info[0].unit_name
    )


def crs_label(crs: CRS) -> str:
    """A short name for messages."""
    code = epsg_code(crs)
    return f"EPSG:{code}" if code else crs.name


def full_turn(crs: CRS) -> float | None:
    """The length of 360° in the units of a geographic CRS; None for any other."""
    if not crs.is_geographic:
        return None
    return round(2 * math.pi / crs.axis_info[0].unit_conversion_factor, 9)


def transformer(source: CRS, target: CRS) -> Transformer:
    """A cached x, y transformer that threads may share. It gives inf where it has no answer."""
    return _transformer(source.srs, target.srs)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"PROJ knows no way from {CRS(source).name!r} to {CRS(target).name!r}. "
            "Give the true CRS with --crs."
        ) from None
