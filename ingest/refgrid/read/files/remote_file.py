"""A remote file whose bytes are fetched when they are first read, and only once."""

import io
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

from refgrid.read.files import transfer

_BLOCK = 1 << 14
_FIRST_REQUEST = 2 * _BLOCK  # holds the header of most COGs
_LONGEST_REQUEST = 512  # blocks
_MOST_KEPT = (1 << 31) // _BLOCK
_ABSENT, _COMING, _HERE = b"\0", b"\1", b"\2"


class LocalCopy:
    """A temporary file, which is removed with this object. Threads may read it at once."""

    def __init__(self, name: str, parts: Iterable[bytes] = ()) -> None:
        folder = tempfile.mkdtemp(prefix="refgrid-")
        self.path = str(Path(folder) / (name[-100:].strip(".") or "file"))
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600)
        self._remove = weakref.finalize(self, _remove, self._descriptor, folder)
        with Path(self.path).open("wb") as file:
            file.writelines(parts)
            self.size = file.tell()

    def read(self, start: int, count: int) -> bytes:
        """Fewer than `count` bytes only at the file's end."""
        return os.pread(self._descriptor, count, start)

    def whole(self) -> str:
        """The path of a local file with all the bytes."""
        return self.path

    def close(self) -> None:
        self._remove()

    def stream(self) -> IO[bytes]:
        return io.BufferedReader(Cursor(self.read, lambda: self.size))


class RemoteFile(LocalCopy):
    """One version of the file at a /vsi path. The local file has holes until it is read."""

    def __init__(self, path: str, name: str) -> None:
        reply = transfer.fetch(path, 0, _FIRST_REQUEST)
        super().__init__(name)
        self._remote, self.version, self.size = path, reply.version, reply.version.size
        os.ftruncate(self._descriptor, self.size)
        self._blocks = bytearray(-(-self.size // _BLOCK))
        self._arrived, self._kept = threading.Condition(), 0
        self._mark(0, self._blocks_before(self._store(reply)), _HERE)

    def read(self, start: int, count: int) -> bytes:
        stop = min(start + count, self.size)
        if start >= stop:
            return b""
        # Past this, a huge file would fill the disk.
        if self._kept > _MOST_KEPT and count >= 4 * _BLOCK and not self._has(start, stop):
            return self._read_unkept(start, stop)
        self._require(start // _BLOCK, -(-stop // _BLOCK))
        return super().read(start, stop - start)

    def whole(self) -> str:
        self._require(0, len(self._blocks))
        return self.path

    def _has(self, start: int, stop: int) -> bool:
        return not self._blocks[start // _BLOCK : -(-stop // _BLOCK)].strip(_HERE)

    def _read_unkept(self, start: int, stop: int) -> bytes:
        data = b""
        while (at := start + len(data)) < stop:
            reply = transfer.fetch(self._remote, at, stop, self.version)
            with reply.body as body:
                body.seek(at - reply.start)
                data += body.read(stop - at)
        return data

    def _require(self, first: int, end: int) -> None:
        while run := self._claim(first, end):
            at, stop = run[0] * _BLOCK, min(run[1] * _BLOCK, self.size)
            try:
                while at < stop:
                    at = self._store(transfer.fetch(self._remote, at, stop, self.version))
            except BaseException:
                self._mark(*run, _ABSENT)
                raise
            self._mark(run[0], self._blocks_before(at), _HERE)

    def _claim(self, first: int, end: int) -> tuple[int, int] | None:
        """The next blocks for this thread to fetch; None once all from `first` are here."""
        blocks = self._blocks
        with self._arrived:
            while (start := blocks.find(_ABSENT, first, end)) < 0:
                if blocks.find(_COMING, first, end) < 0:
                    return None
                self._arrived.wait()
            # The longer a file has been read in order, the further it is read ahead.
            behind = blocks[max(start - 2 * _LONGEST_REQUEST, 0) : start]
            ahead = (len(behind) - len(behind.rstrip(_COMING + _HERE))) // 2
            wanted = blocks[start : min(max(end, start + ahead), start + _LONGEST_REQUEST)]
            stop = start + len(wanted) - len(wanted.lstrip(_ABSENT))
            self._mark(start, stop, _COMING)
            self._kept += stop - start
            return start, stop

    def _mark(self, first: int, end: int, state: bytes) -> None:
        with self._arrived:
            self._blocks[first:end] = state * (end - first)
            self._arrived.notify_all()

    def _blocks_before(self, position: int) -> int:
        return len(self._blocks) if position >= self.size else position // _BLOCK

    def _store(self, reply: transfer.Reply) -> int:
        """Returns where the reply ends in the file."""
        with reply.body as body, Path(self.path).open("r+b") as file:
            file.seek(reply.start)
            shutil.copyfileobj(body, file)
            return file.tell()


class Cursor(io.RawIOBase):
    """A file object over a function that reads at any position."""

    def __init__(self, read: Callable[[int, int], bytes], size: Callable[[], int]) -> None:
        self._read, self._size, self._position = read, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = self._size() if whence == os.SEEK_END else (0, self._position)[whence]
        self._position = max(origin + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._read(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def _remove(descriptor: int, folder: str) -> None:
    os.close(descriptor)
    shutil.rmtree(folder, ignore_errors=True)
