"""Gathers the pieces of cells under each pixel into a mean, an extreme or the largest class."""

import math
from collections.abc import Sequence

import numpy as np

from refgrid.core.arrays import Floats, Window
from refgrid.core.jit import native
from refgrid.export.columns import CLASSES
from refgrid.weigh.buffers import COLUMN, LINE, PIXEL, Places

_MEAN, _LEAST, _GREATEST, _CLASS = range(4)
_RULES = {"min": _LEAST, "max": _GREATEST, "filled": _GREATEST} | dict.fromkeys(CLASSES, _CLASS)


class PixelSums:
    """What has been gathered for the pixels of a window, in planes of these columns."""

    def __init__(self, columns: Sequence[str], window: Window) -> None:
        rules = [_RULES.get(name, _MEAN) for name in columns]
        self._rules, self._width = rules, window.width
        self._totals = np.zeros((len(rules), window.width * window.height, 2))
        # A plane of classes keeps a chain for each pixel: class, area, and the link before.
        self._links, self._used = np.empty((0, 3)), 1

    def add(self, places: Places, weights: Floats, divisions: int, values: Floats) -> None:
        planes = values.reshape(-1, *values.shape[2:])
        for rule, plane, totals in zip(self._rules, planes, self._totals, strict=True):
            if rule == _CLASS and self._used + len(weights) > len(self._links):
                self._links = np.resize(self._links, (2 * self._used + len(weights), 3))
            self._used = _add(
                places, weights, self._width, divisions, plane, rule, totals,
                self._links, self._used,
            )  # fmt: skip

    def result(self) -> Floats:
        out = np.empty(self._totals.shape[:2])
        for rule, totals, plane in zip(self._rules, self._totals, out, strict=True):
            _finish(rule, totals, self._links, plane)
        return out


@native
def _add(
    places: Places,
    weights: Floats,
    width: int,
    divisions: int,
    values: Floats,
    rule: int,
    totals: Floats,
    links: Floats,
    used: int,
) -> int:
    for piece in range(len(weights)):
        value, weight = values[places[piece, LINE], places[piece, COLUMN]], weights[piece]
        if math.isnan(value) or not weight > 0:
            continue
        pixel = np.int64(places[piece, PIXEL])
        if divisions > 1:
            row, column = pixel // (width * divisions), pixel % (width * divisions)
            pixel = row // divisions * width + column // divisions
        held, first = totals[pixel, 0], totals[pixel, 1] == 0
        totals[pixel, 1] += weight
        if rule == _MEAN:  # a running mean gives equal values back exactly
            totals[pixel, 0] = held + (value - held) * (weight / totals[pixel, 1])
        elif rule == _CLASS:
            link = int(held)
            while link and links[link, 0] != value:
                link = int(links[link, 2])
            if link:
                links[link, 1] += weight
            else:
                links[used, 0], links[used, 1], links[used, 2] = value, weight, held
                totals[pixel, 0] = used
                used += 1
        elif first or (value < held) == (rule == _LEAST):
            totals[pixel, 0] = value
    return used


@native
def _finish(rule: int, totals: Floats, links: Floats, out: Floats) -> None:
    for pixel in range(len(out)):
        out[pixel] = totals[pixel, 0] if totals[pixel, 1] > 0 else np.nan
        if rule == _CLASS:
            link, most = int(totals[pixel, 0]), 0.0
            while link:
                value, area = links[link, 0], links[link, 1]
                if area > most * (1 + 1e-9) or (area >= most * (1 - 1e-9) and value < out[pixel]):
                    out[pixel], most = value, area
                link = int(links[link, 2])
