"""`refgrid db`: the private cluster, and the schema."""

import os
from pathlib import Path
from typing import Annotated

import typer

from refgrid.cli.common import Call, group, option, with_call
from refgrid.core.errors import UsageError
from refgrid.core.redact import redact, without_password


def register(app: typer.Typer) -> None:
    commands = group(app, "db", "Start, stop and upgrade the database; let roles in.")
    for command in (start, stop, url, upgrade, upgrade_server, grant):
        commands.command()(command)


@with_call
def start(call: Call) -> None:
    """Start the private cluster, and make it first if need be. Safe to repeat."""
    from refgrid.store.server.cluster import Cluster

    cluster = Cluster()
    started = not _is_elsewhere(call) and cluster.start()
    url = redact(call.connect().url)
    call.report({"started": started, "url": url}, f"The database is running at {url}")


@with_call
def stop(call: Call) -> None:
    """Stop the private cluster. Safe to repeat."""
    from refgrid.store.server.cluster import Cluster

    stopped = Cluster().stop()
    text = "Stopped the private database." if stopped else "The private database is not running."
    call.report({"stopped": stopped}, text)


@with_call
def url(call: Call) -> None:
    """Print the database's URL, without its password.

    \b
    Example:
      psql "$(refgrid db url)" -c "SELECT * FROM refgrid.layer"
    """
    from refgrid.store.server.connection import Server
    from refgrid.store.server.schema import install_if_empty

    server = Server(call.url)
    if server.cluster:
        install_if_empty(server)
    address = without_password(server.url)
    call.report({"url": address}, address)


@with_call
def upgrade(call: Call) -> None:
    """Migrate the database to this release's schema, in one transaction."""
    from refgrid import database

    before, after = database.upgrade(call.url)
    text = "is up to date" if before == after else f"was {before or 'empty'}, and is now upgraded"
    call.report({"before": before, "after": after}, f"The schema {text} (revision {after}).")


@with_call
def upgrade_server(
    call: Call,
    old_bin: Annotated[
        Path | None,
        option("--old-bin", "DIR", "The old PostgreSQL's programs, if in an unusual place."),
    ] = None,
) -> None:
    """Move the private cluster to the newest PostgreSQL that is installed.

    It copies every database and role, and keeps the old cluster until you delete it.
    """
    from refgrid.store.server.cluster import Cluster

    if _is_elsewhere(call):
        raise UsageError(
            "this moves only the private cluster, and --db or REFGRID_DB names another server. "
            "Leave them out, or upgrade that server with PostgreSQL's own tools."
        )
    cluster = Cluster()
    before, after, kept = cluster.upgrade_server(old_bin)
    cluster.start()
    text = (
        f"The private database has moved from PostgreSQL {before} to {after}. "
        f"Once `refgrid check` passes, you may delete the old one: {kept}"
        if kept
        else f"The private database is on PostgreSQL {after}, and no newer one was found."
    )
    call.report({"before": before, "after": after, "kept": kept}, text)


def _is_elsewhere(call: Call) -> bool:
    return bool(call.url or os.environ.get("REFGRID_DB"))


@with_call
def grant(
    call: Call,
    role: Annotated[str, typer.Argument(metavar="ROLE", help="A role of the server.")],
    write: Annotated[
        bool, typer.Option("--write", help="Let it ingest and remove scenes too.")
    ] = False,
) -> None:
    """Let an existing role read, or also ingest into, all present and future layers.

    \b
    Examples:
      refgrid db grant analyst
      refgrid db grant feeder --write
    """
    call.connect().grant(role, write=write)
    may = "read and ingest into" if write else "read"
    call.report({"role": role, "write": write}, f"Role {role} may {may} all layers.")
