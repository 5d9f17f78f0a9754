"""Tells whether a pooler keeps each client on a server connection of its own."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import psycopg

from refgrid.core.errors import DatabaseError


def require_session_pooling(
    connection: psycopg.Connection[Any], connect: Callable[[], psycopg.Connection[Any]]
) -> None:
    """Refuse a pooler in transaction or statement mode, having set and changed nothing.

    An ingest's settings and its lock belong to its session, so there they would pass to strangers.
    """
    own = _backend(connection)
    if own == connection.info.backend_pid:  # a pooler makes up a number of its own
        return
    # A pool that hands out its connections in turn moves a client at once. One that reuses the
    # latest gives two clients the same.
    if _backend(connection) == own:
        with closing(connect()) as second:
            other = _backend(second)
            stay = (_backend(connection), _backend(second)) == (own, other)
            if stay and other != own:
                return
    raise DatabaseError(
        "the database's URL leads to a pooler, such as PgBouncer, in transaction or statement "
        "mode, and refgrid needs a session of its own. Nothing was changed. Connect to PostgreSQL "
        "directly, or through a pool with pool_mode = session."
    )


def _backend(connection: psycopg.Connection[Any]) -> int:
    ((pid,),) = connection.execute("SELECT pg_catalog.pg_backend_pid()", prepare=False)
    return int(pid)
