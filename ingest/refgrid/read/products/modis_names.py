"""The common names of the variables of MODIS and VIIRS, and the layers that a granule gets."""

import re

# Less the band's number, which MODIS writes as b01, Band1 or Band_1.
_REFLECTANCE = (
    r"(sur_refl_?b?0?|surfreflect_|nadir_reflectance_(band)?|\w+_surface_reflectance_band_)"
)


def _band(*numbers: str, in_indices: str = "") -> str:
    own = rf"{_REFLECTANCE}({'|'.join(numbers)})(_1)?"
    return rf"{own}|\w+_({in_indices})_reflectance" if in_indices else own


# Patterns of `plain` names. A variable's layer takes the first that it matches.
COMMON_NAMES = {
    "red": _band("1", "i1", "m5", in_indices="red"),
    "green": _band("4", "m4", in_indices="green"),
    "blue": _band("3", "m3", in_indices="blue"),
    "nir": _band("2", "i2", "m7", in_indices="nir"),
    "nir08": _band("2", "i2", "m7", in_indices="nir"),
    "swir16": _band("6", "i3", "m10", in_indices="swir2"),
    "swir22": _band("7", "m11", in_indices="mir|swir3"),
    "ndvi": r"\w+_(days|monthly)_ndvi",
    "evi": r"\w+_(days|monthly)_evi",
    "lst_day": r"lst_day(_\dkm|_cmg)?",
    "lst_night": r"lst_night(_\dkm|_cmg)?",
    **dict.fromkeys(("lst", "lwir", "lwir11"), r"lst(_day)?(_\dkm|_cmg)?"),
    "lai": r"lai(_500m|_1km)?",
    "fpar": r"fpar(_500m|_1km)?",
    "landcover": r"lc_type1|(majority_)?land_cover_type_1",
    "snow": r"(cgf_)?ndsi_snow_cover|\w+_cmg_snow_cover|snow_cover_monthly_cmg|maximum_snow_extent",
    "aod": r"optical_depth_055|optical_depth_land_and_ocean",
    "lights": r"gap_filled_dnb_brdf_corrected_ntl|dnb_at_sensor_radiance(_500m)?"
    r"|nearnadir_composite_snow_free",
    "gpp": r"gpp_(500m|1km)",
    "et": r"et_(500m|1km)",
}
# A granule with no --layer gets what it has of the first row whose first name it has.
USUAL_LAYERS = (
    ("green", "red", "blue", "nir", "ndvi"),
    ("ndvi", "evi"),
    ("lst_day", "lst_night"),
    ("lai", "fpar"),
    *((name,) for name in ("lst", "landcover", "snow", "aod", "lights", "gpp", "et")),
    ("Water_Vapor_Infrared",),
    ("Cloud_Top_Temperature",),
    ("FireMask",),
    ("Burn Date",),
)


def plain(name: str) -> str:
    """One form for "1 km 16 days NDVI" and the _1_km_16_days_NDVI of its copies."""
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")


def answers_to(variable: str, common: str) -> bool:
    return common in COMMON_NAMES and bool(re.fullmatch(COMMON_NAMES[common], plain(variable)))


def common_name(variable: str) -> str | None:
    return next((common for common in COMMON_NAMES if answers_to(variable, common)), None)
