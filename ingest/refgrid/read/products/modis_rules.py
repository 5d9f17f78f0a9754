"""What the attributes of a MODIS or VIIRS variable mean, restated as CF would say it.

The families of products use `scale_factor` and `add_offset` in three ways:

    MOD09, MOD13 and their VIIRS heirs   stored / scale, where the scale is above 1
    MOD11, MOD21, the rest of VIIRS      stored · scale + offset, as in CF
    the others, and HDF4 itself          scale · (stored - offset)
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from refgrid.read.cf.dataset import Attributes
from refgrid.read.products.modis_granule import Origin

_DIVIDING, _ADDING = (9, 13), (11, 21)
_LAND_COVER, _LEAF_AREA = 12, 15
_RATIO = re.compile(r"ndvi|evi2?|(percent )?(reflectance|albedo)(, no units?)?", re.I)
_NO_UNITS = re.compile(r"none|n/?a|no[ _]units?|class.*|rank|flags?", re.I)
_BIT_FIELD_UNITS = re.compile(r"bit.?(field|flag)s?|class-flag|concatenated flags", re.I)
_BIT_FIELD_NAMES = re.compile(r"cloud_mask(_qa|_[15]km)?|quality_assurance\w*|qc_(day|night)", re.I)
_RANGE = re.compile(r"\W*?(-?[\d.]+)\s*(?:-|to|,|\s)\s*(-?[\d.]+)\W*")
_LARGEST_CF_OFFSET = 1000  # below 0
_NOT_CLASS_NAMES = re.compile(r"[A-Z_.\d]+|_.*|\w+_(factor|offset|nt|err|value|min|max)")
_FIXED_CLASSES = {
    "LW": {1: "water", 2: "land"},
    "FireMask": dict(enumerate((
        "missing input", "not processed (obsolete)", "not processed", "water", "cloud", "land",
        "unknown", "fire, low confidence", "fire, nominal confidence", "fire, high confidence",
    ))),
}  # fmt: skip


class Restated(NamedTuple):
    attributes: Attributes
    class_names: Mapping[int, str]
    is_classes: bool  # else the names are those of codes among measurements


def restate(name: str, stated: Mapping[str, Any], dtype: np.dtype[Any], origin: Origin) -> Restated:
    """A variable's attributes, so that CF's rules give physical values."""
    own = Attributes(stated)
    values = dict(own.values)
    units = own.text("units", "unit")
    scale = _number(own, 1.0, "scale_factor", "scalefactor", "scale", "slope") or 1.0
    offset = _number(own, 0.0, "add_offset", "offset", "intercept")
    divides = origin.family in _DIVIDING and not name.startswith("Range")
    if scale > 1 and (divides or _RATIO.fullmatch(units)):
        scale, offset = 1 / scale, -offset / scale
    elif offset and _subtracts_offset(own, offset, origin):
        offset = float(f"{-offset * scale:.15g}")
    values |= {"scale_factor": scale, "add_offset": offset + 0.0}

    if (restated := restated_units(name, units, scale, origin)) != units:
        values["units"] = restated
    if dtype.kind in "iu" and (
        _BIT_FIELD_UNITS.fullmatch(units) or _BIT_FIELD_NAMES.fullmatch(name)
    ):
        values |= {"flag_masks": 1, "_unsigned": "true"}

    key = own.text("key")
    measured = re.match(r"(\d+) ?- ?(\d+) ?%? ?=", key) if scale == 1 else None
    written = own.values.get("valid_range")
    if ends := measured or (_RANGE.fullmatch(written) if isinstance(written, str) else None):
        bounds = np.array([float(end) for end in ends.groups()])
        values["valid_range"] = bounds if dtype.kind == "f" else bounds.astype(np.int64)

    names = _class_names(name, stated, origin) if dtype.kind in "iu" and scale == 1 else {}
    fills = own.numbers("_fillvalue").tolist()
    names = {code: label for code, label in names.items() if code not in fills}
    is_classes = len(names) > 1 and not re.search(r"\d ?- ?\d+ ?%? ?=", key)
    return Restated(Attributes(values), names, is_classes and "flag_masks" not in values)


def restated_packing(
    name: str, stated: Mapping[str, Any], dtype: np.dtype[Any], origin: Origin
) -> dict[str, Any]:
    """Of `restate`, only the scale, offset, range and units."""
    restated = restate(name, stated, dtype, origin).attributes.values
    wanted = ("scale_factor", "add_offset", "valid_range", "units")
    return {key: restated[key] for key in wanted if key in restated}


def restated_units(name: str, units: str, scale: float, origin: Origin) -> str:
    """The unit of a variable once it is multiplied by `scale`. Empty if it has none."""
    is_fraction = origin.family == _LEAF_AREA and "fpar" in name.lower() and scale < 1
    if _RATIO.fullmatch(units) or is_fraction:
        return "1"
    if re.fullmatch(r"(degrees?[ _])?kelvins?", units, re.I):
        return "K"
    return "" if _NO_UNITS.fullmatch(units) else units


def _number(attributes: Attributes, default: float, *names: str) -> float:
    """Many were 32-bit floats before they were written: 0.0010000000475 means 0.001."""
    numbers = attributes.numbers(*names)
    if len(numbers) != 1 or not abs(numbers[0]) < 1e30:
        return default
    number, single = float(numbers[0]), np.float32(numbers[0])
    return float(str(single)) if abs(float(single) - number) <= abs(number) * 1e-12 else number


def _subtracts_offset(attributes: Attributes, offset: float, origin: Origin) -> bool:
    """Whether the offset counts stored numbers. In a copy it may have been put right already."""
    formulas = (text for text in attributes.values.values() if isinstance(text, str))
    if (
        origin.is_viirs
        or origin.family in _ADDING
        or "add_offset" not in attributes
        or "orig_add_offset" in attributes  # as OPeNDAP leaves it
        or any(re.search(r"scale_factor *\+ *add_offset", text) for text in formulas)
        or not offset.is_integer()
    ):
        return False
    if offset <= -_LARGEST_CF_OFFSET:
        return True
    # Putting the usual negative offset right makes it positive, as is that of packed kelvins.
    is_kelvin = attributes.text("units").lower() in ("k", "kelvin")
    is_calibrated = "calibrated_nt" in attributes and not is_kelvin
    return origin.from_hdf4 and (offset < 0 or is_calibrated or offset >= _LARGEST_CF_OFFSET)


def _class_names(name: str, stated: Mapping[str, Any], origin: Origin) -> dict[int, str]:
    attributes = Attributes(stated)
    if origin.family is not None and name in _FIXED_CLASSES:
        return _FIXED_CLASSES[name]
    if origin.family == _LAND_COVER:
        # Each class is an attribute. In one variable they have run together into one text.
        lines = (f"{label} = {code}" for label, code in stated.items())
        pairs = re.findall(r"^ *(.+?) *= *(\d{1,3}) *$", "\n".join(lines), re.M)
        return {
            int(code): label.replace("_", " ")
            for label, code in pairs
            if not _NOT_CLASS_NAMES.fullmatch(label)
        }
    if attributes.text("units") == "rank":
        pairs = re.findall(r"\[(-?\d+)\] *: *([^\n-]+)", attributes.text("legend"))
    else:
        pairs = re.findall(r"(?:^|[,;\n]) *(\d+) *= *([^,;\n=]+)", attributes.text("key"))
    return {int(code): label.strip(" .") for code, label in pairs}
