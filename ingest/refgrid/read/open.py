"""The one way from a location to an open source."""

import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from refgrid.core.errors import InputError, UsageError
from refgrid.model.options import PlacementOptions, ReadOptions
from refgrid.read.files import confine
from refgrid.read.files import libgdal as virtual
from refgrid.read.files.download import fetch, fetch_sidecars, with_archive_at_hand
from refgrid.read.gdal.raster import RasterImage
from refgrid.read.inputs import IMAGE_SUFFIXES, file_name, gdal_path, is_archive, split_variable
from refgrid.read.source import FileSource, Source

_HDF5, _HDF4 = b"\x89HDF\r\n\x1a\n", b"\x0e\x03\x13\x01"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def open_source(
    location: str, bands: Sequence[str] | None = None, options: ReadOptions | None = None
) -> Source:
    """Open a file for the bands, variables or expressions named; None takes all that it offers.

    No bands at all, `[]`, is for a caller that needs only the images' size, time and place.

    An `InputError` from here on speaks of the file as "it": the caller puts the name in front.
    """
    options = options or ReadOptions()
    location, variable = split_variable(location)
    if variable is not None:
        bands = [variable if band == "1" else band for band in bands or ["1"]]
    lon_lat = _lon_lat(options)
    file = open_file(location, options)
    try:
        if lon_lat and not isinstance(file, RasterImage) and not _in_companion(lon_lat, options):
            lon_lat = None  # the netCDF reader has them
        needs_more = options.keep is not None or options.companions or options.sibling or lon_lat
        if not needs_more and all(file.has(band) or band.isalnum() for band in bands or ()):
            file.choose(bands)
            return file
    except BaseException:
        file.close()
        raise
    from refgrid.read.bandmath.derived_source import ComputedSource

    return ComputedSource(location, file, bands, options, lon_lat, open_file)


def open_file(location: str, options: ReadOptions) -> FileSource:
    """Open a file with the reader that its first bytes call for."""
    path = with_archive_at_hand(gdal_path(location))
    if options.confined:
        confine.check_link(path)
    with ExitStack() as cleanup:
        is_url = path.startswith("/vsicurl/")
        if is_url:
            virtual.forget(path)
        if path.lower().endswith(".bz2") or (is_url and not virtual.can_seek(path)):
            original, path = path, _local_copy(path, location, cleanup)
            if is_url and not _is_netcdf(_head(path)):
                fetch_sidecars(original, Path(path))
        head = _head(path)
        file: FileSource
        if _is_netcdf(head):
            from refgrid.read.cf.reader import NetcdfSource

            local = Path(_local_copy(path, location, cleanup) if virtual.is_virtual(path) else path)
            if options.confined and not head.startswith(_CLASSIC):
                confine.check_hdf5(local)
            lon_lat = _lon_lat(options)
            own = None if lon_lat is None or _in_companion(lon_lat, options) else lon_lat
            file = NetcdfSource(location, local, options, own)
        else:
            file = _open_raster(path, head, options)
        file.cleanup = cleanup.pop_all()
        return file


def _open_raster(path: str, head: bytes, options: ReadOptions) -> RasterImage:
    try:
        return RasterImage(path, [], options)
    except InputError as error:
        if head.startswith(_HDF4):
            cause = (
                "it is HDF4, which this GDAL cannot read. Convert it to netCDF or GeoTIFF first."
            )
        elif head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
            cause = "it is a web page, perhaps one that asks for a login. Download it again."
        elif is_archive(path) and head:
            cause = (
                "it is a damaged archive, or one with no image in it. Download it again, or name "
                "a member as ARCHIVE/MEMBER."
            )
        elif Path(path).is_dir():
            cause = (
                f"it is a folder with no file that ends in {' '.join(IMAGE_SUFFIXES)}. Name one."
            )
        elif not head and re.search(r"[*?]", path) and not virtual.is_virtual(path):
            cause = "no file matches this pattern. Check the path."
        else:
            raise
        raise InputError(cause) from error


def _head(path: str) -> bytes:
    """The first bytes; none for what is no file, such as a folder or one of GDAL's own names."""
    if not (virtual.is_virtual(path) or os.path.isfile(path)):  # noqa: PTH113
        return b""
    try:
        return virtual.head(path, _HDF5_OFFSETS[-1] + len(_HDF5))
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}). Check its permissions.") from error


def _is_netcdf(head: bytes) -> bool:
    return head.startswith(_CLASSIC) or any(head.startswith(_HDF5, at) for at in _HDF5_OFFSETS)


def _local_copy(path: str, location: str, cleanup: ExitStack) -> str:
    folder = tempfile.mkdtemp(prefix="refgrid-")
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    copy = Path(folder) / (re.sub(r"(?i)\.(gz|bz2)$", "", file_name(location)).strip(".") or "file")
    fetch(path, copy)
    return str(copy)


def _lon_lat(options: ReadOptions) -> tuple[str, str] | None:
    if not isinstance(options, PlacementOptions) or not (options.lon or options.lat):
        return None
    if not (options.lon and options.lat):
        raise UsageError("--lat and --lon go together. Give both.")
    return options.lon, options.lat


def _in_companion(lon_lat: tuple[str, str], options: ReadOptions) -> bool:
    aliases = {*options.companions, *options.sibling}
    return any(re.split(r"[./]", name)[0] in aliases for name in lon_lat)
