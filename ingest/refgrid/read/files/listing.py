"""Folders and archives, local or remote, one level at a time."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from refgrid.core.errors import InputError
from refgrid.read.files import vsi
from refgrid.read.files.archives import Packed
from refgrid.read.files.locations import Location, is_archive, join, split_query, within_archive


@dataclass(frozen=True)
class Listing:
    """The names in one folder, in order. Hidden ones are among them."""

    path: str
    files: Sequence[str]
    folders: Sequence[str] = ()
    links: Sequence[str] = ()  # to folders

    @property
    def name(self) -> str:
        return Location.of(os.path.abspath(self.path) if self.path in ".." else self.path).name  # noqa: PTH100

    def join(self, name: str) -> str:
        """The location of a file or folder in it."""
        return join(self.path, name)


# Lists the folder at a path. Raises OSError if it cannot.
Lister = Callable[[str], Listing]


def list_local(path: str) -> Listing:
    """A link to a folder is listed apart, since it may lead round in a circle."""
    with os.scandir(path) as found:
        entries = sorted(found, key=lambda entry: entry.name)
    folders = [entry.name for entry in entries if entry.is_dir(follow_symlinks=False)]
    links = [entry.name for entry in entries if entry.is_symlink() and entry.is_dir()]
    return Listing(path, [entry.name for entry in entries if not entry.is_dir()], folders, links)


def list_any(path: str) -> Listing:
    """A folder wherever it is. Empty if it cannot be listed, as on many web servers."""
    with suppress(OSError):
        return list_local(path)
    try:
        root, names = names_within(path)
    except InputError:
        return Listing(path, [])
    return lister_of(root, names)(root)


def names_within(container: str) -> tuple[str, list[str]]:
    """The root of an archive or a remote folder, and the path from there of each file in it.

    Raises InputError for an archive that cannot be read whole.
    """
    root = Location.of(join(container, "")).gdal_path
    if container.startswith(("/vsizip", "/vsitar")):
        if is_archive(container) and (packed := Packed.of(container)) and packed.member:
            root = f"/vsi{'zip' if container.lower().endswith('.zip') else 'tar'}/{{{container}}}/"
    elif vsi.is_virtual(container):
        root = within_archive(root)
    is_listable = vsi.is_virtual(root) and not split_query(root)[1]
    names = vsi.listing(root.rstrip("/"), recursive=True) if is_listable else []
    files = sorted(name for name in names if not name.endswith("/"))
    # In GDAL's form a signature stands in braces, so a member's name is the end of its path.
    as_gdal = is_listable and (vsi.is_virtual(container) or split_query(container)[1])
    return root.rstrip("/") if as_gdal else container, files


def lister_of(root: str, names: Iterable[str]) -> Lister:
    """Lists the folders of a tree whose files are known."""
    files: dict[str, list[str]] = defaultdict(list)
    folders: dict[str, set[str]] = defaultdict(set)
    for name in names:
        *parents, last = name.split("/")
        path = root
        for parent in parents:
            folders[path].add(parent)
            path = join(path, parent)
        files[path].append(last)
    return lambda path: Listing(path, files[path], sorted(folders[path]))


def is_hidden(name: str) -> bool:
    """Whether a file or folder is passed over."""
    return name.startswith(".") or name == "__MACOSX"
