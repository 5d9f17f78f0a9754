"""What an export holds: columns of layers' views."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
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
    "stddev": "standard deviation",
    "min": "least value",
    "max": "greatest value",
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
class Band:
    """One column of one layer."""

    layer: Layer
    column: str

    @property
    def name(self) -> str:
        """The layer's own name stands for its mean or dominant class."""
        return self.layer.name if self.column == main_column(self.layer) else self.full_name

    @property
    def full_name(self) -> str:
        return f"{self.layer.name}_{self.column}"

    @property
    def meaning(self) -> str:
        return _MEANINGS[self.column]

    @property
    def categorical(self) -> bool:
        return self.column in CLASSES

    @property
    def units(self) -> str | None:
        if self.column == "weight" and self.layer.weight == "area":
            return "m2"
        return self.layer.units if self.column in _IN_LAYER_UNITS else None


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


def choose_columns(layers: Sequence[Layer], asked: Sequence[str], every: bool) -> list[list[str]]:
    """For each layer, those asked for that it has; failing any, its main one or `every` one."""
    asked = list(dict.fromkeys(name.strip().lower() for item in asked for name in item.split(",")))
    known = dict.fromkeys(name for layer in layers for name in columns_of(layer))
    for name in asked:
        if name not in known:
            raise UsageError(
                f"--column {name!r} is not a column of {' or '.join(l.name for l in layers)}. "
                f"Choose from {', '.join(known)}."
            )
    return [
        [name for name in asked if name in columns_of(layer)]
        or list(columns_of(layer)[: None if every and not asked else 1])
        for layer in layers
    ]
