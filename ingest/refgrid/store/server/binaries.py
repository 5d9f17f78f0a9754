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
    """The folder of `initdb` for a cluster of this major version, or for a new cluster."""
    chosen = os.environ.get("REFGRID_PG_BIN")
    folders = [Path(chosen)] if chosen else _usual_folders()
    if best := _best(folders, version):
        return best
    newest = _best(folders, None)
    if version and newest and (installed := major_version(newest) or 0) > version:
        raise DatabaseError(
            f"the private database was made by PostgreSQL {version}, and the programs found are "
            f"of {installed}. Run `refgrid db upgrade-server` to move it there."
        )
    raise DatabaseError(
        f"the private database needs PostgreSQL {version or f'{OLDEST_VERSION} or later'} "
        f"and PostGIS 3, and no such server programs were found. {_INSTALL}"
    )


def find_old_binaries(version: int, given: str | Path | None) -> Path:
    """The programs that can read a cluster for its upgrade: in `given`, or in a usual place."""
    if best := _best([Path(given).expanduser().absolute()] if given else _usual_folders(), version):
        return best
    raise DatabaseError(
        f"only PostgreSQL {version} can read the private database, and its programs are not "
        f"{f'in {given}' if given else 'installed'}. Any copy with PostGIS will do, such as:\n"
        f"  conda create -p ~/pg{version} -c conda-forge postgresql={version} postgis\n"
        f"  refgrid db upgrade-server --old-bin ~/pg{version}/bin"
    )


def _best(folders: list[Path], version: int | None) -> Path | None:
    """The folder of this version, or the newest. One with PostGIS comes first."""
    found = [(number, folder) for folder in folders if (number := major_version(folder))]
    fitting = [
        (_has_postgis(folder, number), number, folder)
        for number, folder in found
        if number == version or (version is None and number >= OLDEST_VERSION)
    ]
    return max(fitting, key=lambda choice: choice[:2])[2] if fitting else None


def _usual_folders() -> list[Path]:
    folders = [Path(sys.prefix, "bin")]  # conda
    if on_path := shutil.which("initdb"):
        folders.append(Path(on_path).resolve().parent)
    return folders + [folder for place in _PLACES for folder in Path("/").glob(place)]


def major_version(folder: Path) -> int | None:
    if not (folder / "initdb").exists():
        return None
    answer = subprocess.run([folder / "initdb", "--version"], capture_output=True, text=True)
    match = re.search(r"\) (\d+)", answer.stdout)
    return int(match[1]) if match else None


def _has_postgis(folder: Path, version: int) -> bool:
    shares = [Path(f"/usr/share/postgresql/{version}"), Path("/usr/share/pgsql")]
    shares += [folder.parent / "share", *folder.parent.glob("share/postgresql*")]
    return any((share / "extension" / "postgis.control").exists() for share in shares)
