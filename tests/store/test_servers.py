"""Servers as administrators set them up: pooled, with time limits, and vacuumed."""

import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

import refgrid
from refgrid.store.ledger import brin
from refgrid.store.ledger.fold import folding
from tests.support.world import BANDS, LAYER_FLAGS, assert_holds, wait_until, write_scenes

SETTINGS = "SELECT name, setting FROM pg_settings WHERE source = 'session'"


def answers(url):
    with suppress(psycopg.OperationalError), psycopg.connect(url):
        return True


@contextmanager
def pgbouncer(url, mode, settings=""):
    """The URL of a PgBouncer in front of a database, on a Unix socket."""
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if not program:
        pytest.skip("PgBouncer is not installed")
    given = conninfo_to_dict(url)
    keys = [key for key in ("host", "port", "dbname", "user", "password") if key in given]
    with tempfile.TemporaryDirectory(prefix="refgrid-test-") as name:
        folder, account = Path(name), {}
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\npooled = {' '.join(f'{key}={given[key]!r}' for key in keys)}\n"
            f"[pgbouncer]\nunix_socket_dir = {folder}\nauth_type = any\n"
            f"pool_mode = {mode}\n{settings}\n"
        )
        if os.geteuid() == 0:  # it will not run as root
            server = Path(given["host"])
            account = {"user": server.stat().st_uid if server.is_dir() else 65534}
            os.chown(folder, account["user"], -1)
        process = subprocess.Popen([program, "--quiet", folder / "pgbouncer.ini"], **account)
        try:
            pooled = make_conninfo(host=name, port=6432, dbname="pooled", user=given["user"])
            wait_until(lambda: answers(pooled), seconds=30)
            yield pooled
        finally:
            process.kill()
            process.wait()


@contextmanager
def clients(url, count):
    """Clients that each hold one of the pool's server connections."""
    connections = [psycopg.connect(url) for _ in range(count)]
    for connection in connections:
        connection.execute("SELECT")
    yield connections
    for connection in connections:
        connection.commit()
        connection.close()


@pytest.mark.parametrize(
    ("settings", "warm"), [("", 1), ("", 3), ("server_round_robin = 1", 2)], ids=str
)
def test_a_pool_of_transactions_is_refused_and_left_clean(world, cli, tmp_path, settings, warm):
    with pgbouncer(world.url, "transaction", settings) as url:
        with clients(url, warm):
            pass
        said = cli("ingest", *write_scenes(tmp_path, 1), *LAYER_FLAGS, "--db", url, code=1).err
        assert "pool_mode = session" in said
        with clients(url, warm + 1) as others:
            left = {row for other in others for row in other.execute(SETTINGS)}
    # PgBouncer itself sets these for each client.
    assert {name for name, _ in left} <= {"application_name", "client_encoding"}
    assert world.scenes() == []


def test_a_pool_of_transactions_gets_no_schema(empty_url, cli):
    with pgbouncer(empty_url, "transaction") as url:
        for command in (["status"], ["db", "upgrade"]):
            assert "Nothing was changed" in cli(*command, "--db", url, code=1).err
    with psycopg.connect(empty_url) as connection:
        assert connection.execute("SELECT to_regnamespace('refgrid')").fetchone() == (None,)


def test_a_pool_of_sessions_works(world, cli, tmp_path):
    files = write_scenes(tmp_path, 3)
    with pgbouncer(world.url, "session") as url:
        cli("ingest", files[0], *LAYER_FLAGS, "--db", url)
        cli("ingest", *files, *LAYER_FLAGS, "--db", url)
        cli("scene", "remove", *(s.id for s in world.scenes()[:2]), "--db", url)
        cli("export", "value", tmp_path / "map.tif", "--db", url)
        with clients(url, 3) as others:
            left = {name for other in others for name, _ in other.execute(SETTINGS)}
    assert left <= {"application_name", "client_encoding"}
    assert_holds(world, files[1:])


def test_a_fold_outlasts_the_servers_time_limits(world, sql, tmp_path):
    files = write_scenes(tmp_path, 2)
    limits = sql(
        "SELECT name FROM pg_settings "
        "WHERE name IN ('statement_timeout', 'lock_timeout', 'transaction_timeout')"
    )
    options = " ".join(f"-c {name}=300ms" for (name,) in limits)
    limited = refgrid.connect(make_conninfo(world.url, options=options))
    waiting = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = %s"
    with ThreadPoolExecutor(1) as thread, psycopg.connect(world.url) as other_fold:
        other_fold.execute("SELECT FROM refgrid.layer FOR NO KEY UPDATE")
        ingest = thread.submit(limited.ingest, files, BANDS)
        wait_until(lambda: ingest.done() or sql(waiting, "transactionid"))
        time.sleep(0.5)
        other_fold.commit()
        ingest.result().raise_for_failures()
    assert_holds(world, files)


@pytest.mark.parametrize("crashes", [True, False])
def test_a_fold_keeps_vacuums_out_only_where_they_could_crash_the_server(
    world, sql, monkeypatch, tmp_path, crashes
):
    (scene,) = world.ingest(write_scenes(tmp_path, 1), "value=1").scenes
    monkeypatch.setattr("refgrid.store.ledger.fold.vacuum_may_crash", lambda _: crashes)
    with world._server.connect() as side, folding(world._server, side) as fold:
        fold.share([world.layer("value")])
        fold.apply(world.layer("value"), removed=[scene.id])
        fold.settle()
        sql("VACUUM (SKIP_LOCKED) refgrid.value_cells")
        assert sql("SELECT count(*) FROM refgrid.value_mean") > [(0,)]
        fold.abandon()
    vacuums = sql("SELECT pg_stat_get_vacuum_count('refgrid.value_cells'::regclass)")
    assert vacuums == [(0 if crashes else 1,)]


def test_an_old_minor_release_is_safe_only_with_a_postgis_that_merges(world, sql, monkeypatch):
    merges = sql("SELECT to_regproc('geom2d_brin_inclusion_merge') IS NOT NULL")[0][0]
    with world._server.connect() as connection:
        major, minor = divmod(connection.info.server_version, 10_000)
        monkeypatch.setitem(brin._FIRST_SAFE_MINOR, major, minor)
        assert not brin.vacuum_may_crash(connection)
        monkeypatch.setitem(brin._FIRST_SAFE_MINOR, major, minor + 1)
        assert brin.vacuum_may_crash(connection) != merges
