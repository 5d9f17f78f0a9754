"""The daemon's settings file."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from refgrid.core.errors import InputError, UsageError
from refgrid.daemon.arrivals import Watch
from refgrid.daemon.toml_values import Table
from refgrid.database import layer_bands
from refgrid.model.export_options import ExportOptions, as_list, format_of
from refgrid.model.options import IngestOptions
from refgrid.pipeline.option_paths import local_files, whole_path, with_whole_paths
from refgrid.read.acquisition_time import parse_time
from refgrid.read.text.encoding import read_text

LOG_FORMATS = ("plain", "json")

_RENAMED = {"companions": "with", "since": "from", "columns": "column", "outlines": "outline"}


def _flags(kind: Any) -> dict[str, str]:
    """The fields of an options class, by the names of their flags."""
    return {_RENAMED.get(f.name, f.name).replace("_", "-"): f.name for f in fields(kind)}


_KEYS = ("every", "schedule", "settle", "timeout", "retry", "log", "metrics", "watch", "export")
_WATCH_KEYS = ("folder", "pattern", "layers", "layer", "wait-for", *_flags(IngestOptions))
_EXPORT_KEYS = ("out", "layers", "layer", *_flags(ExportOptions))
_Texts = str | Sequence[str]


@dataclass(frozen=True)
class Export:
    place: str  # in the settings file
    layers: list[str]
    out: str
    options: ExportOptions


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Durations are in seconds."""

    every: float
    schedule: str | None
    settle: float
    timeout: float
    retry: float
    log: str
    metrics: tuple[str, int] | None
    watches: list[Watch]
    exports: list[Export]

    def pause(self, elapsed: float) -> float:
        """The time until the next pass, when the last one took `elapsed`."""
        if self.schedule is None:
            return max(0.0, self.every - elapsed)
        return _until_next(self.schedule)


def read_settings(path: str | Path) -> Settings:
    """Read and check everything that can be checked without the database."""
    try:
        values = tomllib.loads(read_text(path))
    except InputError as error:
        raise UsageError(f"{path}: {error}") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f'{path} is not TOML: {error}. Text goes in straight quotes, as in every = "30s".'
        ) from None
    table, base = Table(values, str(path), _KEYS), Path(path).absolute().parent
    watches = [_watch(one, base) for one in table.tables("watch", _WATCH_KEYS)]
    exports = [_export(one, base, watches) for one in table.tables("export", _EXPORT_KEYS)]
    if not (watches or exports):
        raise table.fault("watch", "is missing. Add a [[watch]] table with folder and layers.")
    for number, export in enumerate(exports):
        if export.out in [earlier.out for earlier in exports[:number]]:
            raise UsageError(f"{export.place}: out is that of another export. Give each its own.")
    if (log := table.get("log", str, "plain")) not in LOG_FORMATS:
        raise table.fault("log", f'cannot be {log!r}. Give "plain" or "json".')
    return Settings(
        every=table.seconds("every", 30, zero=False),
        schedule=_schedule(table),
        settle=table.seconds("settle", 5),
        timeout=table.seconds("timeout", 900, zero=False),
        retry=table.seconds("retry", 60),
        log=log,
        metrics=_address(table),
        watches=watches,
        exports=exports,
    )


def _schedule(table: Table) -> str | None:
    schedule: str | None = table.get("schedule", str)
    if schedule is None:
        return None
    if "every" in table:
        raise table.fault("every", "and schedule both say when to look. Keep one.")
    try:
        _until_next(schedule)
    except ValueError:
        raise table.fault(
            "schedule",
            f"cannot be {schedule!r}. Give cron's five fields for a time that comes, such as "
            '"*/15 * * * *".',
        ) from None
    return schedule


def _until_next(schedule: str) -> float:
    from croniter import croniter

    now = datetime.now(UTC)
    return float(croniter(schedule, now).get_next(float)) - now.timestamp()


def _address(table: Table) -> tuple[str, int] | None:
    if (text := table.get("metrics", str)) is None:
        return None
    match = re.fullmatch(r"(?:\[?([\w.:-]*?)\]?:)?(\d{1,5})", text)
    if not match or int(match[2]) > 65535:
        raise table.fault("metrics", f'cannot be {text!r}. Give a port, or "HOST:PORT".')
    return match[1] or "127.0.0.1", int(match[2])


def _layers(table: Table, kind: Any) -> Any:
    if "layer" in table and "layers" in table:
        raise table.fault("layer", "and layers are the same setting. Keep one.")
    return table.require("layer" if "layer" in table else "layers", kind, '["red"]')


def _watch(table: Table, base: Path) -> Watch:
    folder = Path(whole_path(table.require("folder", str, '"incoming"'), base))
    if not (folder.is_absolute() and folder.is_dir()):
        raise table.fault("folder", f"{folder} is not a local folder. Make it, or mend the path.")
    patterns = as_list(table.get("pattern", _Texts))
    for pattern in patterns:
        if not Path(pattern).parts or pattern.startswith("/") or ".." in Path(pattern).parts:
            raise table.fault("pattern", f'cannot be {pattern!r}. Give one such as "**/*.tif".')
    options = with_whole_paths(
        table.options(IngestOptions, _flags(IngestOptions), confined=True), base
    )
    for key, file in local_files(options):
        if not os.path.lexists(file) and not re.search(r"\.(zip|tar|tgz|tar\.gz)[/!]", file):
            raise table.fault(key, f"names {file}, and there is no such file. Mend the path.")
    layers = _layers(table, _Texts | Mapping[str, str])
    try:
        feeds = layer_bands(layers)
        _check_texts(options)
    except UsageError as error:
        raise table.reworded(error) from None
    return Watch(
        place=table.place,
        # Not resolved: a link that is pointed elsewhere must not change what the files are called.
        folder=os.path.normpath(folder) if ".." not in folder.parts else str(folder.resolve()),
        patterns=patterns,
        feeds=feeds,
        wait_for=as_list(table.get("wait-for", _Texts)),
        options=options,
    )


def _check_texts(options: IngestOptions) -> None:
    """Refuse now what an ingest would refuse at every file."""
    if options.time is not None:
        parse_time(options.time)
    for key, text in (("crs", options.crs), ("plane", options.plane)):
        if text not in (None, "local"):
            _check_crs(text, key)
    if options.keep is not None:
        from refgrid.read.bandmath.parser import parse

        try:
            parse(options.keep)
        except UsageError as error:
            raise UsageError(f"keep: {error}") from None
    if options.companions or options.sibling:
        from refgrid.read.bandmath.companions import companion_locations

        companion_locations("", options)
    if bool(options.lat) != bool(options.lon):
        raise UsageError("lat and lon go together. Give both.")


def _check_crs(text: Any, key: str) -> None:
    from refgrid.core.crs import parse_crs

    parse_crs(text, key)


def _export(table: Table, base: Path, watches: Sequence[Watch]) -> Export:
    out = os.path.normpath(whole_path(table.require("out", str, '"maps/red.tif"'), base))
    options: ExportOptions = table.options(ExportOptions, _flags(ExportOptions))
    try:
        format_of(out, options)
        if options.to is not None:
            _check_crs(options.to, "to")
    except UsageError as error:
        raise table.reworded(error) from None
    if any(watch.would_take(out) for watch in watches):
        raise table.fault("out", "lies where it would be ingested again. Write it elsewhere.")
    options = replace(
        options,
        outlines=[whole_path(file, base) for file in as_list(options.outlines)] or None,
        basemap=options.basemap and whole_path(options.basemap, base),
    )
    return Export(table.place, as_list(_layers(table, _Texts)), out, options)
