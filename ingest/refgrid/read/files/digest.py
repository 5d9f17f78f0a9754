"""Hashes the content by which a scene is known."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from refgrid.read.files.libgdal import chunks


def content_digest(locations: Iterable[str], extra: str = "") -> str:
    """SHA-256 over the files' bytes, in order, and then over `extra`. A folder is all its files."""
    digest = hashlib.sha256()
    for location in locations:
        folder = Path(location)
        files = sorted(filter(Path.is_file, folder.rglob("*"))) if folder.is_dir() else [location]
        for file in files:
            for chunk in chunks(str(file)):
                digest.update(chunk)
    digest.update(extra.encode())
    return digest.hexdigest()


def without_statistics(vrt: str) -> str:
    """A VRT's XML less what GDAL adds to it when a program asks for statistics."""
    bare = re.sub(r'(?s)<MDI key="STATISTICS_.*?</MDI>|<Histograms>.*?</Histograms>', "", vrt)
    return re.sub(r"<Metadata>\s*</Metadata>|\s+", "", bare)
