"""Small STAC items in the manner of the public catalogs, and a real API that serves them."""

import json
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tests.support.rasters import north_up, write_raster

CLEAR, CLOUD = 4, 9


def write_item(folder, day="20240605", red=1500, west=10, base=".", bands=None, **properties):
    """A Sentinel-2 item of 4 x 4 pixels over one degree, whose first row is cloud."""
    name = f"S2A_32UNC_{day}_0_L2A"
    (folder / name).mkdir(parents=True, exist_ok=True)
    scl = np.full((4, 4), CLEAR, "u1")
    scl[0] = CLOUD
    rasters = {"red": ("B04", red), "nir": ("B08", 4000), "scl": ("SCL", scl)}
    assets = {}
    for key, (band, values) in rasters.items():
        pixels = np.broadcast_to(values, (4, 4)).astype("u2")
        write_raster(folder / name / f"{band}.tif", pixels, north_up(west, 52, 0.25))
        href = f"{base}/{name}/{band}.tif" if base != "." else f"./{band}.tif"
        assets[key] = {"href": href, "type": "image/tiff; application=geotiff", "roles": ["data"]}
        assets[key] |= (bands or {}) if key != "scl" else {}
    ring = [[west, 51], [west + 1, 51], [west + 1, 52], [west, 52], [west, 51]]
    item = {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": "sentinel-2-l2a",
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "bbox": [west, 51, west + 1, 52],
        "properties": {
            "datetime": f"{day[:4]}-{day[4:6]}-{day[6:]}T10:30:21Z",
            "eo:cloud_cover": 25,
            "s2:processing_baseline": "05.10",
        }
        | properties,
        "links": [],
        "assets": assets,
    }
    return save(folder / name / "item.json", item)


def save(path, document):
    path.write_text(json.dumps(document))
    return path


def load(path):
    return json.loads(Path(path).read_text())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def api(items, port=None):
    """rustac's server on loopback, with these item files in memory."""
    port = port or free_port()
    program = shutil.which("rustac", path=Path(sys.executable).parent)
    words = [program, "serve", "--create-collections", "--addr", f"127.0.0.1:{port}", *items]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.02)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()
