"""`inspect`: what a file holds, where it lies, and how to ingest it. No database."""

import shlex
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from refgrid.core.arrays import Window
from refgrid.core.crs import crs_label, epsg_code
from refgrid.core.errors import InputError
from refgrid.core.redact import redact
from refgrid.georeference.choose import choose_placement
from refgrid.model.options import IngestOptions, PlacementOptions
from refgrid.pipeline.auto_grid import Look, fitting_grid, fitting_period, identifier, longitudes
from refgrid.place.reproject.sampling import Overview
from refgrid.read.acquisition_time import time_in_name
from refgrid.read.inputs import file_name, split_variable
from refgrid.read.open import open_file, open_source
from refgrid.read.source import FileSource, Image, Offer

_METRES_A_DEGREE = 111_195
# Quality variables whose meaning a standard fixes: GHRSST's, and Sentinel-5P's.
_USUAL_TESTS = {"quality_level": "quality_level >= 4", "qa_value": "qa_value > 0.5"}


def inspect_file(
    location: str | Path, band: str | None = None, options: PlacementOptions | None = None
) -> dict[str, Any]:
    """The document of `refgrid inspect --json`.

    Time and place are those of `band`; by default, of the variable likeliest to be wanted.
    A file that cannot be placed is still described, with the reason under "problem".
    """
    file, variable = split_variable(str(location))
    reading = IngestOptions(**vars(options or PlacementOptions()))
    try:
        with open_file(file, reading) as opened:
            return _inspect(file, opened, band or variable, reading)
    except InputError as error:
        raise InputError(redact(f"{location}: {error}")) from error


def _inspect(
    location: str, opened: FileSource, band: str | None, options: IngestOptions
) -> dict[str, Any]:
    offers = opened.offers()
    usual = next((offer for offer in offers if offer.suggested), offers[0])
    band = band or usual.name
    offer = next((offer for offer in offers if offer.name == band), usual)
    options = replace(options, select={**offer.selection, **options.select})
    opened.choose([])
    options = _with_guesses(options, opened.images[0], offers)
    with open_source(location, [band], options) as source:
        image = source.images[0]
        if image.bands[0].zero_may_be_fill and _has_zero_corners(image):
            options = replace(options, nodata=0)
        times = [step.time or time_in_name(file_name(location)) for step in source.images]
        document: dict[str, Any] = {
            "file": redact(location),
            "format": opened.format,
            "width": image.width,
            "height": image.height,
            "bands": [_listed(offer) for offer in offers],
            "band": band,
            "classes": {str(value): name for value, name in image.bands[0].class_names.items()},
            "times": [time and time.isoformat() for time in times],
            "pixel_times": image.has_pixel_times,
        }
        try:
            place, look = _place(location, image, options, fitting_period(source))
        except InputError as error:
            return document | {"placement": None, "problem": str(error), "command": None}
    needs_name = len(offers) > 1 and not offer.name.isdecimal()
    return document | place | _commands(look, band, needs_name, options)


def _listed(offer: Offer) -> dict[str, Any]:
    hints = ("selection", "suggested")
    return {key: value for key, value in asdict(offer).items() if key not in hints}


def _with_guesses(options: IngestOptions, image: Image, offers: list[Offer]) -> IngestOptions:
    """The options that the file looks as if it needs. The command shows them all."""
    names = [offer.name.rpartition("/")[2] for offer in offers]
    tests = (test for name, test in _USUAL_TESTS.items() if names.count(name) == 1)
    options = replace(options, keep=options.keep or next(tests, None))
    where = image.georeferencing
    if options.crs is None and where.crs is None and where.geotransform is not None:
        a, _, c, _, e, f = where.geotransform
        reach = max(abs(f), abs(f + e * image.height)), max(abs(c), abs(c + a * image.width))
        if reach[0] <= 90 and reach[1] <= 360:
            return replace(options, crs="EPSG:4326")
    return options


def _has_zero_corners(image: Image) -> bool:
    corners = [(x, y) for x in (0, image.width - 1) for y in (0, image.height - 1)]
    return sum(image.read(Window(x, y, 1, 1)).item() == 0 for x, y in corners) >= 3


def _place(
    location: str, image: Image, options: IngestOptions, period: str
) -> tuple[dict[str, Any], Look]:
    placement = choose_placement(image, options)
    overview = Overview(placement, image.width, image.height)
    footprint, crs = overview.footprint(), placement.crs
    if footprint is None or crs is None:
        raise InputError("none of its pixels has a place on the Earth. Check its CRS (--crs).")
    boxes = shapely.bounds(shapely.get_parts(footprint))
    west, east = longitudes(boxes[:, 0], boxes[:, 2])
    bounds = west, boxes[:, 1].min(), east - 360 * (east > 180), boxes[:, 3].max()
    metres = overview.pixel_metres()
    place = {
        "placement": placement.describe(),
        "problem": None,
        "crs": crs_label(crs) if epsg_code(crs) else crs.to_wkt(),
        "crs_name": crs_label(crs) if crs.name.lower() not in ("unknown", "unnamed", "undefined")
        else getattr(crs.coordinate_operation, "method_name", crs.type_name),
        "bounds": np.round(bounds, 6).tolist(),
        "footprint": shapely.to_wkt(footprint, rounding_precision=6),
        "pixel_metres": float(f"{metres:.4g}"),
    }  # fmt: skip
    return place, Look(location, footprint, metres / _METRES_A_DEGREE, image.bands, period)


def _commands(look: Look, band: str, needs_name: bool, options: IngestOptions) -> dict[str, Any]:
    """One command that makes its own grid and layers, and three that do it step by step."""
    (chosen,) = look.bands
    name = identifier(chosen.name, 30) or f"band{band}"
    name = name if name[0].isalpha() else f"v{name}"
    grid = fitting_grid(name, [look])
    location = f"./{look.location}" if look.location.startswith("-") else look.location
    flags = _flags(options)
    *bounds, cell = map(_number, (*grid.bounds, grid.cell_width))
    steps = [
        ["grid", "create", name, "--bounds", *bounds, "--cell", cell],
        ["layer", "create", name, "--grid", name]
        + ["--categorical"] * chosen.categorical
        + ["--period", look.period] * (look.period != "all"),
        ["ingest", location, "--layer", f"{name}={band}", *flags],
    ]  # fmt: skip
    alone = ["ingest", f"NETCDF:{location}:{band}" if needs_name else location, *flags]
    command, *by_steps = (redact(shlex.join(["refgrid", *words])) for words in (alone, *steps))
    return {"command": command, "commands": by_steps}


def _number(value: float) -> str:
    return np.format_float_positional(round(value, 10), trim="-")


def _flags(options: IngestOptions) -> list[str]:
    words, defaults = [], IngestOptions()
    for field in fields(options):
        value = getattr(options, field.name)
        flag = "--with" if field.name == "companions" else "--" + field.name.replace("_", "-")
        if isinstance(value, Mapping):
            words += [word for key, item in value.items() for word in (flag, f"{key}={item}")]
        elif value != getattr(defaults, field.name):
            words += [flag] if value is True else [flag, str(value)]
    return words
