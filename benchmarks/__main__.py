"""Runs refgrid's ingest beside its peers, and prints the tables of docs/reference/performance.md.

Run as `python -m benchmarks [SECTION...] [--db URL] [--chart OUT.png]`.
It needs gdal-bin, postgis and harp.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.ingest import commands, stages
from benchmarks.ingest.bench import Bench, stock_server
from benchmarks.ingest.chart import draw

SECTIONS = {
    "baseline": commands.against_the_baseline,
    "stages": stages.without_a_database,
    "start": commands.start_up,
    "memory": commands.memory,
    "scaling": commands.scaling,
    "growth": commands.growth,
    "other": commands.other_workloads,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of: {', '.join(SECTIONS)}; default all")
    parser.add_argument("--db", help="a server on which it may create databases")
    parser.add_argument("--folder", type=Path, help="keeps the input files between runs")
    parser.add_argument("--chart", type=Path, help="draws the races of this run")
    parser.add_argument("--repeats", type=int, default=3, help="of which the median counts")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch, stock_server(options.db, scratch) as server:
        bench = Bench(server, options.folder or Path(scratch), options.repeats)
        for name in options.sections or SECTIONS:
            SECTIONS[name](bench)
    if options.chart:
        draw(bench.races, options.chart)


if __name__ == "__main__":
    main()
