"""Counts staged scenes and removes counted ones: the catalog's side of a fold."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from psycopg.types.json import Jsonb

from refgrid.core.errors import DatabaseError, InputError, NotFoundError, UsageError
from refgrid.core.units import same_units
from refgrid.model.layer import Layer
from refgrid.read.source import Band
from refgrid.store import lookup
from refgrid.store.ledger import entries as ledger
from refgrid.store.ledger.fold import Fold, folding
from refgrid.store.server.connection import Connection, Server


@dataclass(kw_only=True)
class NewScene:
    """A scene on its way in. Its id is that of its ledger entry."""

    layer: Layer
    name: str
    location: str
    digest: str
    band: Band
    step: str
    options: Mapping[str, Any]
    id: int = 0
    time: datetime | None = None
    placement: Mapping[str, Any] = field(default_factory=dict)
    footprint: bytes | None = None  # WKB
    pixels: float = 0.0
    left_out: float = 0.0
    replaces: tuple[int, ...] = ()

    @property
    def identity(self) -> tuple[str, str, str, str]:
        return self.layer.name, self.digest, self.band.key, self.step


@dataclass(frozen=True)
class Twin:
    """The scene that already counts the same content."""

    id: int
    name: str
    options: Mapping[str, Any]
    reading: Mapping[str, Any]
    time: datetime | None


def find_twin(connection: Connection, scene: NewScene) -> Twin | None:
    row = connection.execute(
        "SELECT id, name, options, reading, time FROM refgrid.scene "
        "WHERE (layer, digest, band, step) = (%s, %s, %s, %s)",
        scene.identity,
    ).fetchone()
    return Twin(*row) if row else None


def find_overwritten(connection: Connection, scene: NewScene) -> int | None:
    """The last scene of this band that came from the same location, with other content."""
    ((found,),) = connection.execute(
        "SELECT max(id) FROM refgrid.scene "
        "WHERE (layer, name, location, band) = (%s, %s, %s, %s) AND digest <> %s",
        [scene.layer.name, scene.name, scene.location, scene.band.key, scene.digest],
    ).fetchall()
    return int(found) if found else None


def find_replaced(
    connection: Connection, scene: NewScene, spared: Collection[int]
) -> tuple[int, ...]:
    """The earlier scenes of the layer with this content or file name, but for those `spared`.

    Where some of them are of this scene's band, the file's other bands stay.
    """
    rows = connection.execute(
        "SELECT id, digest, location, id <> entry_id, band FROM refgrid.scene "
        "WHERE layer = %s AND (digest = %s OR name = %s) AND id <> ALL(%s::bigint[]) ORDER BY id",
        [scene.layer.name, scene.digest, scene.name, list(spared)],
    ).fetchall()
    # Products often give files the same name in different folders.
    if len({row[2] for row in rows}) > 1:
        same_file = [row for row in rows if scene.digest == row[1] or scene.location == row[2]]
        if not same_file:
            raise InputError(
                f"scenes {_listed(row[0] for row in rows)} of layer {scene.layer.name} all have "
                "this name, from other folders. Take the right one out with "
                "`refgrid scene remove`, and ingest without --replace."
            )
        rows = same_file
    rows = [row for row in rows if row[4] == scene.band.key] or rows
    if compacted := [row[0] for row in rows if row[3]]:
        raise InputError(_compacted(compacted))
    return tuple(row[0] for row in rows)


def current_units(
    connection: Connection, layer: Layer, leaving: Collection[int] = ()
) -> str | None:
    """The layer's units once the scenes `leaving` are gone."""
    row = connection.execute(
        "SELECT units FROM refgrid.layer WHERE id = %s AND EXISTS ("
        "SELECT FROM refgrid.scene WHERE scene.layer = layer.name AND id <> ALL(%s::bigint[]))",
        [layer.id, list(leaving)],
    ).fetchone()
    return row[0] if row else None


def require_units(scene: NewScene, units: str | None) -> None:
    if units and scene.band.units and not same_units(units, scene.band.units):
        raise InputError(
            f"its values are in {scene.band.units!r}, and layer {scene.layer.name} holds "
            f"{units!r}. Put it in another layer, or convert it with an expression in --layer."
        )


def count(fold: Fold, scenes: Sequence[NewScene]) -> None:
    """Fold staged scenes in, and those that they replace out. The layers must be locked."""
    layers = {scene.layer.id: scene.layer for scene in scenes}
    removed = {number for scene in scenes for number in scene.replaces}
    for layer in layers.values():
        own = [scene for scene in scenes if scene.layer.id == layer.id]
        fold.apply(layer, [scene.id for scene in own], {n for scene in own for n in scene.replaces})
    fold.settle()
    connection = fold.connection
    if removed:
        _delete(connection, removed, layers.values())
    counted = connection.execute(
        "UPDATE refgrid.ledger_entry SET run = NULL WHERE id = ANY(%s::bigint[])",
        [[scene.id for scene in scenes]],
    )
    if counted.rowcount != len(scenes):
        raise DatabaseError("the staged sums were lost with a connection. Run the command again.")
    _insert(connection, scenes)
    for scene in scenes:
        _describe_layer(connection, scene.layer, scene.band)


