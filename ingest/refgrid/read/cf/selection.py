"""Fixes the dimensions that are neither rows, columns nor time: --select depth=10."""

import re
from collections.abc import Mapping

import numpy as np

from refgrid.core.errors import InputError
from refgrid.read.cf.dataset import Contents, Dimension, Variable
from refgrid.read.cf.pixel_clock import TimeAxis
from refgrid.read.cf.scaling import Packing

_SELECTED = re.compile(r"(.+?)\[([^\[\]]+=[^\[\]]+)\]")


def split_selection(name: str) -> tuple[str, dict[str, str]]:
    """`temp[depth=10, member=2]` as the name and its own selection."""
    match = _SELECTED.fullmatch(name)
    if match is None:
        return name, {}
    items = (item.partition("=") for item in match[2].split(","))
    return match[1], {key.strip(): value.strip() for key, _, value in items}


def labels(contents: Contents, variable: Variable, dimension: Dimension) -> list[str]:
    """The coordinates along a dimension, or its positions from 1 if it has none."""
    for axis in contents.nearest(variable, contents.named(dimension.name)):
        if axis.dimensions == (dimension,) and axis.is_numeric:
            values = Packing(axis).read_axis()
            return [np.format_float_positional(value, trim="-") for value in values]
        if axis.dimensions == (dimension,):
            return [str(value) for value in axis.read()]
    return [str(position + 1) for position in range(dimension.size)]


def selected_index(
    contents: Contents, variable: Variable, dimension: Dimension, select: Mapping[str, str]
) -> int:
    """The index at which a dimension is fixed."""
    wanted = select.get(dimension.name)
    if wanted is None and dimension.size == 1:
        return 0
    choices = labels(contents, variable, dimension)
    if not choices:
        raise InputError(f"{variable.path} is empty along {dimension.name}. Choose another file.")
    if wanted is None:
        raise InputError(
            f"{variable.path} has another dimension, {dimension.name}. Choose from "
            f"{_listed(choices)} with --select {dimension.name}={choices[0]}."
        )
    wanted = str(wanted).strip()
    if wanted in choices:
        return choices.index(wanted)
    try:
        numbers = np.array(choices, dtype=float)
        # 0.49 names a level at 0.494025: a value is matched to as many digits as it has.
        within = 0.5 * 10.0 ** -len(wanted.partition(".")[2])
        (close,) = np.flatnonzero(np.abs(numbers - float(wanted)) < within)
    except ValueError:
        raise InputError(
            f"its {dimension.name} has no value {wanted}. Choose from {_listed(choices)}."
        ) from None
    return int(close)


def selected_steps(axis: TimeAxis, select: Mapping[str, str]) -> list[int]:
    """All steps, or those whose date starts as selected: --select time=1999-07."""
    wanted = select.get(axis.dimension.name, select.get("time", "")) if axis.dimension else ""
    start = str(wanted).strip().replace(" ", "T").removesuffix("Z")
    found = [index for index, step in enumerate(axis.steps) if step.label.startswith(start)]
    if not axis.steps:
        raise InputError("its time axis has no steps. Check that the file is complete.")
    if not found:
        raise InputError(
            f"it has no time step in {wanted}. They run from {axis.steps[0].label} to "
            f"{axis.steps[-1].label}: give the start of one of those dates."
        )
    return found


def _listed(choices: list[str]) -> str:
    return ", ".join(choices if len(choices) <= 12 else [*choices[:9], "...", choices[-1]])
