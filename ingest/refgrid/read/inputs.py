"""Turns what a user names into the locations of single files."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

from refgrid.core.errors import InputError
from refgrid.model.options import ReadOptions
from refgrid.read.files import libgdal as virtual
from refgrid.read.files.download import with_archive_at_hand

# What counts as an image in a folder or an archive. A file that is named outright can be anything.
IMAGE_SUFFIXES = (
    ".tif", ".tiff", ".gtiff", ".jp2", ".j2k", ".png", ".jpg", ".jpeg", ".img", ".vrt", ".asc",
    ".bil", ".bip", ".bsq", ".hgt", ".ntf", ".nitf", ".grib", ".grib2", ".grb", ".grb2", ".nc",
    ".nc4", ".cdf", ".h5", ".hdf5", ".he5", ".hdf",
)  # fmt: skip
_SIDECAR_SUFFIXES = (
    ".xml", ".ovr", ".msk", ".aux", ".prj", ".wld", ".tfw", ".jgw", ".pgw", ".j2w", ".tifw",
    ".pngw", ".jpgw", ".hdr", ".points", ".rpb", ".txt", ".json", ".md5", ".dbf", ".cpg",
)  # fmt: skip
_ARCHIVE = re.compile(r"\.(zip|tar|tgz|tar\.gz)(?:$|!/?|/)", re.I)
_VARIABLE = re.compile(r'(?:NETCDF|HDF5):"?(.+?)"?:(?://)?([^:"]+)', re.I)
_REMOTE = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
_PATTERN = re.compile(r"[*?\[]")


def expand_inputs(inputs: Iterable[str | Path], options: ReadOptions | None = None) -> list[str]:
    """One location for each file, in order, from files, folders, globs, archives and URLs.

    What holds no image stays as it is, so that opening it fails and the other inputs go in.
    With `options`, files that are only there as another input's companion are left out.
    """
    named = [str(item) for item in inputs]
    found = list(dict.fromkeys(file for item in named for file in list(_expand(item)) or [item]))
    if options is None or not (options.companions or options.sibling):
        return found
    from refgrid.read.bandmath.companions import companion_locations, same_file

    helping = {
        same_file(companion)
        for location in found
        for companion in companion_locations(location, options).values()
        if companion and same_file(companion) != same_file(location)
    }
    return [location for location in found if same_file(location) not in helping] or found


def file_name(location: str) -> str:
    """The last part of a location, by which people know the file."""
    location = split_variable(location)[0]
    if "://" in location:
        location = unquote(re.sub(r"\?.*", "", location))
    if archive := _ARCHIVE.search(location):
        location = location[archive.end() :] or location
    return Path(location).name


def split_variable(location: str) -> tuple[str, str | None]:
    """GDAL's name for one variable, NETCDF:file.nc:sst, as the file and the variable."""
    match = _VARIABLE.fullmatch(location)
    return (match[1], match[2]) if match and not os.path.lexists(location) else (location, None)


def gdal_path(location: str) -> str:
    """The path by which GDAL reads a location: a local one as it is, else one under /vsi."""
    if virtual.is_virtual(location) or os.path.lexists(location):
        if location.lower().endswith(".gz") and not (
            _ARCHIVE.search(location) or "/vsigzip" in location
        ):
            return f"/vsigzip/{location}"
        return location
    scheme, separator, rest = location.partition("://")
    if not (separator and re.fullmatch(r"[a-z0-9+]+", scheme, re.I)):
        return _within_archive(location) if _holds_archive(location) else location
    # rasterio's zip://a.zip!b.tif and zip+https://...
    scheme = re.sub(r"^(zip|tar|gzip)\+?", "", scheme.lower())
    if scheme in ("", "file"):
        return gdal_path(unquote(rest) if scheme else rest)
    if scheme in _REMOTE:
        return _within_archive(_REMOTE[scheme] + rest)
    if scheme in ("http", "https", "ftp"):
        remote = f"/vsicurl/{scheme}://{rest}"
        return remote if urlsplit(location).query else _within_archive(remote)
    return location


def is_archive(location: str) -> bool:
    """Whether a location is a whole zip or tar file."""
    return location.lower().endswith((".zip", ".tar", ".tgz", ".tar.gz"))


