"""The bytes of a Zarr store, by key, wherever it is."""

import asyncio
import os
import re
import stat
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from refgrid.core.errors import InputError
from refgrid.read.files import confine, vsi
from refgrid.read.files.archives import Packed
from refgrid.read.files.transfer import MissingFileError

MAX_CHUNK_BYTES = 1 << 30
# A refusal, such as that of a signature that has run out, is no proof that a chunk is unwritten.
_NOT_FOUND = re.compile(r"\b404\b|not exist|no such (file|key)|NoSuchKey", re.I)


class StoreFiles:
    """The files under `root`, which is a path as GDAL reads it."""

    def __init__(self, root: str, confined: bool) -> None:
        # An archive's query stays with the archive, in the middle of the path.
        is_url = "://" in root and not Packed.of(root)
        self.root, mark, query = root.partition("?") if is_url else (root, "", "")
        self.root, self._query = self.root.rstrip("/") or "/", mark + query
        self._confined, self._cleanup = confined, ExitStack()
        self.is_folder = not vsi.is_virtual(root)
        self._zip: zipfile.ZipFile | None = None
        self._members: dict[str, str] | None = None
        if packed := Packed.of(self.root):
            if packed.system == "zip" and not vsi.is_virtual(packed.container):
                # Zarr rewrites a key by adding it again, and GDAL would read the first.
                vsi.readable(self.root, self._cleanup)
                self._zip = self._cleanup.enter_context(zipfile.ZipFile(packed.container))
                folder = f"{packed.member}/".lstrip("/")
                names = (name for name in self._zip.namelist() if name.startswith(folder))
                self._members = {name.removeprefix(folder): name for name in names}
            else:
                self._members = {name: name for name in vsi.listing(self.root, recursive=True)}

    @property
    def is_on_server(self) -> bool:
        return not self.is_folder and self._members is None

    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        """None if there is no such file. A negative `start` counts from the end."""
        if key.startswith("/") or ".." in key.split("/"):
            raise InputError(f"its metadata names {key}, which lies outside it. Mend the store.")
        if self._members is not None and key not in self._members:
            return None
        try:
            with self._open(key) as file:
                if start:
                    file.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
                found = file.read(MAX_CHUNK_BYTES + 1 if stop is None else stop - start)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except InputError as error:
            if (
                isinstance(error, MissingFileError)
                and self.is_on_server
                and _NOT_FOUND.search(str(error))
            ):
                return None
            raise type(error)(f"{key}: {error}") from error
        if len(found) > MAX_CHUNK_BYTES:
            raise InputError(f"{key} is over the limit of 1 GiB for a chunk. Rechunk the store.")
        return found

    def children(self, group: str) -> list[str]:
        """The names in a group's folder that may be arrays or groups."""
        if self._members is not None:
            folder = f"{group}/".lstrip("/")
            inside = (
                name.removeprefix(folder) for name in self._members if name.startswith(folder)
            )
            names = {name.partition("/")[0] for name in inside if "/" in name}
        else:
            names = {name.rstrip("/") for name in vsi.listing(f"{self.root}/{group}".rstrip("/"))}
        return sorted(name for name in names - {"", "zarr.json"} if not name.startswith("."))

    def close(self) -> None:
        self._cleanup.close()

    @contextmanager
    def _open(self, key: str) -> Iterator[IO[bytes]]:
        path = f"{self.root}/{key}"
        if self._zip and self._members:
            with self._zip.open(self._members[key]) as member:
                yield member
            return
        if self.is_folder:
            self._check(Path(path), key)
        with vsi.open_binary(path + self._query) as file:
            yield file

    def _check(self, path: Path, key: str) -> None:
        if self._confined and not path.resolve().is_relative_to(Path(self.root).resolve()):
            raise confine.refusal(f"{key} is a link that leads out of its store")
        if path.is_symlink() and not path.exists():
            raise InputError("it is a link to a file that is not there. Fetch the whole store.")
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError("it is not an ordinary file. Mend the store.")


class ReadOnlyStore(Store):
    """`StoreFiles` for the zarr library, which needs only chunks from it."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, files: StoreFiles) -> None:
        super().__init__(read_only=True)
        self._files = files

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        start, stop = 0, None
        if isinstance(byte_range, RangeByteRequest):
            start, stop = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            start = byte_range.offset
        elif byte_range is not None:
            start = -byte_range.suffix
        found = await asyncio.to_thread(self._files.get, key, start, stop)
        return None if found is None else prototype.buffer.from_bytes(found)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._files.get, key, 0, 1) is not None

    def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("this store only reads")

    set = delete = list = list_prefix = list_dir = _unsupported
