"""The daemon's pass over known files, its memory over many scenes, and the costs of a cluster."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import distributed
import numpy as np
import psutil
import psycopg

import refgrid
from refgrid.daemon.run import Daemon
from refgrid.daemon.settings import read_settings
from refgrid.store import daemon_state
from refgrid.store.server.cluster import Cluster
from tests.support.rasters import north_up, write_raster
from tests.support.world import command, make_layers, write_scenes, write_settings

KNOWN, STREAM = 10_000, 2_000
SIDE, LARGE_SCENES = 4000, 8


def known_files(db, folder):
    """The files are empty and merely marked as taken: a pass that opened one would fail."""
    settings = write_settings(folder, settle=5)
    for number in range(KNOWN):
        (folder / "in" / f"scene_{number:05}.tif").touch()
    (watch,) = read_settings(settings).watches
    with psycopg.connect(db.url, autocommit=True) as connection:
        taken = {file.location: watch.taken_as(file) for file in watch.scan()}
        daemon_state.mark_taken(connection, watch.task, watch.feeds, taken)
    daemon, start = Daemon(settings, db.url), time.perf_counter()
    assert daemon.run_once().known == KNOWN
    middle = time.perf_counter()
    words = ["-m", "refgrid", "daemon", settings, "--once", "--db", db.url]
    subprocess.run([sys.executable, *words], check=True, capture_output=True)
    print(f"| A pass over {KNOWN:,} known files | Seconds |\n|---|---|")
    print(f"| in a running daemon | {middle - start:.2f} |")
    print(f"| `refgrid daemon --once`, with its start | {time.perf_counter() - middle:.2f} |")


def stream(db, folder):
    """One backlog, so that a single reader process lives through all of it."""
    write_scenes(folder / "in", STREAM)
    settings = write_settings(folder, layers='["value=1"]', top='every = "1s"')
    query = """
        SELECT (SELECT count(*) FROM refgrid.ledger_entry),
               (SELECT count(*) FROM refgrid.scene),
               (SELECT count(*) FROM pg_stat_activity WHERE application_name = 'refgrid')
    """
    samples, counted, start = [], 0, time.perf_counter()
    with (
        command(folder / "log", "daemon", settings, "--db", db.url) as process,
        psycopg.connect(db.url, autocommit=True) as connection,
    ):
        daemon = psutil.Process(process.pid)
        while counted < STREAM:
            assert process.poll() is None, (folder / "log").read_text()
            read, counted, connections = connection.execute(query).fetchone()
            with suppress(psutil.NoSuchProcess):
                tree = [daemon, *daemon.children()]
                memory = [one.memory_info().rss / 1e6 for one in tree]
                files = sum(one.num_fds() for one in tree)
                samples.append((read, memory[0], sum(memory[1:]), connections, files))
            time.sleep(0.02)
    print("\n| Scenes of 40 x 40 pixels | Daemon, MB | Reader, MB | Connections | Open files |")
    print("|---|---|---|---|---|")
    found = np.array(samples)
    for end in range(500, STREAM + 1, 500):
        most = found[(found[:, 0] > end - 500) & (found[:, 0] <= end)].max(axis=0)
        print(f"| {end - 499:,} to {end:,} |", *(f"{value:.0f} |" for value in most[1:]))
    print(f"\nThe greatest of each. All {STREAM:,} took {time.perf_counter() - start:.0f} s.")


def cpu(processes):
    return sum(sum(process.cpu_times()[:4]) for process in processes)


def cluster_costs(db, server, folder):
    """Scenes of 30 m pixels on cells of 250 m: all of one place, and each of its own."""
    db.create_grid("utm", (0, 5.3e6, 1e6, 5.5e6), 250, 32633)
    postmaster = psutil.Process(int((server.data / "postmaster.pid").read_text().split()[0]))
    rng = np.random.default_rng(1)
    pixels = rng.integers(7000, 9000, (SIDE, SIDE), np.uint16)

    def server_cpu():
        # A process that has ended counts in its parent's times.
        while True:
            with suppress(psutil.NoSuchProcess):
                return cpu([postmaster, *postmaster.children()])

    print(f"\n| Seconds a scene of {SIDE} x {SIDE} | Workers' CPU | Server's CPU for the ledger |",
          "The fold | Workers that one fold keeps up with |\n|---|---|---|---|---|")  # fmt: skip
    with distributed.LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, silence_logs=50,
        dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False},
    ) as dask:  # fmt: skip
        workers = [psutil.Process(nanny.pid) for nanny in dask.workers.values()]
        for name, label, step in (
            ("warm", None, 0),
            ("apart", f"{LARGE_SCENES} scenes, each of its own place", 120_000),
            ("stacked", f"{LARGE_SCENES} scenes of one place", 0),
        ):
            db.create_layer(name, "utm")
            files = [
                write_raster(
                    folder / f"{number}.tif", pixels + number,
                    north_up(10_000 + number * (step + 7), 5.45e6, 30), "EPSG:32633",
                    tiled=True, compress="deflate", zlevel=1,
                )
                for number in range(LARGE_SCENES if label else 2)
            ]  # fmt: skip
            marks = [(cpu(workers), server_cpu(), time.perf_counter())]

            def progress(doing, done, total, marks=marks):
                if not total:
                    marks.append((cpu(workers), server_cpu(), time.perf_counter()))

            report = db.ingest(files, name, scheduler=dask.scheduler_address, progress=progress)
            report.raise_for_failures()
            fold = (time.perf_counter() - marks[1][2]) / len(files)
            weigh, ledger, _ = np.subtract(marks[1], marks[0]) / len(files)
            if label:
                print(f"| {label} | {weigh:.2f} | {ledger:.3f} | {fold:.2f} | {weigh / fold:.1f} |")


def main():
    with tempfile.TemporaryDirectory(prefix="refgrid-") as scratch:
        server = Cluster(Path(scratch, "home"))
        server.start()
        try:
            db = refgrid.connect(server.url)
            make_layers(db, cell=0.04)
            folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in range(3)]
            known_files(db, folders[0])
            stream(db, folders[1])
            cluster_costs(db, server, folders[2])
        finally:
            server.stop()


if __name__ == "__main__":
    main()
