"""What a band's tags say of its values and its time. GDAL carries these along and heeds none."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import rasterio

from refgrid.core.arrays import Window
from refgrid.read.acquisition_time import time_in_metadata
from refgrid.read.cf.dataset import Attributes
from refgrid.read.dated_names import date_in_name
from refgrid.read.decoding import ANY_VALUE, FILL_NAMES, valid_range
from refgrid.read.files.locations import Location
from refgrid.read.products.modis_granule import Origin, origin_of
from refgrid.read.products.modis_rules import restate
from refgrid.read.readers import identify
from refgrid.read.sampling import spread_windows

_LIST = re.compile(r"^[{\[(]([-+\d.,e\s]+)[}\])]$")
_HOTTEST_CELSIUS = 120  # and colder than anything in kelvin


@dataclass(frozen=True, kw_only=True)
class Stated:
    """A band's scale, units and so on: GDAL's own, or else those in its tags."""

    scale: float
    offset: float
    scale_is_tagged: bool = False  # else it is GDAL's
    units: str | None = None
    nodata: float | None = None
    valid: tuple[float, float] = ANY_VALUE  # of stored numbers
    unsigned: bool = False
    class_names: Mapping[int, str] = field(default_factory=dict)


def stated_values(dataset: Any, index: int, file_name: str) -> Stated:
    at = index - 1
    dtype = np.dtype(dataset.dtypes[at].replace("_int16", "64"))
    tags = _band_tags(dataset, index)
    origin = origin_of(dataset.tags() | tags, file_name) or _origin_of_sources(dataset)
    unsigned = dtype.kind == "i" and Attributes(tags).text("_unsigned").lower() == "true"
    # Programs that compute new values keep the old tags. Floats, or another type, give that away.
    is_packed = dtype.kind in "iu"
    if is_packed and not (unsigned or _fits(Attributes(tags), dtype)):
        tags = {}
    # The file of another product's band, taken by itself, is read as it is stored.
    is_band_file = not origin and identify(Location.of(file_name))
    scale, offset = dataset.scales[at], dataset.offsets[at]
    is_tagged = is_packed and (scale, offset) == (1, 0) and not is_band_file
    if not is_tagged:
        tags |= {"scale_factor": scale, "add_offset": offset}
    if dataset.units[at]:
        tags["units"] = dataset.units[at]
    attributes, classes = Attributes(tags), {}
    if origin:
        restated = restate(dataset.descriptions[at] or "", tags, dtype, origin)
        attributes = restated.attributes
        classes = dict(restated.class_names) if restated.is_classes else {}
    scale = _first(attributes, "scale_factor") or 1.0
    offset = _first(attributes, "add_offset") or 0.0

    is_bit_field = "flag_masks" in attributes
    ends = _range_ends(attributes) if is_packed and not (unsigned or is_bit_field) else ANY_VALUE
    if not origin:  # text does not show whether they are stored or physical
        ends = valid_range(*ends, dtype, scale, offset)
    nodata, fill = dataset.nodatavals[at], _first(attributes, *FILL_NAMES)
    if nodata is None and (fill or (is_packed and not is_bit_field)):
        nodata = fill
    if unsigned and nodata is not None and nodata < 0:
        nodata += 256**dtype.itemsize
    return Stated(
        scale=scale,
        offset=offset,
        scale_is_tagged=is_tagged,
        units=attributes.text("units") or _grib_units(dataset, index, attributes),
        nodata=nodata,
        valid=ends if ends[0] <= ends[1] else ANY_VALUE,
        unsigned=unsigned,
        class_names=classes or (_flag_names(attributes) if is_packed and scale == 1 else {}),
    )


def band_time(dataset: Any, index: int) -> datetime | None:
    """When one band was observed or is valid, if it says so itself."""
    tags = dataset.tags(index)
    if valid := re.match(r"\s*(-?\d{1,11})\b", tags.get("GRIB_VALID_TIME", "")):
        with suppress(OverflowError):
            return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(valid[1]))
    return (
        _time_on_axis(dataset, tags)
        or time_in_metadata(tags)
        or _time_described(dataset.descriptions[index - 1] or "")
    )


def is_lossy(dataset: Any) -> bool:
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    if reversibility := structure.get("COMPRESSION_REVERSIBILITY"):
        return bool(reversibility.startswith("LOSSY"))
    return dataset.driver == "JPEG" or "JPEG" in structure.get("COMPRESSION", "").split()


def _origin_of_sources(dataset: Any) -> Origin | None:
    """gdalbuildvrt keeps its sources' scale, but not the tags that say how it is meant."""
    sources = dataset.files[1:] if dataset.driver == "VRT" and max(dataset.scales) > 1 else ()
    return next(filter(None, (origin_of({}, Location.of(file).name) for file in sources)), None)


