"""Tells which mission an item is of, so that it gets that product's identity, bands and mask."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from refgrid.core.arrays import Floats
from refgrid.core.logs import get_logger
from refgrid.model.scene import Product
from refgrid.read.files.locations import Location
from refgrid.read.products import hls, landsat, modis_granule, sentinel1, sentinel2
from refgrid.read.products.description import Description, ProductBand, spelling
from refgrid.read.products.modis_names import COMMON_NAMES, answers_to
from refgrid.read.products.modis_rules import restated_units
from refgrid.read.stac.assets import declared_bands, file_of
from refgrid.read.stac.items import Item

log = get_logger(__name__)

_OFFSET_APPLIED = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
_FIRST_DAY_OF_OFFSETS = "2022-01-25"
# Dark water can be a little below 0. Land less an offset of 0.1 too many is far below.
_NEGATIVE, _SUSPECT_SHARE = -0.03, 0.1


def product_of(item: Item) -> Product:
    """As its mission's own files are known, where it names them; else by collection and id."""
    stated = re.sub(r"\d+", lambda digits: digits[0].zfill(12), item.text("version"))
    version = stated or item.text("updated")
    if own := _mission_product(item):
        return replace(own, name=item.id, version=f"{own.version}|{version}".rstrip("|"))
    key, overpass = f"{item.collection}/{item.id}", item.text("s2:datatake_id", "s1:datatake_id")
    day = item.time and item.time.date()
    return Product(
        name=item.id, key=key, version=version, overpass=f"{overpass}_{day}" if overpass else None
    )


def describe(item: Item, confined: bool) -> Description:
    """What the item declares goes before what is usual for its mission."""
    bands, product = declared_bands(item), product_of(item)
    mask = None
    if level := _sentinel2_level(item):
        bands = _sentinel2_bands(item, level, bands)
        mask = sentinel2.MASK if level == "L2A" else None
    elif landsat_id := _landsat_id(item):
        bands, mask = _landsat_bands(item, landsat_id, bands, confined), landsat.MASK
    elif granule := hls.product_of(item.id):
        bands, mask = _joined(hls.band_table(granule.name[4:7]), bands), hls.MASK
    elif sentinel1.product_of(item.id) and "rtc" not in item.id.lower():
        bands = [_sentinel1_band(item, band, confined) for band in bands]
    elif origin := modis_granule.origin_of({}, item.id):
        bands = [_modis_band(band, origin) for band in bands]
    files = [band.file for band in bands if band.file]
    identity = "\n".join((item.collection, item.id, product.version))
    return Description(
        product=product,
        format=f"STAC item{f' of {item.collection}' if item.collection else ''}",
        time=item.time,
        bands=bands,
        mask=mask,
        digest=hashlib.sha256(identity.encode(errors="replace")).hexdigest(),
        only_image=files[0] if len(files) == 1 and not item.origin.is_remote else None,
    )


def _mission_product(item: Item) -> Product | None:
    if level := _sentinel2_level(item):
        strip = item.text("s2:datastrip_id", "eopf:datastrip_id")
        found = sentinel2.product_of(item.text("s2:product_uri") or item.id, strip)
        _, _, tile, day = (found.key if found else f"S2_{level}_T_?").split("_")
        # An item that was derived from a product may carry its properties, and is not that product.
        is_dated_alike = item.time is not None and abs(int(f"{item.time:%Y%m%d}") - _int(day)) < 2
        return found if tile[1:] in item.id and day[:8] in item.id and is_dated_alike else None
    if (name := _landsat_id(item)) and item.id.upper().startswith(name[:25]):
        return landsat.product_of(name, item.time)
    if (granule := modis_granule.product_named(item.id)) and granule.name == item.id:
        return granule
    is_grd = "rtc" not in item.id.lower()
    return hls.product_of(item.id) or (sentinel1.product_of(item.id) if is_grd else None)


def _int(datatake: str) -> int:
    return int(datatake[:8]) if datatake[:8].isdecimal() else 0


def _sentinel2_level(item: Item) -> str | None:
    words = " ".join((item.text("s2:product_type", "product:type"), item.collection, item.id))
    is_msi = re.search(r"(?i)\bS2(MSI|[A-D]_)|sentinel-?(s?2)", words) and not hls.product_of(
        item.id
    )
    level = re.search(r"(?i)(?:MSI|\bL|[-_]L|MSIL)(1C|2A)", words)
    return f"L{level[1].upper()}" if is_msi and level else None


def _landsat_id(item: Item) -> str | None:
    """Some catalogs leave the day of processing out of the id, but not out of the files' names."""
    names = [item.id, *(Location.of(str(a.get("href"))).name for a in item.assets.values())]
    names.append(re.sub(r"(_\d{8})(_02_)", r"\1\1\2", item.id))
    found = next(filter(None, map(landsat.product_of, names)), None)
    return found.name if found and not hls.product_of(item.id) else None


