"""Tells a granule of MODIS or VIIRS, or a copy of one, by its metadata and its name."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

from refgrid.model.scene import Product
from refgrid.read.dated_names import time_in_name

if TYPE_CHECKING:
    from refgrid.read.cf.dataset import Dataset

_SHORT_NAME = (
    r"(?P<short>(?P<platform>M[OYC]D|VNP|VJ[12])(?P<family>\d\d)(?:[A-Z\d]|_L2|_[A-Z\d]{2})*)"
)
_STARTS_WITH_PRODUCT = re.compile(_SHORT_NAME)
# MOD13A2.A2021225.h11v06.061.2021320163717; a swath has 0005 for its tile, a global grid nothing.
_GRANULE_ID = re.compile(
    _SHORT_NAME
    + r"(?:_NRT)?\.(?P<day>A\d{7})(?P<place>\.h\d\dv\d\d|\.\d{4})?\.(?P<collection>\d{3})"
    r"(?:\.(?P<made>\d{13}))?(?:\.NRT)?"
)
_SATELLITES = {
    "MOD": "Terra",
    "MYD": "Aqua",
    "VNP": "Suomi NPP",
    "VJ1": "NOAA-20",
    "VJ2": "NOAA-21",
}


class Origin(NamedTuple):
    """What decides how a file's attributes are to be taken."""

    short_name: str = ""  # such as MOD13A2; empty if unknown
    family: int | None = None  # 13 for that
    from_hdf4: bool = False  # it is, or was converted from, an HDF4 file

    @property
    def is_viirs(self) -> bool:
        return self.short_name.startswith("V")


def original_attributes(attributes: Mapping[str, object]) -> dict[str, object]:
    """Under lower-case names, less what GDAL puts before them in a copy."""
    return {
        name.lower().rpartition("#")[2].removeprefix("gdal_"): value
        for name, value in attributes.items()
    }


def file_attributes(contents: "Dataset") -> dict[str, object]:
    """A granule's attributes. In a copy that xarray wrote they may be those of a variable."""
    own = (variable.attributes.values for variable in contents.variables.values())
    marked = next(
        (v for v in own if {"hdfeosversion", "shortname", "calibrated_nt"} & v.keys()), {}
    )
    return original_attributes(marked | contents.attributes.values)


def origin_of(attributes: Mapping[str, object], file_name: str) -> Origin | None:
    """None for a file of another kind."""
    texts = original_attributes(attributes)
    version = str(texts.get("hdfeosversion", ""))
    from_hdf4 = version.startswith("HDFEOS_V2") or "calibrated_nt" in texts
    names = [str(texts.get(key, "")) for key in ("shortname", "localgranuleid", "title")]
    for match in filter(None, map(_STARTS_WITH_PRODUCT.match, [*names, file_name])):
        return Origin(match["short"], int(match["family"]), from_hdf4)
    return Origin(from_hdf4=True) if from_hdf4 else None


def product_named(name: str, orbit: str = "") -> Product | None:
    """The granule whose id a file's name starts with."""
    match = _GRANULE_ID.match(name)
    if match is None:
        return None
    day, place = f"{match['short']}.{match['day']}", match["place"] or ""
    if place[1:].isdecimal():
        satellite = _SATELLITES.get(match["platform"], match["platform"])
        overpass = f"{satellite} orbit {orbit}" if orbit else None
    else:
        overpass = day
    # A near-real-time granule gives way to the standard one, whenever that was made.
    stage = "nrt" if "NRT" in match[0] else "standard"
    version = f"{match['collection']} {stage} {match['made'] or ''}".strip()
    return Product(name=match[0], key=day + place, version=version, overpass=overpass)


def nominal_day(attributes: Mapping[str, object], file_name: str) -> datetime | None:
    """MCD43 and VNP43 stand for the ninth of their 16 days, which only the granule's id gives."""
    match = _GRANULE_ID.match(file_name) or _GRANULE_ID.match(
        str(original_attributes(attributes).get("localgranuleid", ""))
    )
    return time_in_name(match["day"]) if match and match["family"] == "43" else None


def product_of(attributes: Mapping[str, object], file_name: str) -> Product | None:
    """The granule that a file is. A part that an ordering service cut out of one is none."""
    named = _GRANULE_ID.match(file_name)
    if named and not re.fullmatch(r"( ?\(\d+\))?(\.(hdf|h5|nc|gz|bz2))*", file_name[named.end() :]):
        return None
    orbit = str(attributes.get("orbitnumber", ""))
    stated = product_named(str(attributes.get("localgranuleid", "")), orbit)
    return product_named(file_name, orbit) or stated