def _band_tags(dataset: Any, index: int) -> dict[str, Any]:
    """A lone band's tags are often the file's. Lists lose their brackets."""
    tags = (dataset.tags() if dataset.count == 1 else {}) | dataset.tags(index)
    if divisor := _first(Attributes(dataset.tags(ns="ENVI")), "reflectance_scale_factor"):
        tags["scale_factor"] = str(1 / divisor)
    return {name: _LIST.sub(r"\1", text) for name, text in tags.items()}


def _first(attributes: Attributes, *names: str) -> float | None:
    numbers = attributes.numbers(*names)
    return float(numbers[0]) if len(numbers) and np.isfinite(numbers[0]) else None


def _range_ends(attributes: Attributes) -> tuple[float, float]:
    both = attributes.numbers("valid_range").tolist()
    low, high = _first(attributes, "valid_min"), _first(attributes, "valid_max")
    if len(both) == 2:
        low, high = both
    return ANY_VALUE[0] if low is None else low, ANY_VALUE[1] if high is None else high


def _fits(attributes: Attributes, dtype: np.dtype[Any]) -> bool:
    """Whether the type can hold the fill and the valid range that the tags give."""
    numbers = [*attributes.numbers("_fillvalue"), *attributes.numbers("valid_range")]
    return all(np.iinfo(dtype).min <= number <= np.iinfo(dtype).max for number in numbers)


def _flag_names(attributes: Attributes) -> dict[int, str]:
    """CF's flags are classes where the band has no unit, and no range that leaves them out."""
    flags, names = attributes.numbers("flag_values"), attributes.text("flag_meanings").split()
    low, high = _range_ends(attributes)
    is_plain = attributes.text("units") in ("", "1") and "flag_masks" not in attributes
    if not is_plain or len(flags) != len(names) or not all(low <= x <= high for x in flags):
        return {}
    return dict(zip(map(int, flags), names, strict=True))


def _grib_units(dataset: Any, index: int, tags: Attributes) -> str | None:
    units = tags.text("grib_unit").strip("[]")
    if units != "C":
        return None if units in ("", "-") else units
    # GDAL renames every kelvin, but converts only the variables that its tables mark for it.
    whole = Window(0, 0, dataset.width, dataset.height)
    for window in (*spread_windows(whole.width, whole.height, side=16), whole):
        with suppress(rasterio.errors.RasterioError):
            values = dataset.read(index, window=rasterio.windows.Window(*window), masked=True)
            known = values.compressed()[np.isfinite(values.compressed())]
            if known.size:
                return "K" if np.median(known) > _HOTTEST_CELSIUS else "degC"
    return None


def _time_on_axis(dataset: Any, tags: Mapping[str, str]) -> datetime | None:
    """A copy of a netCDF variable has each band's place on the time axis, and the axis's units."""
    for name in (name for name in tags if name.startswith("NETCDF_DIM_")):
        from refgrid.read.cf import dates
        from refgrid.read.hdfeos.coordinates import computed

        axis, place = name.removeprefix("NETCDF_DIM_"), Attributes({"at": tags[name]}).numbers("at")
        stated = {
            key.removeprefix(f"{axis}#"): text
            for key, text in dataset.tags().items()
            if key.startswith(f"{axis}#")
        }
        time = computed(axis, (), stated, place.copy)
        if len(place) and dates.is_time(time) and time.standard_name != "forecast_reference_time":
            date = dates.as_dates(time, place)[0]
            return None if date is None else dates.in_utc(date)
    return None


def _time_described(description: str) -> datetime | None:
    """A stack's bands are often named by their dates: 2020-06-01, X2020.06.01, NDVI_2020_06."""
    found = date_in_name(re.sub(r"^X(?=\d)", "", description))
    is_wavelength = found and found.precision == "month" and re.search(r"\d{4}\.\d", description)
    return found.time if found and not is_wavelength else None
