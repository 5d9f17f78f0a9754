"""How an image is read, placed and weighed. Each field has the name of its command-line flag."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path

from refgrid.core.errors import UsageError

PLANE_MODELS = (
    "conformal", "affine", "projective", "poly2", "poly3", "tps", "tin", "scanner", "conical",
)  # fmt: skip
TERRAIN_MODELS = ("frame", "dlt", "relief", "rpc")
SENSOR_KEYS = ("altitude", "scan_angle", "tilt", "arc_radius", "line_time", "nadir", "focal")
OVERLAPS = ("exact", "separable", "centre")


def require_choice(flag: str, value: str, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if value not in choices:
        raise UsageError(f"{flag} cannot be {value!r}. Choose from: {', '.join(choices)}.")


def require_positive(flag: str, value: float | None) -> None:
    """Refuse a value that is given and is not a finite number above 0."""
    if value is not None and not 0 < value < math.inf:
        raise UsageError(f"{flag} cannot be {value}. Give a number above 0.")


@dataclass(frozen=True, kw_only=True)
class PlacementOptions:
    """Where an image lies. An option always wins over what the file says."""

    crs: str | None = None
    tolerance: float | None = None
    gcps: str | Path | None = None
    link_unit: str | None = None
    model: str = "auto"
    outliers: str = "drop"
    plane: str | None = None
    inverse_projection: str = "exact"
    max_error: float | None = None
    sensor: Mapping[str, str | float] = field(default_factory=dict)
    dem: str | Path | None = None
    height: float | None = None
    geoid: str | float | None = None
    camera: str | Path | None = None
    orientation: str | Path | None = None
    lat: str | None = None
    lon: str | None = None

    def __post_init__(self) -> None:
        require_choice("--model", self.model, ("auto", *PLANE_MODELS, *TERRAIN_MODELS))
        require_choice("--outliers", self.outliers, ("drop", "keep"))
        require_choice("--inverse-projection", self.inverse_projection, ("exact", "rational"))
        require_positive("--tolerance", self.tolerance)
        require_positive("--max-error", self.max_error)
        for key in self.sensor:
            require_choice("A key of --sensor", key, SENSOR_KEYS)
        if self.dem is not None and self.height is not None:
            raise UsageError("--dem and --height both give the terrain. Use one of them.")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Which of an image's pixels count, and what their values mean."""

    time: str | date | datetime | None = None
    nodata: float | None = None
    scale: float | None = None
    offset: float | None = None
    keep: str | None = None
    companions: Mapping[str, str | Path] = field(default_factory=dict)  # --with NAME=FILE
    sibling: Mapping[str, str] = field(default_factory=dict)  # NAME: "OLD,NEW"
    select: Mapping[str, str] = field(default_factory=dict)  # a netCDF dimension: its value
    # When set, a file may not make the reader open other paths or the network (a VRT, say).
    confined: bool = False

    def __post_init__(self) -> None:
        for flag, value in (("--scale", self.scale), ("--offset", self.offset)):
            if value is not None and not math.isfinite(value):
                raise UsageError(f"{flag} cannot be {value}. Give a finite number.")


@dataclass(frozen=True, kw_only=True)
class IngestOptions(ReadOptions, PlacementOptions):
    """Everything that `refgrid ingest` takes, but its files and layers."""

    overlap: str = "exact"
    replace: bool = False
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        ReadOptions.__post_init__(self)
        PlacementOptions.__post_init__(self)
        require_choice("--overlap", self.overlap, OVERLAPS)
        require_positive("--workers", self.workers)
