import subprocess
import tempfile
from pathlib import Path

import pytest

from refgrid.store.server.cluster import Cluster
from tests.operations.world import make_layers


@pytest.fixture
def world(db):
    """`db`, with the layers value and kind."""
    make_layers(db, cell=0.04)
    return db


@pytest.fixture(scope="module")
def own_server():
    """A server that a test may kill. Unlike the shared one, it syncs to disk."""
    with tempfile.TemporaryDirectory(prefix="refgrid-test-") as home:
        cluster = Cluster(home)
        cluster.start()
        yield cluster
        cluster.stop()


@pytest.fixture(scope="module")
def dask_cluster():
    """A client of a real scheduler with two worker processes, all on loopback."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def small_disk():
    """A file system of 160 MB."""
    with tempfile.TemporaryDirectory(prefix="refgrid-test-") as folder:
        words = ["mount", "-t", "tmpfs", "-o", "size=160m,mode=755", "tmpfs", folder]
        if subprocess.run(words, capture_output=True).returncode:
            pytest.skip("this account may not mount a small tmpfs")
        try:
            yield Path(folder)
        finally:
            subprocess.run(["umount", "--lazy", folder], check=True)
