"""The private PostgreSQL cluster: the database that needs no set-up."""

import fcntl
import hashlib
import logging
import os
import pwd
import re
import secrets
import shutil
import socket
import stat
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from refgrid.core.errors import DatabaseError
from refgrid.store.server.binaries import find_binaries

log = logging.getLogger(__name__)

_SOCKET = ".s.PGSQL.5432"
_LONGEST_SOCKET_PATH = 100  # bytes
_WAIT_SECONDS = 600  # recovery after a crash can take minutes
_WAL_FILE_BYTES = 16 * 2**20
_LINGER_SECONDS = 15
_LINGERING = re.compile("pre-existing shared memory block|lock file .* already exists")
_SETTINGS = """
# refgrid
listen_addresses = ''
port = 5432
shared_buffers = 256MB
max_wal_size = 4GB
jit = off
timezone = 'UTC'
"""


class Cluster:
    """A cluster under `home`, reached only through a Unix socket in a private folder."""

    def __init__(self, home: str | Path | None = None) -> None:
        home = home or os.environ.get("REFGRID_HOME")
        if not home:
            import platformdirs

            home = platformdirs.user_data_path("refgrid")
        self.home = Path(home).expanduser().resolve()
        self.data = self.home / "cluster"
        self._log_file = self.home / "server.log"

    @property
    def url(self) -> str:
        """A libpq URL. The cluster must have been started once."""
        folder = quote(str(self._socket_folder()))
        return f"postgresql:///refgrid?host={folder}&port=5432&user=refgrid"

    def start(self) -> bool:
        """Make the cluster if need be, and start it. False if it was running."""
        if self._status() == "ready":
            return False
        with self._locked():
            if not self.data.exists():
                self._create()
            deadline = time.monotonic() + _WAIT_SECONDS
            while self._status() not in (None, "ready") and time.monotonic() < deadline:
                time.sleep(0.05)
            if self._status() is not None:
                return False
            # The processes of a server that was killed take a moment to notice, and to let go.
            deadline = time.monotonic() + _LINGER_SECONDS
            while said := self._launch():
                if not _LINGERING.search(said) or time.monotonic() > deadline:
                    raise DatabaseError(
                        f"the private database did not start. {self._log_file} says:\n{said}"
                    )
                time.sleep(0.2)
        return True

    def stop(self) -> bool:
        """Stop the cluster. False if it was not running."""
        if self._status() is None:
            return False
        with self._locked():
            if self._status() is None:
                return False
            self._run(self._binaries() / "pg_ctl", self.data, "stop", "-m", "fast", "-t", "600")
            if self._socket_folder().parent != self.home:
                shutil.rmtree(self._socket_folder(), ignore_errors=True)
        return True

    def is_out_of_space(self) -> bool:
        """Whether there is no room for another file of the write-ahead log."""
        with suppress(OSError):
            return shutil.disk_usage(self.data / "pg_wal").free < _WAL_FILE_BYTES
        return False

    def _status(self) -> str | None:
        """The server's own word for its state, or None if nothing listens."""
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.connect(str(self._socket_folder() / _SOCKET))
            lines = (self.data / "postmaster.pid").read_text().splitlines()
        except OSError:
            return None
        return lines[7].strip() if len(lines) > 7 else "starting"

    @contextmanager
    def _locked(self) -> Iterator[None]:
        account = _server_account()
        if account and self.data.exists() and self.data.stat().st_uid != account.pw_uid:
            raise DatabaseError(
                f"the private database in {self.home} belongs to another user. Run the command as "
                "its owner, not as root, or set REFGRID_HOME to another folder."
            )
        try:
            self.home.mkdir(parents=True, exist_ok=True)
            lock = (self.home / "cluster.lock").open("w")
        except OSError as error:
            raise DatabaseError(
                f"the private database cannot be kept in {self.home}: {error.strerror}. "
                "Set REFGRID_HOME to a folder that you can write to."
            ) from error
        with lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _create(self) -> None:
        binaries = find_binaries()
        log.info("Making a private database in %s", self.home)
        # Made under another name, so that an interrupted run leaves no half cluster.
        draft = self.home / "cluster.new"
        shutil.rmtree(draft, ignore_errors=True)
        _make_private(draft)
        self._run(
            binaries / "initdb", draft, "-U", "refgrid", "-A", "trust", "-E", "UTF8", "--no-locale"
        )
        with (draft / "postgresql.conf").open("a") as settings:
            settings.write(_SETTINGS)
        self._run(
            binaries / "postgres", draft, "postgres", single=True, text="CREATE DATABASE refgrid\n"
        )
        (self.home / "cluster.id").write_text(secrets.token_hex(8))
        draft.rename(self.data)

    def _launch(self) -> str | None:
        """None once the server is ready; else what it logged."""
        folder = self._socket_folder()
        _make_private(folder)
        with (
            self._log_file.open("ab") as output,
            _as_server(self.data) as (data, arguments),
        ):
            start = output.tell()
            # The server outlives this process, so it gets none of its pipes and no terminal.
            server = subprocess.Popen(
                [self._binaries() / "postgres", "-D", data, "-k", f'"{folder}"'],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                **arguments,
            )
        deadline = time.monotonic() + _WAIT_SECONDS
        while self._status() != "ready":
            if server.poll() is not None or time.monotonic() > deadline:
                said = self._log_file.read_bytes()[start:].decode(errors="replace").strip()
                return said or "nothing. Check that its disk is not full."
            time.sleep(0.02)
        # Reaps the server if it ends first: a zombie would look alive to the next one.
        threading.Thread(target=server.wait, daemon=True).start()
        return None

    def _binaries(self) -> Path:
        return find_binaries(int((self.data / "PG_VERSION").read_text()))

    def _run(
        self, program: Path, folder: Path, *words: str, single: bool = False, text: str = ""
    ) -> None:
        with _as_server(folder) as (data, arguments):
            command = [str(program), *(["--single"] if single else []), "-D", data, *words]
            done = subprocess.run(command, input=text, capture_output=True, text=True, **arguments)
        if done.returncode:
            raise DatabaseError(
                f"{program.name} failed in {folder}: {done.stderr.strip()}\n"
                "Set REFGRID_HOME to another folder, or give another server with --db URL."
            )

    def _socket_folder(self) -> Path:
        near = self.home / "socket"
        fits = len(os.fsencode(near / _SOCKET)) < _LONGEST_SOCKET_PATH
        # libpq and the server read these characters as list syntax.
        if fits and not set(str(near)) & set(',"') and _server_can_enter(self.home):
            return near
        identity = (self.home / "cluster.id").read_bytes() + os.fsencode(self.home)
        return Path("/tmp", f"refgrid-{hashlib.sha256(identity).hexdigest()[:16]}")


