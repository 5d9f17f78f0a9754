"""Matching: time and memory on a Landsat-sized scene beside AROSICS, and accuracy on real files.

Run as `python -m benchmarks.matching [SECTION...] [--arosics PYTHON] [--data FOLDER]`.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import cv2
import numpy as np
import rasterio

import refgrid
from benchmarks.ingest.workloads import LANDSAT
from tests.support import matching_cases as cases
from tests.support.matching_cases import NORTH, PIXEL, UTM, WEST
from tests.support.rasters import north_up, write_raster

SHIFT, STRETCH = np.array([23.4, -17.7]), 2e-4  # pixels; and 1.6 more from edge to edge


def terrain(rng):
    """Detail at every scale from 2 to 512 pixels."""
    values = np.zeros((16, 16), "f4")
    for side in (LANDSAT // 2**n for n in range(9, -1, -1)):
        values = 1.25 * cv2.resize(values, (side, side), interpolation=cv2.INTER_CUBIC)
        values += rng.standard_normal((side, side), "f4")
    return values / values.std()


def write_pair(folder):
    """Two Deflate COGs. The image is off, has other tones and noise, and is a fifth cloud."""
    rng = np.random.default_rng(0)
    ground = terrain(rng)
    x, y = (np.arange(LANDSAT) * (1 + STRETCH) + STRETCH / 2 + shift for shift in SHIFT)
    seen = cv2.remap(ground, *np.meshgrid(x.astype("f4"), y.astype("f4")), cv2.INTER_LANCZOS4)
    seen = np.tanh(seen / 2) * 2 + 0.05 * rng.standard_normal(seen.shape, "f4")
    cloud = cv2.resize(cases.texture(rng, (512, 512), 2.0).astype("f4"), seen.shape)
    seen += (cloud * 8 - 6.2).clip(0, 1) * (4 - seen)
    paths = folder / "image.tif", folder / "reference.tif"
    for path, values in zip(paths, (seen, ground), strict=True):
        with rasterio.open(
            path, "w", "COG", LANDSAT, LANDSAT, 1, UTM, north_up(WEST, NORTH, PIXEL), "uint16",
            nodata=0, compress="deflate", level=1, predictor=2, overview_resampling="average",
        ) as file:  # fmt: skip
            file.write((values * 1500 + 12_000).clip(1).astype("u2"), 1)
    return paths


def scene(options, folder):
    """Each job has one thread, and is timed after its imports."""
    paths, script, first = write_pair(folder), Path(__file__).with_name("match_script.py"), None
    print("| Job | Seconds | CPU seconds | As a multiple | Peak GB | Points | Their RMS error |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for job in ("decompress", "refgrid", "arosics"):
        python = options.arosics if job == "arosics" else sys.executable
        if python is None:
            continue
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        outputs = (
            subprocess.check_output([python, script, job, *paths], env=environment)
            for _ in range(1 if job == "arosics" else options.repeats)
        )
        run = min((json.loads(out.splitlines()[-1]) for out in outputs), key=lambda r: r["cpu"])
        first, points, error = first or run["cpu"], np.array(run["points"]), ""
        if len(points):
            found = (points[:, 2:] - (WEST, NORTH)) / (PIXEL, -PIXEL)
            error = f"{rms(np.hypot(*(points[:, :2] * (1 + STRETCH) + SHIFT - found).T)):.3f} pixel"
        print(
            f"| {job} | {run['seconds']:.1f} | {run['cpu']:.2f} | {run['cpu'] / first:.1f} "
            f"| {run['peak']:.2f} | {len(points) or ''} | {error} |"
        )


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def seeded(options, folder):
    errors = []
    for seed in range(options.count):
        case = cases.seeded_case(options.data, folder, seed)
        try:
            errors.append(rms(case.errors()))
        except refgrid.InputError as error:
            print(f"{seed}: {case.about}: {error}")
        else:
            if not errors[-1] < 0.2:
                print(f"{seed}: {case.about}: {errors[-1]:.2f} pixel")
    print(
        f"Of {options.count} seeded cases, {np.less(errors, 0.2).sum()} are within 0.2 pixel RMS "
        f"and {options.count - len(errors)} are refused. The median is {np.median(errors):.3f}, "
        f"and the worst accepted {np.max(errors):.2f}."
    )


def unrelated(options, folder):
    refused = 0
    for seed in range(options.count):
        image, reference = cases.unrelated_pair(options.data, folder, seed)
        try:
            refgrid.fit(image, reference=reference)
        except refgrid.InputError:
            refused += 1
        else:
            print(f"{seed} was accepted")
    print(f"Of {options.count} pairs of unrelated ground, {refused} are refused.")


def surveyed(options, folder):
    """The photos and the RPC image, against a Landsat scene and two of its bands alone."""
    data = options.data.absolute()
    references = {"Landsat": data / "matching/landsat8_byte.tif"}
    with rasterio.open(references["Landsat"]) as file:
        for name, band in (("its near infrared", 5), ("its shortwave infrared", 6)):
            path = folder / f"band{band}.tif"
            write_raster(path, file.read(band), file.transform, file.crs, nodata=0)
            references[name] = path
    photos = sorted(path.name for path in (data / "frame").glob("*_RGB.tif"))
    print("| Reference | Photos, RMS pixels | RPC, before and after |\n|---|---|---|")
    for name, reference in references.items():
        errors = [cases.surveyed_error(data, folder, photo, reference) for photo in photos]
        columns = errors, cases.rpc_errors(data, folder, reference)
        print(f"| {name} |", *(", ".join(f"{n:.2f}" for n in one) + " |" for one in columns))


def main():
    sections = {job.__name__: job for job in (scene, surveyed, seeded, unrelated)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.matching", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; by default scene")
    parser.add_argument("--arosics", metavar="PYTHON", help="an interpreter that has AROSICS")
    real_files = os.environ.get("REFGRID_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=real_files, help="the tests' real files")
    parser.add_argument("--count", type=int, default=100, help="of seeded cases, and of pairs")
    parser.add_argument("--repeats", type=int, default=3, help="of which the quickest counts")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"there is no section {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name in options.sections or ["scene"]:
            sections[name](options, Path(folder))


if __name__ == "__main__":
    main()
