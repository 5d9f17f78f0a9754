"""What the catalog says of a scene, and what an ingest or a check reports."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from refgrid.core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Scene:
    """One band of one image, counted in one layer: a row of `refgrid.scene`."""

    id: int
    layer: str
    name: str
    time: datetime | None
    location: str
    digest: str
    band: str
    step: str
    pixels: float
    left_out: float
    options: dict[str, Any]
    reading: dict[str, Any]
    placement: dict[str, Any]
    ingested: datetime
    compacted: bool
    footprint: dict[str, Any] | None  # GeoJSON


@dataclass(frozen=True, kw_only=True)
class SceneOutcome:
    """What became of one scene. A skipped one has the id of the scene that was counted before."""

    id: int
    layer: str
    name: str
    location: str
    band: str
    step: str
    status: Literal["added", "replaced", "skipped"]
    time: datetime | None = None
    pixels: float = 0.0
    left_out: float = 0.0
    replaced: tuple[int, ...] = ()


@dataclass(frozen=True)
class Failure:
    """An input of which nothing was stored."""

    location: str
    error: str


@dataclass
class IngestReport:
    """The result of one call. One input's failure does not keep the others out."""

    scenes: list[SceneOutcome] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    created_grid: str | None = None
    created_layers: list[str] = field(default_factory=list)

    def raise_for_failures(self) -> None:
        """Raise an `InputError` if any input failed."""
        if self.failures:
            raise InputError("\n".join(f"{item.location}: {item.error}" for item in self.failures))


@dataclass(frozen=True, kw_only=True)
class CheckReport:
    """How a layer's cells compare with the sum of its ledger."""

    layer: str
    rows: int  # that the ledger gives
    missing: int
    extra: int
    different: int
    examples: tuple[str, ...]
    repaired: bool = False

    @property
    def ok(self) -> bool:
        return not (self.missing or self.extra or self.different)
