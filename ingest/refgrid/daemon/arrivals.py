"""Lists a watched folder: the files to take, and what lies beside each. Opens none of them."""

import hashlib
import logging
import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

from refgrid.model.options import IngestOptions
from refgrid.pipeline.failures import printable
from refgrid.pipeline.option_paths import local_files
from refgrid.read.inputs import is_archive, is_hidden, is_image, is_sidecar
from refgrid.store.daemon_state import LayerBand, Taken, Task

log = logging.getLogger(__name__)

# What is left of a glob pattern, folder by folder.
_Pattern = tuple[str, ...]

_UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".download", ".tmp", "~")
_POINT_FILES = (".pts", ".gcp", ".gcps", ".map", ".tab", ".csv", ".tsv", ".geojson")
# A GIS leaves these beside any file that it shows.
_INCIDENTAL = (".aux.xml", ".ovr", ".aux", ".md5")
_LONGEST_FOLDER = 1000  # bytes; a path is part of a key in the database
_END_OF_STEM = re.compile(r"\.|_rpc\.|_gcps\.")


def short_hash(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


class Stamp(NamedTuple):
    """What can be known of a file without opening it. Times are in nanoseconds."""

    path: str
    size: int
    modified: int
    changed: int  # which a change of name, owner or permissions sets too

    @classmethod
    def of(cls, path: str) -> "Stamp | None":
        """None for what is gone, or is no plain file."""
        try:
            found = os.stat(path)  # noqa: PTH116
        except OSError:
            return None
        is_file = stat.S_ISREG(found.st_mode)
        return cls(path, found.st_size, found.st_mtime_ns, found.st_ctime_ns) if is_file else None


class Arrival(NamedTuple):
    """A file in a watched folder."""

    location: str  # its path as the catalog has it
    stamp: Stamp
    sidecars: tuple[Stamp, ...]  # its siblings among them
    is_complete: bool  # whether the sidecars of `wait-for` are there

    @property
    def stamps(self) -> tuple[Stamp, ...]:
        return self.stamp, *self.sidecars

    def has_changed(self) -> bool:
        return any(Stamp.of(stamp.path) != stamp for stamp in self.stamps)


@dataclass(frozen=True, kw_only=True)
class Watch:
    """A [[watch]] table. With no patterns, it takes every image and archive at any depth."""

    place: str  # in the settings file
    folder: str
    patterns: Sequence[str]
    feeds: Sequence[LayerBand]
    wait_for: Sequence[str]
    options: IngestOptions

    @property
    def task(self) -> Task:
        return Task(printable(self.folder), ", ".join(sorted({name for name, _ in self.feeds})))

    @cached_property
    def _settings(self) -> str:
        """A hash of the options that decide what is stored. A new option's default is no part."""
        stored = replace(self.options, replace=False, workers=None, scheduler=None, confined=False)
        defaults = vars(IngestOptions())
        return short_hash({k: v for k, v in sorted(vars(stored).items()) if v != defaults[k]})

    def taken_as(self, file: Arrival) -> Taken:
        sidecars = [s[:3] for s in file.sidecars if not s.path.lower().endswith(_INCIDENTAL)]
        stamp = f"{file.stamp.size} {file.stamp.modified}"
        return Taken(stamp, short_hash(sidecars) if sidecars else "", self._settings)

    def failure_state(self, file: Arrival) -> str:
        """A hash of all that could be mended to make a file work."""
        named = [Stamp.of(path) for _, path in local_files(self.options)]
        return short_hash(file.stamps, named, self.feeds, self.options)

    def would_take(self, path: str) -> bool:
        target, folder = Path(path).resolve(), Path(self.folder).resolve()
        if not target.parent.is_relative_to(folder):
            return False
        patterns = self._start()
        for name in target.parent.relative_to(folder).parts:
            patterns = _below(patterns, name)
        return self._takes(target.name, patterns)

    def scan(self) -> list[Arrival]:
        """The files in order of name. Raises OSError if the folder itself cannot be listed."""
        files = list(self._scan(self.folder, self._start()))
        helping = {file for _, file in local_files(self.options)}
        if self.options.sibling:
            files = [self._with_siblings(file) for file in files if not self._is_sibling(file)]
            helping |= {sidecar.path for file in files for sidecar in file.sidecars}
        return [file for file in files if file.stamp.path not in helping]

    def _start(self) -> set[_Pattern]:
        patterns = (Path(pattern).parts for pattern in self.patterns or ["**"])
        return _unfolded((*parts, "*") if parts[-1] == "**" else parts for parts in patterns)

    def _takes(self, name: str, patterns: set[_Pattern]) -> bool:
        if is_hidden(name) or name.lower().endswith(_UNFINISHED):
            return False
        if not self.patterns:
            return bool(patterns) and (is_image(name) or is_archive(name))
        # "*" takes no sidecars, but "*.txt" may well mean rasters.
        return any(
            not deeper
            and fnmatchcase(name, glob)
            and (_lies_beside(glob) or not _lies_beside(name))
            for glob, *deeper in patterns
        )

    def _scan(self, folder: str, patterns: set[_Pattern]) -> Iterator[Arrival]:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
        beside: dict[str, list[str]] = defaultdict(list)
        names = {entry.name.lower(): entry.path for entry in entries}
        for name, path in names.items():
            if _lies_beside(name):
                for end in _END_OF_STEM.finditer(name):
                    beside[name[: end.start()]].append(path)
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                try:
                    if len(printable(entry.path).encode()) > _LONGEST_FOLDER:
                        raise OSError(0, f"its path is longer than {_LONGEST_FOLDER} bytes")
                    if deeper := _below(patterns, entry.name):
                        yield from self._scan(entry.path, deeper)
                except OSError as error:
                    _warn_once(f"{printable(entry.path)} is left out: {error.strerror}.")
            elif self._takes(entry.name, patterns) and (stamp := Stamp.of(entry.path)):
                name = entry.name.lower()
                stem = name.rpartition(".")[0] or name
                awaited = [
                    names.get(stem + ending.lower()) or names.get(name + ending.lower(), "")
                    for ending in self.wait_for
                ]
                # Of a.1.tif and a.tif, only the first has the sidecar a.1.tfw.
                own = [p for p in beside.get(stem, ()) if _belongs(p.lower(), stem, name)]
                sidecars = _stamps(sorted({*own, *awaited} - {entry.path}))
                yield Arrival(printable(entry.path), stamp, sidecars, all(awaited))

    def _is_sibling(self, file: Arrival) -> bool:
        """Whether a file is only the sibling of another, which may be yet to come."""
        path = file.stamp.path.removeprefix(self.folder)
        return any(
            new in path and old not in (path.replace(new, "") if old in new else path)
            for old, _, new in (change.partition(",") for change in self.options.sibling.values())
        )

    def _with_siblings(self, file: Arrival) -> Arrival:
        from refgrid.read.bandmath.companions import companion_locations

        found = companion_locations(file.stamp.path, self.options)
        siblings = _stamps(found[name] for name in self.options.sibling)
        others = tuple(stamp for stamp in siblings if stamp.path != file.stamp.path)
        return file._replace(sidecars=file.sidecars + others)


@lru_cache(1024)
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _lies_beside(name: str) -> bool:
    return is_sidecar(name) or name.lower().endswith(_POINT_FILES)


def _belongs(sidecar: str, stem: str, name: str) -> bool:
    own = sidecar.rpartition("/")[2]
    ending = own.removeprefix(name if own.startswith(name + ".") else stem)
    return ending.count(".") == 1 or ending.startswith((".aux.", ".gcps.", ".msk."))


def _stamps(paths: Iterable[str]) -> tuple[Stamp, ...]:
    return tuple(stamp for path in paths if (stamp := Stamp.of(path)))


def _unfolded(patterns: Iterable[_Pattern]) -> set[_Pattern]:
    """The patterns, and what is left of each where a leading ** stands for no folder."""
    found = set(patterns)
    shorter = [pattern[1:] for pattern in found if pattern[0] == "**"]
    return found | _unfolded(shorter) if shorter else found


def _below(patterns: set[_Pattern], folder: str) -> set[_Pattern]:
    if is_hidden(folder):
        return set()
    return _unfolded(
        pattern if pattern[0] == "**" else pattern[1:]
        for pattern in patterns
        if len(pattern) > 1 and fnmatchcase(folder, pattern[0])
    )
