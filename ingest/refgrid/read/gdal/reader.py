"""The reader of last resort: whatever GDAL opens."""

import re
from collections.abc import Iterator
from pathlib import Path

from refgrid.core.errors import InputError
from refgrid.model.options import ReadOptions
from refgrid.read.files import vsi
from refgrid.read.files.archives import UNREAD_ARCHIVE
from refgrid.read.files.listing import Listing
from refgrid.read.files.locations import Location, is_archive
from refgrid.read.readers import Reader, image_suffixes
from refgrid.read.source import FileSource

_SUFFIXES = (
    ".tif", ".tiff", ".gtiff", ".jp2", ".j2k", ".png", ".jpg", ".jpeg", ".img", ".vrt", ".asc",
    ".bil", ".bip", ".bsq", ".hgt", ".ntf", ".nitf",
)  # fmt: skip


def _gather(folder: Listing) -> Iterator[Location]:
    if "hdr.adf" in folder.files:
        yield Location.of(folder.path).read_by("gdal")


def _open(location: Location, path: str, options: ReadOptions) -> FileSource:
    from refgrid.read.gdal.raster import RasterImage

    try:
        return RasterImage(location, path, options)
    except InputError as error:
        if cause := _likely_cause(location.name, path):
            raise InputError(cause) from error
        raise


def _likely_cause(name: str, path: str) -> str | None:
    if UNREAD_ARCHIVE.search(name):
        return "only zip, tar and tar.gz archives are read. Unpack it."
    head = vsi.first_bytes(path)
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        return "it is a web page, perhaps one that asks for a login. Download it again."
    if is_archive(path) and head:
        return (
            "it is a damaged archive, or one with no image in it. Download it again, or name "
            "a member as ARCHIVE/MEMBER."
        )
    if Path(path).is_dir():
        return f"it is a folder with no file that ends in {' '.join(image_suffixes())}. Name one."
    if not head and re.search(r"[*?]", path) and not vsi.is_virtual(path):
        return "no file matches this pattern. Check the path."
    return None


READER = Reader(
    name="gdal", open=_open, claims=lambda location, head: True, gather=_gather, suffixes=_SUFFIXES
)
