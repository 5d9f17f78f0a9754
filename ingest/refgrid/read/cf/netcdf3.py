"""Works out how long a netCDF-3 file must be: the library reads zeros past the end of one."""

import math
from pathlib import Path
from typing import BinaryIO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def is_truncated(path: Path) -> bool:
    """Whether a netCDF-3 file ends before its header or its last value does."""
    with path.open("rb") as file:
        try:
            return _Header(file).length() > path.stat().st_size
        except EOFError:
            return True


class _Header:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = file.read(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def length(self) -> int:
        records = self._count()
        sizes = []
        for _ in self._items():
            self._skip(self._count())
            sizes.append(self._count())
        self._skip_attributes()
        ends, per_record = [0], []
        for _ in self._items():
            self._skip(self._count())
            shape = [sizes[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._count()
            end = self._number(self._offset_bytes) + size
            if 0 in shape:
                per_record.append((end, size))
            else:
                ends.append(end)
        if 0 < records < 256**self._count_bytes - 1:
            # Values are padded to 4 bytes, unless a record holds one variable alone.
            padded = len(per_record) > 1
            stride = sum(size + (-size % 4 if padded else 0) for _, size in per_record)
            ends += [end + (records - 1) * stride for end, _ in per_record]
        return max(ends)

    def _number(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _items(self) -> range:
        self._number(4)
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)

    def _skip_attributes(self) -> None:
        for _ in self._items():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._number(4)] * self._count())
