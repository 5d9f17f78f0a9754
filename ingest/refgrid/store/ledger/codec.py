"""The stored form of a tile's sums. It must stay readable for ever: see docs/design/storage.md."""

import struct
from typing import Any

import numpy as np

from refgrid.core.arrays import Floats
from refgrid.core.errors import DatabaseError
from refgrid.weigh.sample_points import SEEN_BYTES
from refgrid.weigh.sums import CLASS_BITS, Seen, Sums

_VERSION = 1
_HEADER = struct.Struct("<BBI")  # version, statistics, rows
_CONSTANT = b"c"
_TYPES: dict[bytes, np.dtype[Any]] = {
    b"H": np.dtype("<u2"),
    b"f": np.dtype("<f4"),
    b"d": np.dtype("<f8"),
}


def pack(sums: Sums) -> bytes:
    """Each column in the narrowest type that loses nothing."""
    rows, statistics = sums.stats.shape
    chunks = [_HEADER.pack(_VERSION, statistics, rows)]
    with np.errstate(over="ignore", invalid="ignore"):
        for column in (sums.cells.astype(float), sums.classes.astype(float), *sums.stats.T.copy()):
            chunks += _narrowest(column)
    if sums.seen is not None:
        partial = (sums.seen != 255).any(axis=1)
        chunks += (np.packbits(partial).tobytes(), sums.seen[partial].tobytes())
    return b"".join(chunks)


def unpack(packed: bytes) -> Sums:
    try:
        version, statistics, rows = _HEADER.unpack_from(packed)
        if version != _VERSION:
            raise ValueError(f"unknown version {version}")
        columns, at = np.empty((2 + statistics, rows)), _HEADER.size
        for column in columns:
            tag = packed[at : at + 1]
            kind, count = (_TYPES[b"d"], 1) if tag == _CONSTANT else (_TYPES[tag], rows)
            column[:] = np.frombuffer(packed, kind, count, at + 1)
            at += 1 + count * kind.itemsize
        seen = _unpack_seen(packed[at:], rows) if at < len(packed) else None
    except (KeyError, ValueError, struct.error) as error:
        raise DatabaseError(
            f"a row of refgrid.ledger_tile is damaged ({error}). Restore it from a backup."
        ) from error
    cells, classes = columns[:2].astype(np.int64)
    return Sums((cells << CLASS_BITS) + classes, np.ascontiguousarray(columns[2:].T), seen)


def _unpack_seen(packed: bytes, rows: int) -> Seen:
    """A bit for each row that lacks any sample point, and then the points of those rows."""
    data, flags = np.frombuffer(packed, np.uint8), (rows + 7) // 8
    seen = np.full((rows, SEEN_BYTES), 255, np.uint8)
    seen[np.unpackbits(data[:flags], count=rows) > 0] = data[flags:].reshape(-1, SEEN_BYTES)
    return seen


def _narrowest(column: Floats) -> tuple[bytes, bytes]:
    first = column[0]
    if first == column[-1] and (column == first).all():
        return _CONSTANT, struct.pack("<d", first)
    for tag in (b"H", b"f"):
        if _TYPES[tag].type(first) == first:
            narrow = column.astype(_TYPES[tag])
            if (narrow == column).all():
                return tag, narrow.tobytes()
    return b"d", column.astype("<f8", copy=False).tobytes()
