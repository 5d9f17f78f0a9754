"""Where an input is: a path, a URL or an archive's member, parsed once."""

import os
import posixpath
import re
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from refgrid.core.redact import printable, query_fingerprint, split_member
from refgrid.model.scene import Product
from refgrid.read.files import vsi
from refgrid.read.files.sidecars import may_have_sidecars

ARCHIVE = re.compile(r"\.(zip|tar|tgz|tar\.gz)(?:$|!/?|/)", re.I)
_VARIABLE = re.compile(r'(?:NETCDF|HDF5):"?(.+?)"?:(?://)?([^:"]+)', re.I)
_WEB = re.compile(r"(https?|ftp)://", re.I)
_SIGNED_MEMBER = re.compile(r"^/vsi(?:zip|tar)/\{/vsicurl/([^?]*)(\?[^}]*)\}(.*)")
_REMOTE = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}


@dataclass(frozen=True, repr=False)
class Location:
    """One input: a file, or the files of a product. `text` and `file` may hold a signature."""

    text: str  # as it was given
    file: str  # less the variable of NETCDF:file.nc:sst
    name: str  # by which people know it
    variable: str | None = None
    reader: str | None = None  # that found it; else the file's first bytes decide
    members: tuple[str, ...] = ()  # its files, where it shares their folder with other inputs
    alone: bool = False  # known to have no sidecars, so its server is not asked for any
    fault: str | None = None  # why it cannot be opened, where finding it has shown that
    product: Product | None = field(default=None, compare=False)  # if known without opening it
    content: Any = field(default=None, compare=False)  # what is in memory, such as a STAC item

    @classmethod
    def of(cls, given: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(given, Location):
            return given
        text = os.fspath(given)
        match = _VARIABLE.fullmatch(text)
        file, variable = match.groups() if match and not os.path.lexists(text) else (text, None)
        return cls(text, file, _last_part(file), variable)

    def __str__(self) -> str:
        """Safe to print."""
        return printable(_as_url(self.text))

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def read_by(self, reader: str, **fields: Any) -> Self:
        """This location as an input of that reader."""
        return replace(self, reader=reader, **fields)

    def failing(self, fault: str) -> Self:
        """This location as an input that fails in its turn, while the others go in."""
        return replace(self, fault=fault)

    @property
    def gdal_path(self) -> str:
        """The path by which GDAL reads it: a local one as it is, else one under /vsi."""
        return _gdal_path(self.file)

    @property
    def is_remote(self) -> bool:
        return bool(re.search(r"/vsi(?!zip|tar|gzip|mem)\w+[/?]", self.gdal_path))

    @property
    def recorded(self) -> str:
        """As the catalog keeps it: safe to print, and whole if it is a local path."""
        is_local = "://" not in self.text and not (self.variable or vsi.is_virtual(self.text))
        exists = self.members or os.path.lexists(self.text) or _holds_archive(self.text)
        return printable(str(Path(self.text).absolute()) if is_local and exists else str(self))

    @property
    def folders(self) -> list[str]:
        """The names of the folders and archives that it lies in, the nearest first."""
        if "://" in self.file:
            address = re.sub(r"\?[^}]*", "", split_query(self.file)[0])
            path = unquote(urlsplit(address[address.index("://") + 1 :]).path)
        else:
            path = self.file if vsi.is_virtual(self.file) else os.path.abspath(self.file)  # noqa: PTH100
        return [name.strip("{}") for name in reversed(PurePosixPath(path).parts[1:-1])]


def split_query(location: str) -> tuple[str, str]:
    """A URL's address, with any archive member on it, and its query with the ?, or "".

    Other locations have no query, nor has GDAL's path of a member, which keeps it in braces.
    """
    address, mark, query = location.partition("?")
    if not (mark and _WEB.search(address)) or address.count("{") > address.count("}"):
        return location, ""
    query, member = split_member(address, query)
    return address + (member and f"/{member}"), f"?{query}"


def parent(location: str) -> str:
    """The folder that a file lies in. A URL keeps its query."""
    address, query = split_query(location)
    return (posixpath.dirname(address) or ".") + query


def join(folder: str, name: str) -> str:
    """A file in a folder. A URL keeps its query."""
    address, query = split_query(folder)
    return name if folder == "." else posixpath.join(address, name) + query


def beside(location: str, name: str) -> str:
    """Another file in the same folder, with the same signature."""
    return join(parent(location), name)


def _as_url(location: str) -> str:
    """GDAL's path of a member of a signed archive as a URL; any other location as it is."""
    return _SIGNED_MEMBER.sub(r"\1\3\2", location)


def _last_part(file: str) -> str:
    file, query = split_query(file)
    if "://" in file:
        file = unquote(re.sub(r"\?[^}]*", "", file).replace("}", ""))
    if archive := ARCHIVE.search(file):
        file = file[archive.end() :] or file
    name = Path(file).name
    # download?id=17 and download?id=18 are not one name.
    return name if may_have_sidecars(name) else name + query_fingerprint(query[1:])


def _gdal_path(location: str) -> str:
    if vsi.is_virtual(location) or os.path.lexists(location):
        name = _last_part(location).lower()
        is_gzip = name.endswith(".gz") and not is_archive(name)
        return f"/vsigzip/{location}" if is_gzip and "/vsigzip" not in location else location
    scheme, separator, rest = location.partition("://")
    if not (separator and re.fullmatch(r"[a-z0-9+]+", scheme, re.I)):
        return _through_gzip(within_archive(location)) if _holds_archive(location) else location
    # rasterio's zip://a.zip!b.tif and zip+https://...
    scheme = re.sub(r"^(zip|tar|gzip)\+?", "", scheme.lower())
    if scheme in ("", "file"):
        return _gdal_path(unquote(rest) if scheme else rest)
    if scheme in _REMOTE:
        return _gdal_path(within_archive(_REMOTE[scheme] + rest))
    if scheme in ("http", "https", "ftp"):
        return _gdal_path(within_archive(f"/vsicurl/{scheme}://{rest}"))
    return location


def _through_gzip(path: str) -> str:
    return _gdal_path(path) if vsi.is_virtual(path) else path


def is_archive(location: str) -> bool:
    """Whether a location is a whole zip or tar file."""
    return split_query(location)[0].lower().endswith((".zip", ".tar", ".tgz", ".tar.gz"))


def _holds_archive(location: str) -> bool:
    return any(Path(location[: match.end(1)]).is_file() for match in ARCHIVE.finditer(location))


def within_archive(path: str) -> str:
    """A path that runs on through archives, with the file system of each put in front."""
    path, query = split_query(path)
    inner, start = "", 0
    for match in ARCHIVE.finditer(path):
        outer = inner + path[start : match.end(1)]
        if match.end() == len(path) and not path.endswith("/"):
            break
        if not Path(outer).is_dir():
            system = "/vsizip/" if match[1].lower() == "zip" else "/vsitar/"
            inner = f"{system}{{{outer}{query}}}/" if inner or query else f"{system}{outer}/"
            start, query = match.end(), ""
    return inner + path[start:] + query
