"""The variables of an open file, in all of its groups, and the ways to name them."""

import math
import posixpath
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
from numpy.typing import NDArray

from refgrid.core.errors import InputError
from refgrid.read.cf.netcdf3 import is_truncated

# The netCDF and HDF5 libraries allow one call at a time, whatever the file.
LIBRARY_LOCK = threading.RLock()

_DAMAGED = "The file is truncated or damaged: copy or download it again."
_CACHE_ROWS, _LARGEST_CACHE = 1024, 1 << 30


class Dimension(NamedTuple):
    name: str
    size: int

    @property
    def is_nameless(self) -> bool:
        """Plain HDF5 has no dimensions; the library makes some up, anew in each group."""
        return self.name.startswith("phony_dim_")


class Attributes:
    """Attributes under lower-case names, since files differ in that."""

    def __init__(self, owner: Any) -> None:
        self.values: dict[str, Any] = {}
        for name in owner.ncattrs():
            try:
                self.values[name.lower()] = owner.getncattr(name)
            except (KeyError, AttributeError, UnicodeError):
                continue  # an HDF5 type that netCDF does not have

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def text(self, *names: str) -> str:
        """The first of these attributes as text, or ""."""
        value = next((self.values[name] for name in names if name in self.values), "")
        return (" ".join(value) if isinstance(value, list) else str(value)).strip(" \0\n")

    def numbers(self, *names: str) -> NDArray[Any]:
        """The first of these attributes that holds numbers, also when written as text."""
        for name in filter(self.__contains__, names):
            values = np.atleast_1d(self.values[name])
            if values.dtype.kind in "iuf":
                return values
            try:
                words = self.text(name).replace(",", " ").split()
                return np.array([float(word.rstrip("fF")) for word in words])
            except ValueError:
                continue
        return np.empty(0)


class Variable:
    """One array. Its description is copied, so that only `read` calls the library."""

    def __init__(self, variable: Any) -> None:
        self._variable, self._cached = variable, False
        self.name: str = variable.name
        self.group: str = variable.group().path.strip("/")
        self.path = posixpath.join(self.group, self.name)
        self.dimensions = tuple(map(Dimension, variable.dimensions, variable.shape))
        self.attributes = Attributes(variable)
        self.dtype = np.dtype(variable.dtype).newbyteorder("=")
        self.is_numeric = self.dtype.kind in "iuf" and not isinstance(
            variable.datatype, netCDF4.VLType
        )
        self.enumeration: dict[str, int] = getattr(variable.datatype, "enum_dict", {})
        self.units = self.attributes.text("units", "unit")
        if self.path.startswith("HDFEOS/SWATHS/") and (self.name, self.units) == ("Time", "s"):
            self.units = "seconds since 1993-01-01"  # TAI93, but for a few leap seconds
        self.standard_name = self.attributes.text("standard_name")

    def read(self, index: Sequence[int | slice] = ()) -> NDArray[Any]:
        """The numbers as they are stored."""
        with LIBRARY_LOCK:
            try:
                if not self._cached:
                    self._prepare()
                values = np.asarray(self._variable[(*index, ...)])
            except (RuntimeError, OSError, IndexError) as error:
                raise InputError(f"{self.path} cannot be read ({error}). {_DAMAGED}") from error
        return values.astype(self.dtype, copy=False) if self.is_numeric else values

    def _prepare(self) -> None:
        """Keep a band of chunks in memory, or each window would inflate them all again."""
        self._cached = True
        self._variable.set_auto_maskandscale(False)
        chunk = self._variable.chunking()
        if not isinstance(chunk, list) or len(chunk) < 2:
            return
        counts = [-(-axis.size // size) for axis, size in zip(self.dimensions, chunk, strict=True)]
        rows = counts[-2] if math.prod(chunk[:-2]) > 1 else _CACHE_ROWS // chunk[-2] + 2
        chunks = min(counts[-2], rows) * counts[-1]
        one = math.prod(chunk) * self.dtype.itemsize
        size = max(min(chunks * one, _LARGEST_CACHE), one)
        if size > self._variable.get_var_chunk_cache()[0]:
            self._variable.set_var_chunk_cache(size, 10 * chunks + 1, 0.0)


class Contents:
    """An open netCDF or HDF5 file."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # so that the library never takes it for a URL
        with LIBRARY_LOCK, warnings.catch_warnings(action="ignore"):
            try:
                self._dataset = netCDF4.Dataset(self.path)
            except (OSError, RuntimeError, AttributeError) as error:
                cause = getattr(error, "strerror", error)
                raise InputError(f"it cannot be opened as netCDF ({cause}). {_DAMAGED}") from error
            try:
                if self._dataset.disk_format == "NETCDF3" and is_truncated(self.path):
                    raise InputError(f"it ends before its last value. {_DAMAGED}")
                self.format: str = self._dataset.data_model
                groups = list(_groups(self._dataset))
                self.attributes = Attributes(self._dataset)
                found = (Variable(item) for group in groups for item in group.variables.values())
                self.variables = {variable.path: variable for variable in found}
            except BaseException:
                self._dataset.close()
                raise

    def close(self) -> None:
        with LIBRARY_LOCK:
            if self._dataset.isopen():
                self._dataset.close()

    def named(self, name: str) -> list[Variable]:
        """The variables that a user may mean: by whole path, else by its end, else in any case."""
        name = name.strip("/")
        for fold in (str, str.lower):
            paths = {path: fold(path) for path in self.variables}
            found = [path for path, folded in paths.items() if folded == fold(name)] or [
                path for path, folded in paths.items() if folded.endswith("/" + fold(name))
            ]
            if found:
                return [self.variables[path] for path in found]
        return []

    def referred(self, owner: Variable, attribute: str) -> list[Variable]:
        """The variables that one of the owner's attributes names, and that exist."""
        found = []
        for name in owner.attributes.text(attribute).replace(",", " ").split():
            path = posixpath.normpath(posixpath.join("/", owner.group, name.rstrip(":")))
            found += self.nearest(owner, self.named(path) or self.named(name.rstrip(":")))[:1]
        return found

    def nearest(self, owner: Variable, among: Sequence[Variable] | None = None) -> list[Variable]:
        """Variables in order of search: the owner's group, the groups above it, then the rest."""
        home = owner.path.split("/")[:-1]

        def distance(variable: Variable) -> tuple[bool, int]:
            group = variable.path.split("/")[:-1]
            shared = sum(group[: n + 1] == home[: n + 1] for n in range(min(len(home), len(group))))
            return shared < len(group), -shared

        return sorted(self.variables.values() if among is None else among, key=distance)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)