def _holds_archive(location: str) -> bool:
    return any(Path(location[: match.end(1)]).is_file() for match in _ARCHIVE.finditer(location))


def _within_archive(path: str) -> str:
    """A path that runs on through archives, with the file system of each put in front."""
    inner, start = "", 0
    for match in _ARCHIVE.finditer(path):
        outer = inner + path[start : match.end(1)]
        if match.end() == len(path) and not path.endswith("/"):
            break
        if not Path(outer).is_dir():
            system = "/vsizip/" if match[1].lower() == "zip" else "/vsitar/"
            inner, start = f"{system}{{{outer}}}/" if inner else f"{system}{outer}/", match.end()
    return inner + path[start:]


def _expand(item: str) -> Iterator[str]:
    path = Path(item)
    if os.path.isdir(item) and item:  # noqa: PTH112
        yield from _folder(path)
    elif is_archive(item) and (not _PATTERN.search(item) or path.exists()):
        yield from _members(item, "")
    elif os.path.lexists(item):
        yield item
    elif (archive := _ARCHIVE.search(item)) and archive.end() < len(item):
        outer, member = item[: archive.end(1)], item[archive.end() :]
        for one in _matches(outer) or [outer]:
            if Path(one).is_dir():
                yield from _globbed(f"{glob.escape(one)}/{member}")
            else:
                yield from _members(one, member)
    elif "://" not in item and not virtual.is_virtual(item):
        yield from _globbed(item)
    elif item.endswith("/") or "*" in item.partition("?")[0]:
        folder = item.partition("*")[0].rpartition("/")[0]
        yield from _members(folder, item[len(folder) + 1 :])


def _matches(pattern: str) -> list[str]:
    return sorted(glob.glob(os.path.expanduser(pattern), recursive=True))  # noqa: PTH111, PTH207


def _globbed(pattern: str) -> Iterator[str]:
    for match in _matches(pattern):
        if not is_sidecar(match):
            yield from _expand(match)


def _folder(folder: Path) -> Iterator[str]:
    if folder.suffix.lower() == ".zarr" or (folder / "hdr.adf").exists():
        yield str(folder)
        return
    try:
        entries = sorted(entry for entry in folder.iterdir() if not is_hidden(entry.name))
    except OSError:
        yield str(folder)
        return
    for entry in entries:
        if entry.is_dir() and not entry.is_symlink():
            yield from _folder(entry)
        elif is_archive(entry.name):
            yield from _members(str(entry), "", quiet=True)
        elif is_image(entry.name):
            yield str(entry)


def _members(container: str, wanted: str, quiet: bool = False) -> Iterator[str]:
    """The images in an archive or a remote folder: all, those in a folder, or those that match."""
    root = gdal_path(container + "/")
    if virtual.is_virtual(container) and not container.startswith(("/vsizip", "/vsitar")):
        root = _within_archive(root)
    names: list[str] = []
    if virtual.is_virtual(root):
        with suppress(InputError):
            names = virtual.listing(with_archive_at_hand(root).rstrip("/"), recursive=True)
    if quiet and not names:
        yield container  # a damaged archive is reported, while one that holds no image is not
    prefix = root if virtual.is_virtual(container) else container + "/"
    if wanted in names and not wanted.endswith("/") and not is_archive(wanted):
        yield prefix + wanted
        return
    for name in sorted(names):
        if name.endswith("/") or any(map(is_hidden, PurePosixPath(name).parts)):
            continue
        if not wanted or name == wanted or name.startswith(wanted.rstrip("/") + "/"):
            if is_archive(name) and not _ARCHIVE.search(container[:-8]):
                yield from _members(prefix + name, "")
            elif is_image(name):
                yield prefix + name
        elif fnmatchcase(name, wanted) and not is_sidecar(name):
            yield prefix + name


def is_sidecar(name: str) -> bool:
    """Whether a file of this name only says something about another."""
    return name.lower().endswith(_SIDECAR_SUFFIXES)


def is_hidden(name: str) -> bool:
    """Whether a file or folder is passed over."""
    return name.startswith(".") or name == "__MACOSX"


def is_image(name: str) -> bool:
    """Whether a file of this name is taken from a folder or an archive."""
    return re.sub(r"\.(gz|bz2)$", "", name.lower()).endswith(IMAGE_SUFFIXES)
