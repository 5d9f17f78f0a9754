"""Finds an image's control points: in the file named, inside the image, or beside it."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyproj import CRS

from refgrid.core.crs import parse_crs
from refgrid.core.errors import InputError
from refgrid.model.options import PlacementOptions
from refgrid.place.gcps import ControlPoints
from refgrid.read.files.confine import check_link
from refgrid.read.gcps.context import Reading, declared_crs
from refgrid.read.gcps.csv_qgis_arcgis import read_links, read_table
from refgrid.read.gcps.geojson_gdal import embedded_points, read_gdal_xml, read_geojson
from refgrid.read.gcps.vendors import read_envi, read_mapinfo, read_odm, read_ozi
from refgrid.read.inputs import file_name
from refgrid.read.source import Image
from refgrid.read.text.encoding import read_text

log = logging.getLogger(__name__)

MOST_POINTS = 100_000
_MOST_LINES = 4 * MOST_POINTS  # GeoJSON aside, which spreads a point over many
# Files with the first kind of ending hold points or are at fault. The others may be anything.
_OWN_ENDINGS = (".points", ".pts", ".gcp", ".gcps", ".gcps.csv", "_gcps.csv", ".gcps.geojson")
_SHARED_ENDINGS = (".map", ".tab", ".csv", ".tsv", ".geojson", ".txt")
_ODM_LIST = "gcp_list.txt"


def find_points(
    image: Image | None, options: PlacementOptions, default_crs: CRS | None = None
) -> ControlPoints | None:
    """The points of --gcps, else the image's own, else a sidecar's; None if there are none.

    `default_crs` serves where neither the file nor --crs names one.
    """
    local = options.crs == "local"
    crs = None if local or options.crs is None else parse_crs(options.crs)
    reading = Reading(image, crs, options.link_unit, local)
    confined = getattr(options, "confined", False)  # only an ingest's options have it
    if options.gcps is not None:
        points = _read_file(Path(options.gcps), reading)
    elif image is not None and image.georeferencing.gcps:
        points = replace(embedded_points(image.georeferencing), source=file_name(image.location))
        _require_sound(points)
    elif image is not None and (found := _read_sidecar(Path(image.location), reading, confined)):
        points = found
    else:
        return None
    crs = None if local else crs or points.crs or default_crs
    if not local and (crs is None or not (crs.is_projected or crs.is_geographic)):
        raise InputError(
            f"{points.source}: the control points have no CRS that can be read. Give theirs with "
            "--crs, such as --crs EPSG:3857; for fit and locate, --crs local does without one."
        )
    return replace(points, crs=crs)


def _read_sidecar(image: Path, reading: Reading, confined: bool) -> ControlPoints | None:
    if not image.is_file():
        return None
    try:
        beside = {path.name.lower(): path for path in sorted(image.parent.iterdir())}
    except OSError:
        return None
    endings = (*_OWN_ENDINGS, *_SHARED_ENDINGS)
    names = [base + ending for ending in endings for base in (image.name, image.stem)]
    for name in (*names, _ODM_LIST):
        path = (
            image.with_name(name) if image.with_name(name).is_file() else beside.get(name.lower())
        )
        if path is None or path == image:
            continue
        if confined:
            check_link(str(path))
            check_link(str(path.with_suffix(".prj")))
        try:
            points = _read_file(path, reading)
        except InputError as error:
            if name.endswith(_OWN_ENDINGS):
                raise
            log.warning("not used as control points: %s", error)
        else:
            log.info("%s: using the control points in %s.", image.name, path.name)
            return points
    return None


def _read_file(path: Path, reading: Reading) -> ControlPoints:
    try:
        points = _read_raster(path) or _parse(read_text(path), path, reading)
        _require_sound(points)
        if points.crs is None and reading.crs is None and path.with_suffix(".prj").is_file():
            crs = declared_crs(read_text(path.with_suffix(".prj")).strip(), reading)
            points = replace(points, crs=crs)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return replace(points, source=path.name)


def _read_raster(path: Path) -> ControlPoints | None:
    """The points of another copy of the image."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return None
    from refgrid.read.open import open_source

    with open_source(str(path)) as source:
        points = embedded_points(source.images[0].georeferencing)
    _require_sound(points)
    return points


def _parse(text: str, path: Path, reading: Reading) -> ControlPoints:
    """The format is told by the content, since names are changed freely."""
    if not text.strip():
        raise InputError("it is empty. Check that it is the right file.")
    points = read_geojson(text, reading)
    if points is None and text.count("\n") > _MOST_LINES:
        raise InputError(_too_many(f"{text.count(chr(10)):,} lines"))
    for reader in (read_gdal_xml, read_ozi, read_mapinfo, read_envi, read_odm):
        points = reader(text, reading) if points is None else points
    if points is None:
        points = read_table(text, reading, qgis=path.suffix.lower() == ".points")
    # ENVI puts the map first, so without its header a .pts file is no link table.
    if points is None and path.suffix.lower() != ".pts":
        points = read_links(text, reading)
    if points is None:
        raise InputError(
            "it is in no known format of control points. A plain table needs a header with "
            "column,row,x,y or column,row,lon,lat."
        )
    return points


def _require_sound(points: ControlPoints) -> None:
    if not len(points):
        raise InputError("it holds no control points that are switched on. Add some.")
    if len(points) > MOST_POINTS:
        raise InputError(_too_many(f"{len(points):,} control points"))
    sound = (np.abs((points.column, points.row, points.x, points.y)) < 1e12).all(axis=0)
    if not sound.all():
        raise InputError(
            f"control point {points.ids[sound.argmin()]} has a position that is missing or "
            "impossibly large. Mend or remove it."
        )


def _too_many(count: str) -> str:
    return f"it has {count}, and the limit is {MOST_POINTS:,} points. Thin them out."