def remove(server: Server, ids: Collection[int]) -> None:
    """Take scenes out, all or none, as if they had never been there."""
    with server.connect() as side, folding(server, side) as fold:
        layers = [lookup.layer(side, name) for name in set(_removable(side, ids).values())]
        fold.lock(layers)
        owners = _removable(side, ids)  # again, now that nobody else can remove them
        for layer in layers:
            fold.apply(layer, removed=[number for number in owners if owners[number] == layer.name])
        fold.settle()
        _delete(fold.connection, ids, layers)


def _removable(connection: Connection, ids: Collection[int]) -> dict[int, str]:
    rows = connection.execute(
        "SELECT id, layer, id <> entry_id FROM refgrid.scene WHERE id = ANY(%s::bigint[])",
        [[number for number in ids if abs(number) < 2**63]],
    ).fetchall()
    owners = {number: layer for number, layer, _ in rows}
    if unknown := set(ids) - set(owners):
        raise no_such_scenes(unknown)
    if compacted := [number for number, _, merged in rows if merged]:
        raise UsageError(_compacted(compacted))
    return owners


def no_such_scenes(ids: Iterable[int]) -> NotFoundError:
    return NotFoundError(f"there is no scene {_listed(ids)}. `refgrid scene list` shows the ids.")


def _compacted(ids: Iterable[int]) -> str:
    return (
        f"scene {_listed(ids)} has been compacted, so it can no longer be taken out on its own. "
        "Drop the layer, and ingest the other scenes again."
    )


def _listed(ids: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(ids)))


def _delete(connection: Connection, ids: Iterable[int], layers: Iterable[Layer]) -> None:
    ledger.delete_entries(connection, ids)
    for layer in layers:
        # What an emptied layer learnt from its scenes goes with them.
        connection.execute(
            """
            WITH emptied AS (
                UPDATE refgrid.layer SET units = NULL
                WHERE id = %s
                  AND NOT EXISTS (SELECT FROM refgrid.scene WHERE scene.layer = layer.name)
                RETURNING name)
            DELETE FROM refgrid.legend WHERE layer IN (SELECT name FROM emptied)
            """,
            [layer.id],
        )


def _insert(connection: Connection, scenes: Sequence[NewScene]) -> None:
    connection.cursor().executemany(
        """
        INSERT INTO refgrid.scene (id, entry_id, layer, name, time, footprint, location, digest,
                                   band, step, options, reading, placement, pixels, left_out)
        VALUES (%(id)s, %(id)s, %(layer)s, %(name)s, %(time)s, ST_GeomFromWKB(%(footprint)s, 4326),
                %(location)s, %(digest)s, %(band)s, %(step)s, %(options)s, %(reading)s,
                %(placement)s, %(pixels)s, %(left_out)s)
        """,
        [
            vars(scene)
            | {
                "layer": scene.layer.name,
                "band": scene.band.key,
                "options": Jsonb(scene.options),
                "reading": Jsonb(as_json(scene.band.reading)),
                "placement": Jsonb(as_json(scene.placement)),
            }
            for scene in scenes
        ],
    )


def as_json(value: Mapping[str, Any]) -> Any:
    """The mapping as jsonb will give it back. JSON has no NaN or infinity, so they become text."""
    return json.loads(json.dumps(dict(value), default=str), parse_constant=str)


def _describe_layer(connection: Connection, layer: Layer, band: Band) -> None:
    if band.units:
        connection.execute(
            "UPDATE refgrid.layer SET units = %s WHERE id = %s AND units IS NULL",
            [band.units, layer.id],
        )
    classes = sorted({*band.class_names, *band.colours})
    if not (layer.categorical and classes):
        return
    colours = ["#" + bytes(band.colours[c]).hex() if c in band.colours else None for c in classes]
    connection.execute(
        """
        INSERT INTO refgrid.legend AS known
        SELECT %s, * FROM unnest(%s::bigint[], %s::text[], %s::text[])
        ON CONFLICT (layer, class) DO UPDATE
        SET name = coalesce(known.name, excluded.name),
            colour = coalesce(known.colour, excluded.colour)
        WHERE (known.name IS NULL AND excluded.name IS NOT NULL)
           OR (known.colour IS NULL AND excluded.colour IS NOT NULL)
        """,
        [layer.name, classes, [band.class_names.get(c) for c in classes], colours],
    )
