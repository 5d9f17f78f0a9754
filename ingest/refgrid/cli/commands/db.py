"""`refgrid db`: the private cluster, and the schema."""

import os

import typer

from refgrid.cli.common import Call, group, with_call
from refgrid.core.redact import redact, without_password


def register(app: typer.Typer) -> None:
    commands = group(app, "db", "Start, stop and upgrade the database; let roles in.")
    for command in (start, stop, url, upgrade):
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


def _is_elsewhere(call: Call) -> bool:
    return bool(call.url or os.environ.get("REFGRID_DB"))
