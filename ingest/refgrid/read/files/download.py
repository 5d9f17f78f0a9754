"""Makes a local copy of what cannot be read where it is."""

import posixpath
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from refgrid.read.files import mounts, vsi
from refgrid.read.files.archives import unpacked
from refgrid.read.files.locations import Location, beside, split_query
from refgrid.read.files.remote_file import LocalCopy
from refgrid.read.files.sidecars import may_have_sidecars, world_file_endings


def local_copy(path: str, name: str, cleanup: ExitStack) -> str:
    """The path of an unpacked copy, which lasts until `cleanup` closes."""
    name = re.sub(r"(?i)\.(gz|bz2)$", "", name)
    if is_bzip2(path):
        with vsi.open_binary(path) as file:
            copy = LocalCopy(name, unpacked(file))
    elif remote := mounts.mounted_file(path):
        return remote.whole()
    else:
        copy = LocalCopy(name, vsi.chunks(path))
    cleanup.callback(copy.close)
    return copy.path


def is_bzip2(path: str) -> bool:
    return Location.of(path).name.lower().endswith(".bz2")


@contextmanager
def with_local_sidecars(path: str, endings: Iterable[str]) -> Iterator[Path]:
    """Where a file would lie among local copies of its sidecars with these endings.

    An ending follows the file's stem. The file itself is not copied: an empty one stands for it.
    """
    path = path.removeprefix("/vsigzip/")
    if not vsi.is_virtual(path):
        yield Path(path)
        return
    name = posixpath.basename(split_query(path)[0]) or "file"
    folder = Path(tempfile.mkdtemp(prefix="refgrid-"))
    try:
        (folder / name).touch()
        for ending in dict.fromkeys(endings) if may_have_sidecars(name) else ():
            sidecar = Path(name).stem + ending
            if vsi.exists(beside(path, sidecar)):
                with (folder / sidecar).open("wb") as file:
                    file.writelines(vsi.chunks(beside(path, sidecar)))
        yield folder / name
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def placing_endings(name: str) -> list[str]:
    """Of the world files and .prj files that an image may have."""
    return [*world_file_endings(name), ".prj", f"{posixpath.splitext(name)[1]}.prj"]
