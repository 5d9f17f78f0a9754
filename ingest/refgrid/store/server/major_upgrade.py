"""Copies a cluster into one of a newer PostgreSQL.

By dump and restore: pg_upgrade would need both servers to have the same PostGIS.
"""

import shutil
import subprocess
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryFile

from refgrid.core.errors import DatabaseError
from refgrid.store.server.account import plain_environment
from refgrid.store.server.postmaster import Postmaster

_MADE_BY_INITDB = b"CREATE ROLE refgrid;\n"


def copy_cluster(old: Postmaster, new: Postmaster, binaries: Path) -> None:
    """Copy every role and database between two running servers, with the new one's programs."""

    def command(program: str, server: Postmaster) -> list[str | Path]:
        place = ["-h", str(server.socket_folder), "-p", str(server.port), "-U", "refgrid"]
        return [binaries / program, *place]

    psql = [*command("psql", new), "-Xq", "-v", "ON_ERROR_STOP=1", "-d", "postgres"]
    env, pipe, nowhere = plain_environment(), subprocess.PIPE, subprocess.DEVNULL
    with TemporaryFile() as errors:
        with (
            subprocess.Popen(
                command("pg_dumpall", old), stdout=pipe, stderr=errors, env=env
            ) as dump,
            subprocess.Popen(psql, stdin=pipe, stdout=nowhere, stderr=errors, env=env) as restore,
        ):
            assert dump.stdout and restore.stdin
            with suppress(BrokenPipeError), restore.stdin:
                restore.stdin.writelines(takewhile(_MADE_BY_INITDB.__ne__, dump.stdout))
                shutil.copyfileobj(dump.stdout, restore.stdin)
        if dump.returncode or restore.returncode:
            errors.seek(0)
            raise DatabaseError(
                "the private database could not be copied, and stays as it was:\n"
                + errors.read().decode(errors="replace").strip()[-2000:]
            )
    # A dump holds no statistics. Should this fail, autovacuum gathers them later.
    analyze = [*command("vacuumdb", new), "--all", "--analyze-only"]
    subprocess.run(analyze, capture_output=True, env=env)
