"""`refgrid locate`: image positions to the ground, and back."""

import math
import re
import sys
from collections.abc import Iterator
from typing import Annotated

import typer

from refgrid.cli.common import Call, with_call
from refgrid.cli.placement import with_placement
from refgrid.core.errors import InputError
from refgrid.model.options import PlacementOptions


def register(app: typer.Typer) -> None:
    app.command()(locate)


@with_call
@with_placement
def locate(
    call: Call,
    placement: PlacementOptions,
    image: Annotated[str | None, typer.Argument(metavar="[IMAGE]", show_default=False)] = None,
    inverse: Annotated[
        bool, typer.Option("--inverse", help="Read x y [z], and print column row.")
    ] = False,
    to: Annotated[
        str | None, typer.Option(metavar="CRS", help="The CRS of x y. Default: the placement's.")
    ] = None,
) -> None:
    """Say where image positions lie on the ground, or the reverse.

    Reads "column row" lines from standard input and prints "x y", with z over terrain. The first
    pixel's centre is 0.5 0.5. A point with no answer prints "nan nan".

    \b
    Examples:
      echo 120.5 80.5 | refgrid locate scan.png --gcps scan.points
      echo 21.01 52.23 | refgrid locate scene.tif --inverse --to EPSG:4326
    """
    import numpy as np

    from refgrid.tools.locate import Locator

    locator = Locator(image, placement, to=to)
    names = ("column", "row") if inverse else ("x", "y", "z")
    document = []
    for batch in _batches(inverse):
        first, second, z = np.array(batch).T
        found = locator.to_image(first, second, z) if inverse else locator.to_ground(first, second)
        answers = np.transpose(found).tolist()
        if call.as_json:
            known = ([None if math.isnan(v) else v for v in answer] for answer in answers)
            document += [dict(zip(names, answer, strict=False)) for answer in known]
        else:
            lines = ("nan nan" if math.isnan(a[0]) else " ".join(map(repr, a)) for a in answers)
            print("\n".join(lines), flush=True)
    call.report(document, "")


def _batches(inverse: bool) -> Iterator[list[list[float]]]:
    """Three numbers a line, the last NaN if not given. A person typing is answered at once."""
    from refgrid.read.text.cells import is_error_value

    size, batch = 1 if sys.stdin.isatty() else 1 << 16, []
    for number, line in enumerate(sys.stdin, 1):
        # To skip a row of error values as a comment would pair later answers with the wrong rows.
        is_faulty = "#" in line and any(map(is_error_value, re.split(r"[\s;,]+", line)))
        text = (line if is_faulty else line.partition("#")[0]).strip("\ufeff \t\r\n")
        if text:
            batch.append(_numbers(text, number, inverse))
        if len(batch) == size:
            yield batch
            batch = []
    if batch:
        yield batch


def _numbers(text: str, line: int, inverse: bool) -> list[float]:
    # Commas part the numbers only if nothing else does; otherwise they mark decimals.
    words = [word.strip(",") for word in re.split(r"[\s;]+", text) if word != ","]
    try:
        values = [float(w.replace(",", ".")) for w in (words if words[1:] else text.split(","))]
    except ValueError:
        values = []
    if len(values) not in ((2, 3) if inverse else (2,)):
        wanted = "x y, or x y z" if inverse else "column row"
        raise InputError(
            f"line {line} of the input is {text[:60]!r}. Write each line as: {wanted}."
        )
    return [*values, math.nan][:3]
