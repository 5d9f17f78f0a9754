"""Audits a layer's scenes from its ledger."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from refgrid.core.arrays import Floats, Ints
from refgrid.core.errors import NoDataError, RefgridError, UsageError
from refgrid.core.logs import get_logger
from refgrid.core.progress import Progress
from refgrid.export.audit.compare import Comparison
from refgrid.export.audit.judge import judge
from refgrid.export.cube.protocol import whole_grid
from refgrid.model.audit import SceneAudit
from refgrid.model.export_formats import require_png
from refgrid.model.layer import Layer
from refgrid.store.observations import Observations, ObservedScene
from refgrid.store.server.connection import Server
from refgrid.store.snapshot import Selection, snapshot
from refgrid.weigh.sums import TILE, Tile

log = get_logger(__name__)

_MOST_HELD = 2**23  # scenes times cells, at 16 bytes each


def audit(server: Server, name: str, plot: Path | None, progress: Progress) -> list[SceneAudit]:
    if plot:
        require_png(plot)
    with snapshot(server, [name], 1) as moment:
        (layer,) = moment.layers
        if layer.categorical:
            raise UsageError(
                f"{name} holds classes, which have no median to audit a scene against. Ingest a "
                "test such as 'water=b1 == 11' into a layer of values, and audit that."
            )
        # One tile of a pass may be wrong while the others are sound, so they are read apart.
        apart = Selection(replace(layer, once_per_pass=False), date.min, date.max)
        ledger = Observations(moment, apart, whole_grid(layer.grid))
        passes = _passes(layer, ledger)
        scenes, sizes = [scene for own in passes for scene in own], [len(own) for own in passes]
        numbers, tiles = {scene.id: n for n, scene in enumerate(scenes)}, ledger.tiles()
        comparison = Comparison(_days(passes).repeat(sizes), np.arange(len(sizes)).repeat(sizes))
        for done, (tile, depth) in enumerate(tiles.items()):
            progress("Comparing scenes", done, len(tiles))
            for present, means in _stacks(ledger, tile, depth, numbers) if depth > 1 else ():
                comparison.add(present, means)

    found = [
        SceneAudit(
            id=scene.id, name=scene.name, time=scene.time, cells=verdict.cells,
            bias=verdict.bias if verdict.cells else None,
            rms=verdict.rms if verdict.cells else None,
            score=verdict.score, fault=verdict.fault,
        )
        for scene, verdict in zip(scenes, judge(comparison), strict=True)
    ]  # fmt: skip
    found.sort(key=lambda scene: (-(scene.score or 0), -(scene.rms or 0), scene.id))
    if plot:
        from refgrid.export.maps.audit_plot import plot_audit

        plot_audit(layer, found, plot)
    return found


def _passes(layer: Layer, ledger: Observations) -> list[list[ObservedScene]]:
    """The scenes of each observation, in the order of time."""
    scenes, (compacted, _) = ledger.scenes(), ledger.compacted()
    if compacted and not scenes:
        raise RefgridError(
            f"all scenes of {layer.name} have been compacted, so their own values are gone. "
            "Ingest them into a new layer to audit them."
        )
    if not scenes:
        raise NoDataError(f"{layer.name} holds no scenes. Put some in with `refgrid ingest`.")
    if compacted:
        log.warning("%d scenes of %s have been compacted, and are left out.", compacted, layer.name)
    passes: dict[object, list[ObservedScene]] = {}
    for scene in scenes:
        shared = layer.once_per_pass and (scene.overpass or scene.time)
        passes.setdefault(shared or scene.id, []).append(scene)
    return list(passes.values())


def _days(passes: list[list[ObservedScene]]) -> Floats:
    """From the first. Undated scenes, which come last, are put with the last dated one."""
    seconds = np.array([scenes[0].time.timestamp() for scenes in passes if scenes[0].time] or [0.0])
    return np.asarray(np.pad(seconds - seconds[0], (0, len(passes) - len(seconds)), "edge") / 86400)


def _stacks(
    ledger: Observations, tile: Tile, depth: int, numbers: Mapping[int, int]
) -> Iterator[tuple[Ints, Floats]]:
    """A tile's scenes and their means, in as many parts as fit in memory."""
    width = max(1, _MOST_HELD // depth)
    for start in range(0, TILE * TILE, width):
        held: dict[int, Floats] = {}
        for _, entry, sums in ledger.of_tile(tile):
            if (number := numbers.get(entry)) is not None:
                held[number] = sums[:, start : start + width] + held.get(number, 0)
        present = sorted(held)
        with np.errstate(invalid="ignore"):
            means = np.array([held[number][1] / held.pop(number)[0] for number in present])
        yield np.array(present), means
