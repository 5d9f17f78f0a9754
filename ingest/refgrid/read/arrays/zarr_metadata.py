"""The groups and arrays of a Zarr store of either version, as their JSON describes them."""

import json
import posixpath
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from refgrid.core.errors import InputError
from refgrid.read.arrays.zarr_store import StoreFiles
from refgrid.read.files.transfer import MissingFileError

MAX_METADATA_BYTES, MAX_NODES = 64 << 20, 20_000
DAMAGED = "The store is damaged or incomplete: copy or download it again."
_DEEPEST = 12

Json = dict[str, Any]


class Node(NamedTuple):
    attributes: Json
    array: Json | None  # None for a group
    version: int


def read_nodes(files: StoreFiles) -> dict[str, Node]:
    """By path; the root's is "". Consolidated metadata can be stale, so it serves only remotely."""
    try:
        nodes = _consolidated(files) if files.is_on_server else {}
        if not nodes:
            for path, node in _walk(files, ""):
                nodes[path] = node
                if len(nodes) > MAX_NODES:
                    raise InputError(f"it has over {MAX_NODES:,} arrays. Name one of its groups.")
        return nodes or _consolidated(files)
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"its metadata is not Zarr's ({error!r}). {DAMAGED}") from error


def _walk(files: StoreFiles, path: str) -> Iterator[tuple[str, Node]]:
    node = _node(lambda name: _document(files, posixpath.join(path, name)))
    if node is None:
        return
    yield path, node
    if node.array is None and path.count("/") < _DEEPEST:
        for name in files.children(path):
            yield from _walk(files, posixpath.join(path, name))


def _consolidated(files: StoreFiles) -> dict[str, Node]:
    root = _document(files, "zarr.json") or {}
    if listed := (root.get("consolidated_metadata") or {}).get("metadata"):
        return {path: _third_version(one) for path, one in ({"": root} | listed).items()}
    listed = {} if root else (_document(files, ".zmetadata") or {}).get("metadata", {})
    nodes = {
        path: _node(lambda name, path=path: listed.get(posixpath.join(path, name)))  # type: ignore[misc]
        for path in sorted(set(map(posixpath.dirname, listed)))
    }
    return {path: node for path, node in nodes.items() if node}


def _node(document: Callable[[str], Json | None]) -> Node | None:
    if (found := document("zarr.json")) is not None:
        return _third_version(found)
    array = document(".zarray")
    if array is None and document(".zgroup") is None:
        return None
    return Node(dict(document(".zattrs") or {}), array, 2)


def _third_version(document: Json) -> Node:
    is_array = document["node_type"] == "array"
    return Node(dict(document.get("attributes") or {}), document if is_array else None, 3)


def _document(files: StoreFiles, key: str) -> Json | None:
    text = None
    # A bucket that may not be listed answers 403 for the other version's files.
    with suppress(*[MissingFileError] * (posixpath.basename(key) != ".zattrs")):
        text = files.get(key, 0, MAX_METADATA_BYTES + 1)
    if text is None:
        return None
    if len(text) > MAX_METADATA_BYTES:
        raise InputError(f"{key} is over the limit of {MAX_METADATA_BYTES >> 20} MiB. {DAMAGED}")
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{key} is not a JSON object ({error}). {DAMAGED}") from error
