"""Sums as the rows of a layer's table, in PostgreSQL's binary forms."""

import struct
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray
from psycopg import adapt, postgres, pq, sql

from refgrid.model.layer import Layer
from refgrid.store.ledger.entries import TileKey
from refgrid.store.server.connection import Connection
from refgrid.weigh.sums import CATEGORICAL, CONTINUOUS, Sums

Columns = dict[str, NDArray[Any]]

_EPOCH = date(2000, 1, 1)
_SQL_TYPES = {"l": "int4", "k": "int4", "period": "date", "class": "int8", "scenes": "int4"}
_WIRE_TYPES = {"int4": ">i4", "date": ">i4", "int8": ">i8", "float8": ">f8"}
_COPY_START, _COPY_END = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"
# Each row is looked up by its key. Any other plan would read the whole table for every batch.
KEY_LOOKUPS_ONLY = "; ".join(
    f"SET LOCAL enable_{plan} = off" for plan in ("hashjoin", "mergejoin", "seqscan", "material")
)


def cells_table(layer: Layer) -> sql.Identifier:
    return sql.Identifier("refgrid", f"{layer.name}_cells")


def key_names(layer: Layer) -> tuple[str, ...]:
    return ("l", "k", "period", "class") if layer.categorical else ("l", "k", "period")


def stat_names(layer: Layer) -> tuple[str, ...]:
    return CATEGORICAL if layer.categorical else CONTINUOUS


def as_columns(layer: Layer, tiles: Sequence[tuple[TileKey, Sums]]) -> Columns:
    """The tiles' rows, line by line: the order in which the key and the BRIN index like them."""
    addresses = [sums.addresses(tile) for (_, tile), sums in tiles]
    days = [(period - _EPOCH).days for (period, _), _ in tiles]
    columns: Columns = {
        "l": np.concatenate([l for l, _ in addresses]),
        "k": np.concatenate([k for _, k in addresses]),
        "period": np.repeat(days, [len(sums.keys) for _, sums in tiles]),
    }
    if layer.categorical:
        columns["class"] = np.concatenate([sums.classes for _, sums in tiles])
    order = np.argsort((columns["period"] << 32) + columns["l"], kind="stable")
    stats = np.concatenate([sums.stats for _, sums in tiles]).take(order, axis=0)
    columns = {name: column[order] for name, column in columns.items()}
    return columns | dict(zip(stat_names(layer), stats.T, strict=True))


def copy_data(columns: Columns) -> list[bytes | memoryview]:
    """The rows as the input of a binary COPY."""
    fields = [("fields", ">i2")]
    for name in columns:
        fields += [(f"{name} size", ">i4"), (name, _WIRE_TYPES[_sql_type(name)])]
    pattern = np.zeros(1, fields)
    pattern["fields"] = len(columns)
    for name in columns:
        pattern[f"{name} size"] = pattern[name].itemsize
    raw = np.tile(pattern.view(np.uint8), len(columns["l"]))
    rows = raw.view(pattern.dtype)
    for name, column in columns.items():
        rows[name] = column
    return [_COPY_START, raw.data, _COPY_END]


class _Array(bytes):
    """A one-dimensional array in binary form. The statement's cast gives it its type."""


class _ArrayDumper(adapt.Dumper):
    format = pq.Format.BINARY

    def dump(self, obj: _Array) -> bytes:
        return obj


def accept_arrays(connection: Connection) -> None:
    """Let the connection take the results of `array_arguments`."""
    connection.adapters.register_dumper(_Array, _ArrayDumper)


def array_arguments(columns: Columns) -> Mapping[str, bytes]:
    """The columns as arguments for `unnested`."""
    arguments = {}
    for name, column in columns.items():
        kind = _sql_type(name)
        items = np.empty(len(column), [("size", ">i4"), ("value", _WIRE_TYPES[kind])])
        items["size"], items["value"] = items["value"].itemsize, column
        header = struct.pack(">iiIii", 1, 0, postgres.types[kind].oid, len(column), 1)
        arguments[name] = _Array(header + items.tobytes())
    return arguments


def unnested(layer: Layer) -> sql.SQL:
    """A query for the rows in the arguments. In the select list, unnest needs no temporary file."""
    names = (*key_names(layer), *stat_names(layer))
    return sql.SQL(
        "SELECT " + ", ".join(f"unnest(%({n})b::{_sql_type(n)}[]) AS {n}" for n in names)
    )


def same_key(layer: Layer) -> sql.SQL:
    """The condition that joins the table, as `cell`, to new rows, as `given`."""
    return sql.SQL(" AND ".join(f"cell.{name} = given.{name}" for name in key_names(layer)))


def _sql_type(name: str) -> str:
    return _SQL_TYPES.get(name, "float8")
