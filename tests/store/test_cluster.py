"""The private cluster, started by real commands."""

import os
import signal
import subprocess
import sys
import time

import psycopg
import pytest

from refgrid.core.errors import DatabaseError
from refgrid.store.server.binaries import find_binaries
from refgrid.store.server.cluster import Cluster


@pytest.fixture
def home(tmp_path, monkeypatch):
    try:
        find_binaries()
    except DatabaseError:
        pytest.skip("PostgreSQL's server programs are not installed")
    # Too long for a socket, awkward to quote, and closed to other accounts.
    folder = tmp_path / ("it's a, long folder " * 5) / "home"
    monkeypatch.setenv("REFGRID_HOME", str(folder))
    yield folder
    Cluster(folder).stop()


def start(*arguments):
    command = [sys.executable, "-m", "refgrid", *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_from_first_use_through_a_crash_to_a_stop(cli, home):
    racers = [start("db", "url") for _ in range(3)]
    # This returns only if the server holds none of the commands' pipes.
    (url,) = {racer.communicate(timeout=120)[0].strip() for racer in racers}
    assert [racer.returncode for racer in racers] == [0, 0, 0]
    cli("grid", "create", "g", "--bounds", 0, 0, 1, 1, "--cell", 1)
    with psycopg.connect(url) as connection:
        settings = "SELECT current_setting('fsync'), current_setting('listen_addresses')"
        assert connection.execute(settings).fetchone() == ("on", "")
        assert os.stat(connection.info.host).st_mode & 0o077 == 0  # noqa: PTH116

    os.kill(int((home / "cluster" / "postmaster.pid").read_text().split()[0]), signal.SIGQUIT)
    while (home / "cluster" / "postmaster.pid").exists():
        time.sleep(0.02)
    assert [grid["name"] for grid in cli("grid", "list", "--json").json] == ["g"]

    assert not cli("db", "start", "--json").json["started"]
    assert [cli("db", "stop", "--json").json["stopped"] for _ in range(2)] == [True, False]
    with pytest.raises(psycopg.OperationalError):
        psycopg.connect(url)


def test_missing_programs_name_the_install_command(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("REFGRID_PG_BIN", str(tmp_path))
    assert "apt-get install" in cli("grid", "list", code=1).err
