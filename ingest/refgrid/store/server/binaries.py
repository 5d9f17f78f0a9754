"""Finds the system's PostgreSQL programs, with PostGIS beside them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from refgrid.core.errors import DatabaseError

OLDEST_VERSION = 15
_PLACES = (
    "usr/lib/postgresql/*/bin",  # Debian, Ubuntu
    "usr/pgsql-*/bin",  # PostgreSQL's own RPMs
    "opt/homebrew/opt/postgresql*/bin",
    "usr/local/opt/postgresql*/bin",
    "home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
    "Applications/Postgres.app/Contents/Versions/*/bin",
    "usr/local/pgsql/bin",
    "usr/bin",  # Fedora, Arch
)
_INSTALL = """Install them, or give another server with --db URL.
  Debian, Ubuntu:  sudo apt-get install postgresql postgresql-postgis
  Fedora:          sudo dnf install postgresql-server postgis
  Homebrew:        brew install postgresql postgis
  conda:           conda install -c conda-forge postgis
If they are in an unusual place, set REFGRID_PG_BIN to the folder that holds initdb."""


def find_binaries(version: int | None = None) -> Path:
    """The folder of `initdb` for this major version, or for the newest that has PostGIS."""
    found = [(number, folder) for folder in _candidates() if (number := _major_version(folder))]
    fitting = [
        (_has_postgis(folder, number), number, folder)
        for number, folder in found
        if number == version or (version is None and number >= OLDEST_VERSION)
    ]
    if not fitting:
        raise DatabaseError(
            f"the private database needs PostgreSQL {version or f'{OLDEST_VERSION} or later'} "
            f"and PostGIS 3, and no such server programs were found. {_INSTALL}"
        )
    return max(fitting, key=lambda choice: choice[:2])[2]


def _candidates() -> list[Path]:
    if chosen := os.environ.get("REFGRID_PG_BIN"):
        return [Path(chosen)]
    folders = [Path(sys.prefix, "bin")]  # conda
    if on_path := shutil.which("initdb"):
        folders.append(Path(on_path).resolve().parent)
    return folders + [folder for place in _PLACES for folder in Path("/").glob(place)]


def _major_version(folder: Path) -> int | None:
    if not (folder / "initdb").exists():
        return None
    answer = subprocess.run([folder / "initdb", "--version"], capture_output=True, text=True)
    match = re.search(r"\) (\d+)", answer.stdout)
    return int(match[1]) if match else None


def _has_postgis(folder: Path, version: int) -> bool:
    shares = [Path(f"/usr/share/postgresql/{version}"), Path("/usr/share/pgsql")]
    shares += [folder.parent / "share", *folder.parent.glob("share/postgresql*")]
    return any((share / "extension" / "postgis.control").exists() for share in shares)
