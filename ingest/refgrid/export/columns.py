"""What an export holds: columns of layers' views."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from refgrid.core.errors import UsageError
from refgrid.model.layer import Layer

CONTINUOUS = ("mean", "stddev", "min", "max", "weight", "coverage", "scenes")
CATEGORICAL = ("class", "share", "heaviest_class", "weight")
CLASSES = ("class", "heaviest_class")
_IN_LAYER_UNITS = ("mean", "stddev", "min", "max", "error")
_MEANINGS = {
    "mean": "mean",
    "median": "median",
    "stddev": "standard deviation",
    "min": "least value",
    "max": "greatest value",
    "total": "sum of the pixels' values",
    "weight": "sum of weights",
    "coverage": "share of the cell seen, summed over scenes",
    "scenes": "number of scenes",
    "class": "dominant class",
    "share": "share of the dominant class",
    "heaviest_class": "class of the heaviest pixel",
    "filled": "1 where a gap was filled",
    "error": "standard error of kriging",
}


@dataclass(frozen=True)
class ExportColumn:
    """One column of one layer."""

    layer: Layer
    column: str
    expression: str | None = None  # that gives the mean, in a layer that exists only on export
    baseline: tuple[date, date] | None = None  # of which the mean is the anomaly

    @property
    def name(self) -> str:
        """The layer's own name stands for its mean or dominant class."""
        return self.layer.name if self.column == main_column(self.layer) else self.full_name

    @property
    def full_name(self) -> str:
        return f"{self.layer.name}_{self.column}"

    @property
    def meaning(self) -> str:
        meaning = self.expression or _MEANINGS.get(self.column) or f"percentile {self.column[1:]}"
        if self.baseline:
            return "anomaly of {} against {} to {}".format(
                self.expression or "the mean", *self.baseline
            )
        return meaning

    @property
    def categorical(self) -> bool:
        return self.column in CLASSES

    @property
    def units(self) -> str | None:
        if self.column == "weight" and self.layer.weight == "area":
            return "m2"
        has_units = self.column in _IN_LAYER_UNITS or percent_of(self.column) is not None
        return self.layer.units if has_units else None


def percent_of(column: str) -> float | None:
    """50 for `median`, 90 for `p90`; None for a column that is no percentile."""
    if column == "median":
        return 50
    match = re.fullmatch(r"p(100|[0-9]{1,2})", column)
    return int(match[1]) if match else None


def is_estimate(column: str, layer: Layer) -> bool:
    """Whether a column tells what the ground is like, so that its gaps can be filled."""
    return column == main_column(layer) or percent_of(column) is not None


def class_storage(classes: Collection[int]) -> tuple[np.dtype[Any], float]:
    """The smallest type that holds the classes, and a value for none that is not one of them."""
    least, greatest = min(classes, default=0), max(classes, default=0)
    for kind in ("uint8", "uint16", "int16", "int32"):
        limits = np.iinfo(kind)
        nodata = limits.min or limits.max
        if limits.min <= least and greatest <= limits.max and nodata not in classes:
            return np.dtype(kind), nodata
    return np.dtype("float64"), math.nan


def main_column(layer: Layer) -> str:
    return columns_of(layer)[0]


def columns_of(layer: Layer) -> tuple[str, ...]:
    return CATEGORICAL if layer.categorical else CONTINUOUS


def has_column(layer: Layer, name: str) -> bool:
    extra = name == "total" or percent_of(name) is not None
    return name in columns_of(layer) or (extra and not layer.categorical)


def choose_columns(layers: Sequence[Layer], asked: Sequence[str], every: bool) -> list[list[str]]:
    """For each layer, those asked for that it has; failing any, its main one or `every` one."""
    asked = list(dict.fromkeys(name.strip().lower() for item in asked for name in item.split(",")))
    known = dict.fromkeys(name for layer in layers for name in columns_of(layer))
    if "mean" in known:
        known |= dict.fromkeys(("median", "p0 to p100", "total"))
    for name in asked:
        if not any(has_column(layer, name) for layer in layers):
            raise UsageError(
                f"--column {name!r} is not a column of {' or '.join(l.name for l in layers)}. "
                f"Choose from {', '.join(known)}."
            )
    for layer in layers:
        if "total" in asked and not layer.categorical and layer.weight != "pixel":
            raise UsageError(
                f"{layer.name} is weighted by area, so it has no total. "
                "Ingest counts into a layer made with --weight pixel."
            )
    return [
        [name for name in asked if has_column(layer, name)]
        or list(columns_of(layer)[: None if every and not asked else 1])
        for layer in layers
    ]