def _joined(table: Sequence[ProductBand], declared: Sequence[ProductBand]) -> list[ProductBand]:
    """The mission's bands with the item's files and factors, and then the item's other bands."""
    joined, others = [], list(declared)
    for usual in table:
        copies = [band for band in others if _is_copy(band, usual)]
        if not copies:
            joined.append(usual)
            continue
        band = min(copies, key=lambda copy: (_is_jpeg2000(copy), copy.resolution or 0))
        others = [other for other in others if other is not band]
        scaled = not usual.quality
        joined.append(
            replace(
                usual,
                aliases=(*usual.aliases, band.name),
                file=band.file,
                unreachable=band.unreachable,
                resolution=band.resolution or usual.resolution,
                fill=tuple(dict.fromkeys((*usual.fill, *band.fill))),
                scale=band.scale if scaled and band.scale is not None else usual.scale,
                offset=band.offset if scaled and band.offset is not None else usual.offset,
            )
        )
    return joined + [replace(band, common_names=()) for band in others]


def _is_copy(band: ProductBand, usual: ProductBand) -> bool:
    """By the asset's key or its file's name; failing any number in those, by its common name."""
    stem = Location.of(band.file or "").name.rpartition(".")[0]
    words = [spelling(re.sub(r"(?i)_\d\dm$", "", word)) for word in (band.name, stem)]
    own = re.compile(rf"(^|[._]){re.escape(spelling(usual.name))}$")
    if band.band_in_file != "1" or any(map(own.search, words)):
        return band.band_in_file == "1"
    is_numbered = any(re.search(r"(^|[._])b\d\w?$", word) for word in words)
    return not is_numbered and band.name.lower() in usual.common_names


def _is_jpeg2000(band: ProductBand) -> bool:
    return Location.of(band.file or "").name.lower().endswith(".jp2")


def _sentinel2_bands(item: Item, level: str, declared: Sequence[ProductBand]) -> list[ProductBand]:
    named = re.search(r"_N(\d\d)\.?(\d\d)", f"{item.text('s2:product_uri')} {item.id}")
    stated = re.search(
        r"(\d\d?)\.(\d\d)", item.text("s2:processing_baseline", "processing:version")
    )
    if found := stated or named:
        baseline, doubt = float(f"{found[1]}.{found[2]}"), None
    else:
        baseline = 4.0 if str(item.time) >= _FIRST_DAY_OF_OFFSETS else 0.0
        doubt = "states no processing baseline, so its date tells its offset. Check the values."
    # Earth Search has taken the offset off its GeoTIFFs, and still declares it.
    is_applied = any(item.properties.get(name) is True for name in _OFFSET_APPLIED)
    is_declared = any(band.offset is not None for band in declared)
    check, bands = _NegativeCheck(item.id), []
    for band in _joined(sentinel2.band_table(level, baseline), declared):
        if band.description == "reflectance" and is_applied and not _is_jpeg2000(band):
            band = replace(band, offset=0.0)
        elif band.description == "reflectance":
            warning = None if is_declared else doubt
            band = replace(band, warning=warning, calibration=check if band.offset else None)
        bands.append(band)
    return bands


def _landsat_bands(
    item: Item, name: str, declared: Sequence[ProductBand], confined: bool
) -> list[ProductBand]:
    bands = _joined(landsat.band_table(name), declared)
    if "_L2" in name:
        return bands
    # At level 1 the factors are the scene's own, and what catalogs declare gives radiance.
    forms = [a for key, a in item.assets.items() if key.lower().startswith("mtl")]
    mtl = landsat.read_mtl(file_of(item, forms[0]), confined) if forms else {}
    return [landsat.calibrated(band, mtl) for band in bands]


def _sentinel1_band(item: Item, band: ProductBand, confined: bool) -> ProductBand:
    if not band.is_radar or band.file is None:
        return band
    assets = (item.assets.get(f"schema-{kind}-{band.name}") for kind in ("calibration", "product"))
    table, annotation = (file_of(item, asset) if asset else None for asset in assets)
    return sentinel1.backscatter(band.name.lower(), band.file, table, annotation, confined)


def _modis_band(band: ProductBand, origin: modis_granule.Origin) -> ProductBand:
    """Catalogs declare its factor rightly, but copy its unit, such as "NDVI", from the granule."""
    common = tuple(name for name in COMMON_NAMES if answers_to(band.name, name))
    units = restated_units(band.name, band.units or "", band.scale or 1, origin)
    return replace(band, common_names=common or band.common_names, units=units or None)


class _NegativeCheck:
    """Passes reflectances on, and warns once where many are too negative to be true."""

    def __init__(self, name: str) -> None:
        self._name, self._warned = name, False

    def __call__(self, values: Floats, *_: object) -> Floats:
        step = 1 + min(values.shape) // 64
        sample = values[::step, ::step]
        valid = sample[sample > -0.09995]  # a stored 0 is fill
        if not self._warned and np.count_nonzero(valid < _NEGATIVE) > _SUSPECT_SHARE * len(valid):
            self._warned = True
            log.warning(
                "%s: much of its ground comes out negative, so the offset that it declares was "
                "probably applied already. If so, ingest it again with --offset 0 --replace.",
                self._name,
            )
        return values
