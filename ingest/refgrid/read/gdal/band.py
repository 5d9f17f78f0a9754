"""How one band of a raster is decoded, and what the catalog says of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags

from refgrid.model.options import ReadOptions
from refgrid.model.scene import Band
from refgrid.read.decoding import ANY_VALUE
from refgrid.read.gdal.attribute_table import class_names
from refgrid.read.gdal.tags import band_time, is_lossy, stated_values
from refgrid.read.sampling import spread_windows
from refgrid.read.source import TaggedScaling

Palette = dict[int, tuple[int, int, int, int]]


@dataclass(frozen=True, kw_only=True)
class Decoding:
    """How one band's stored numbers become physical values."""

    index: int
    dtype: str
    unsigned: bool  # though its type is signed
    nodata: float | None
    valid: tuple[float, float]
    scale: float
    offset: float
    masked: bool  # by a mask band
    alpha: int | None  # the band that masks it
    is_alpha: bool
    transparent: tuple[int, ...]  # entries of a palette
    units: str | None
    class_names: Mapping[int, str]
    tagged_scaling: TaggedScaling | None


def data_bands(dataset: Any) -> list[int]:
    meanings = zip(dataset.indexes, dataset.colorinterp, strict=True)
    return [index for index, meaning in meanings if meaning != ColorInterp.alpha] or [1]


def decoding_of(dataset: Any, index: int, file_name: str, options: ReadOptions) -> Decoding:
    stated = stated_values(dataset, index, file_name)
    scale, offset, units = stated.scale, stated.offset, stated.units
    own_scale, own_offset = dataset.scales[index - 1], dataset.offsets[index - 1]
    is_whole = "int" in dataset.dtypes[index - 1] and own_scale % 1 == own_offset % 1 == 0
    tagged = None
    if is_whole and own_scale and (scale, offset) != (own_scale, own_offset):
        tagged = TaggedScaling(scale / own_scale, offset - own_offset * scale / own_scale)
    if options.scale is not None or options.offset is not None:
        tagged = None
        # Whoever gives one of the two has not counted on the other from a tag.
        scale, offset = (1.0, 0.0) if stated.scale_is_tagged else (scale, offset)
        scale = scale if options.scale is None else options.scale
        offset = offset if options.offset is None else options.offset
        if (scale, offset) != (stated.scale, stated.offset):
            units = dataset.units[index - 1] or None
    flags = dataset.mask_flag_enums[index - 1]
    nodata = stated.nodata if options.nodata is None else options.nodata
    # rasterio drops a 64-bit integer nodata that a double cannot hold; GDAL's mask still has it.
    by_value = flags == [MaskFlags.nodata] and nodata is not None
    # GDAL ignores an alpha band beside a nodata value, or among more than four bands.
    alphas = set(dataset.indexes) - set(data_bands(dataset))
    return Decoding(
        index=index,
        dtype=dataset.dtypes[index - 1],
        unsigned=stated.unsigned,
        nodata=nodata,
        valid=ANY_VALUE if options.mask == "none" else stated.valid,
        scale=scale,
        offset=offset,
        masked=not (MaskFlags.all_valid in flags or MaskFlags.alpha in flags or by_value),
        alpha=max(alphas) if alphas and index not in alphas else None,
        is_alpha=index in alphas,
        transparent=_transparent(dataset, index),
        units=units,
        class_names=stated.class_names,
        tagged_scaling=tagged,
    )


def describe(dataset: Any, decoding: Decoding, name: str) -> Band:
    index, nodata = decoding.index, decoding.nodata
    unscaled = (decoding.scale, decoding.offset) == (1, 0)
    names = class_names(dataset, index) or decoding.class_names if unscaled else {}
    colours = _palette(dataset, index, names)
    has_mask = decoding.masked or decoding.alpha is not None
    reading: dict[str, Any] = {
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "scale": decoding.scale,
        "offset": decoding.offset,
    }
    if decoding.valid != ANY_VALUE:
        reading["mask"] = "valid_range"
    if nodata is not None and not has_mask and is_lossy(dataset):
        reading["lossy_bands"] = dataset.count
    return Band(
        key=str(index),
        name=name,
        units=decoding.units,
        categorical=bool(colours or names),
        class_names=names,
        colours=colours,
        reading=reading,
        time=band_time(dataset, index),
        zero_may_be_fill=nodata is None and not has_mask and decoding.valid == ANY_VALUE,
    )


def _transparent(dataset: Any, index: int) -> tuple[int, ...]:
    """GDAL takes a PNG's transparent colour for nodata only where there is just one."""
    if dataset.driver != "PNG" or dataset.colorinterp[index - 1] != ColorInterp.palette:
        return ()
    return tuple(entry for entry, colour in dataset.colormap(index).items() if colour[3] == 0)


def _palette(dataset: Any, index: int, names: Mapping[int, str]) -> Palette:
    """The colour table, less the runs of black that pad it to the size of its type."""
    if dataset.colorinterp[index - 1] != ColorInterp.palette:
        return {}
    try:
        colours: Palette = dataset.colormap(index)
    except ValueError:
        return {}
    black = {entry for entry, colour in colours.items() if colour[:3] == (0, 0, 0)}
    padding = {entry for entry in black if {entry - 1, entry + 1} & black} - names.keys()
    if padding:
        # A class may be black too, and then only the pixels tell.
        for window in spread_windows(dataset.width, dataset.height):
            try:
                seen = dataset.read(index, window=rasterio.windows.Window(*window))
            except rasterio.errors.RasterioError:
                break  # reading its pixels will tell of it
            padding -= set(np.unique(seen).tolist()) - {dataset.nodatavals[index - 1]}
    return {entry: colour for entry, colour in colours.items() if entry not in padding}
