"""Decides what becomes of staged scenes, and counts them in one fold."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from refgrid.core.errors import InputError
from refgrid.model.layer import Layer
from refgrid.model.scene import Failure, IngestReport, SceneOutcome
from refgrid.read.acquisition_time import time_in_name
from refgrid.store.ledger import scenes, staging
from refgrid.store.ledger.fold import Fold, folding
from refgrid.store.ledger.scenes import NewScene, Twin
from refgrid.store.server.connection import Connection, Server

log = logging.getLogger(__name__)

# Merging scenes before a fold saves writes; folding now and then keeps what an interruption costs.
SCENES_A_FOLD = 256


class Batch:
    """The files that one call has staged and not yet counted."""

    def __init__(
        self,
        server: Server,
        connection: Connection,
        layers: Sequence[Layer],
        replace: bool,
        report: IngestReport,
    ) -> None:
        self._server, self._connection, self._layers = server, connection, layers
        self._replace, self._report = replace, report
        self._files: list[list[NewScene]] = []
        self._staged: dict[tuple[str, ...], NewScene] = {}
        self._counted: set[int] = set()  # by this call, which never replaces its own scenes
        self._looked_up: set[tuple[str, str, str]] = set()

    def is_wanted(self, scene: NewScene) -> bool:
        """False, and reported as skipped, if the scene counts already."""
        if earlier := self._staged.get(scene.identity):
            twin: Twin | None = Twin(
                earlier.id, earlier.name, scene.options, scene.band.reading, earlier.time
            )
        else:
            twin = self._blocking_twin(self._connection, scene)
        if twin:
            self._skip(scene, twin)
        elif not self._replace:
            scenes.require_units(scene, scenes.current_units(self._connection, scene.layer))
            self._warn_if_overwritten(scene)
        return twin is None

    def add(self, file: list[NewScene]) -> None:
        """Take the staged scenes of one file."""
        self._files.append(file)
        self._staged |= {scene.identity: scene for scene in file}
        if len(self._staged) >= SCENES_A_FOLD:
            self.commit()

    def fail(self, location: str, error: str) -> None:
        log.error("%s: %s", location, error)
        self._report.failures.append(Failure(location, error))

    def commit(self) -> None:
        """Count everything that is staged."""
        if self._staged:
            with folding(self._server, self._connection) as fold:
                fold.lock(self._layers)
                accepted = self._accept(fold.connection)
                scenes.count(fold, accepted)
            self._record(accepted)
        self._files, self._staged = [], {}

    @contextmanager
    def early_fold(self, file: list[NewScene]) -> Iterator[Fold | None]:
        """A fold that takes a lone image's tiles while it is weighed, and counts it at the end.

        None if the layers are busy, or if the image does more than add to them.
        """
        with folding(self._server, self._connection) as fold:
            alone = not self._staged and len({scene.layer.id for scene in file}) == len(file)
            if alone and fold.lock(self._layers, wait=False) and all(map(self._only_adds, file)):
                yield fold
                scenes.count(fold, file)
                early = True
            else:
                early = False
        if early:
            self._record(file)
        else:
            yield None

    def _only_adds(self, scene: NewScene) -> bool:
        connection = self._connection
        if self._replace and scenes.find_replaced(connection, scene, self._counted):
            return False
        scenes.require_units(scene, scenes.current_units(connection, scene.layer))
        return scenes.find_twin(connection, scene) is None

    def _blocking_twin(self, connection: Connection, scene: NewScene) -> Twin | None:
        twin = scenes.find_twin(connection, scene)
        return twin if twin and (not self._replace or twin.id in self._counted) else None

    def _accept(self, connection: Connection) -> list[NewScene]:
        """The scenes to count, decided under the layers' locks. The others are unstaged."""
        accepted: list[NewScene] = []
        units: dict[int, str | None] = {}
        for file in self._files:
            try:
                fresh = [scene for scene in file if self._is_fresh(connection, scene)]
                file_units = dict(units)
                for scene in fresh:
                    known = file_units.get(scene.layer.id) or scenes.current_units(
                        connection, scene.layer, scene.replaces
                    )
                    scenes.require_units(scene, known)
                    file_units[scene.layer.id] = known or scene.band.units
            except InputError as error:
                self.fail(file[0].location, str(error))
            else:
                accepted += fresh
                units = file_units
        refused = {scene.id for scene in self._staged.values()} - {scene.id for scene in accepted}
        staging.unstage(self._connection, refused)
        return accepted

    def _is_fresh(self, connection: Connection, scene: NewScene) -> bool:
        if twin := self._blocking_twin(connection, scene):
            self._skip(scene, twin)
        elif self._replace:
            scene.replaces = scenes.find_replaced(connection, scene, self._counted)
        return twin is None

    def _warn_if_overwritten(self, scene: NewScene) -> None:
        origin = scene.layer.name, scene.location, scene.band.key
        if origin not in self._looked_up:  # once for all the steps of a file
            self._looked_up.add(origin)
            if earlier := scenes.find_overwritten(self._connection, scene):
                log.warning(
                    "%s has changed since it was counted in %s, as scene %d, so both versions "
                    "will count. To keep only the new one, use --replace.",
                    scene.name, scene.layer.name, earlier,
                )  # fmt: skip

    def _skip(self, scene: NewScene, twin: Twin) -> None:
        reading = scenes.as_json(scene.band.reading)
        if (twin.options, scenes.as_json(twin.reading)) != (scene.options, reading):
            log.warning(
                "%s is already counted in %s, as scene %d, with other options, so it is skipped. "
                "To count it with these options instead, add --replace.",
                scene.name, scene.layer.name, twin.id,
            )  # fmt: skip
        elif twin.time and _is_dated_otherwise(scene, twin.name, twin.time):
            log.warning(
                "%s is skipped, though its name gives another date: it has the same content as "
                "%s, which is counted in %s on %s. To move that scene to this date, add --replace.",
                scene.name, twin.name, scene.layer.name, twin.time.date(),
            )  # fmt: skip
        self._report.scenes.append(SceneOutcome(id=twin.id, status="skipped", **_names(scene)))

    def _record(self, counted: Sequence[NewScene]) -> None:
        self._counted |= {scene.id for scene in counted}
        self._report.scenes += [
            SceneOutcome(
                id=scene.id,
                status="replaced" if scene.replaces else "added",
                time=scene.time,
                pixels=scene.pixels,
                left_out=scene.left_out,
                replaced=scene.replaces,
                **_names(scene),
            )
            for scene in counted
        ]


def _is_dated_otherwise(scene: NewScene, twin_name: str, twin_time: datetime) -> bool:
    """Whether the twin was dated by its name, and this scene's name gives another day."""
    if scene.layer.period == "all" or scene.step or time_in_name(twin_name) != twin_time:
        return False
    named = time_in_name(scene.name)
    return named is not None and named.date() != twin_time.date()


def _names(scene: NewScene) -> dict[str, Any]:
    return {
        "layer": scene.layer.name,
        "name": scene.name,
        "location": scene.location,
        "band": scene.band.key,
        "step": scene.step,
    }