def _server_account() -> pwd.struct_passwd | None:
    """The account that runs the server in root's place: PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return None
    for name in ("postgres", "nobody"):
        with suppress(KeyError):
            return pwd.getpwnam(name)
    raise DatabaseError("PostgreSQL will not run as root. Add an account named postgres.")


def _server_can_enter(folder: Path) -> bool:
    return os.geteuid() != 0 or all(
        step.stat().st_mode & stat.S_IXOTH for step in (folder, *folder.parents)
    )


def _make_private(folder: Path) -> None:
    account = _server_account()
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    owners = (os.geteuid(), account.pw_uid) if account else (os.geteuid(),)
    if not stat.S_ISDIR(found.st_mode) or found.st_uid not in owners:
        raise DatabaseError(f"{folder} belongs to someone else. Remove it, and try again.")
    folder.chmod(0o700)
    if account:
        os.chown(folder, account.pw_uid, account.pw_gid)


@contextmanager
def _as_server(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """The path by which a server program reaches `folder`, and the arguments to run it with."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PG")}
    arguments: dict[str, Any] = {"cwd": "/", "env": environment | {"LC_ALL": "C"}}
    if account := _server_account():
        arguments |= {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}
    if _server_can_enter(folder.parent):
        yield str(folder), arguments
        return
    # Root's folders are closed to the server's account. An open descriptor lets it into this one
    # folder, with nobody's permissions changed.
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}", arguments | {"pass_fds": [descriptor]}
    finally:
        os.close(descriptor)
