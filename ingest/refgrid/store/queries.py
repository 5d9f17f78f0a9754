"""Calls the SQL functions that answer questions about places."""

from datetime import date
from typing import Any

from refgrid.model.layer import Layer
from refgrid.model.series import SeriesStep
from refgrid.store.server.connection import Connection


def series(connection: Connection, layer: Layer, x: float, y: float) -> list[SeriesStep]:
    """The periods of the cell at a position in the grid's CRS."""
    query = "SELECT * FROM refgrid.series(%s, ST_MakePoint(%s, %s))"
    return [SeriesStep(*row) for row in connection.execute(query, [layer.name, x, y])]


def zonal(
    connection: Connection, layer: Layer, zone: bytes | None, days: tuple[date, date] | None
) -> list[tuple[Any, ...]]:
    """The rows of `zonal`, or of `zonal_classes`, for a zone in EWKB."""
    function = "zonal_classes" if layer.categorical else "zonal"
    query = f"SELECT * FROM refgrid.{function}(%s, ST_GeomFromEWKB(%s), %s, %s)"
    return connection.execute(query, [layer.name, zone, *(days or (None, None))]).fetchall()
