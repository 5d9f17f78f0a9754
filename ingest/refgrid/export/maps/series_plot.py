"""A plot of the time series at a point."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from refgrid.core.crs import crs_label, full_turn, parse_crs
from refgrid.core.units import units_label
from refgrid.export.maps.graticule import degree_label
from refgrid.model.layer import Layer
from refgrid.model.period import PERIODS
from refgrid.model.series import SeriesStep
from refgrid.write.colours import class_colours
from refgrid.write.figure import INK, RULE, heading, label_dates, page, quieten

_MAX_MARKERS = 120


def plot_series(
    series: Sequence[tuple[Layer, Sequence[SeriesStep]]],
    out: Path,
    title: str | None,
    x: float,
    y: float,
    crs: str | int,
) -> None:
    """Layers in the same units share a panel."""
    system = parse_crs(crs)
    place = f"{x:.10g}, {y:.10g} in {crs_label(system)}"
    if full_turn(system) == 360:
        place = f"{degree_label(x, 'EW')} {degree_label(y, 'NS')}"
    units = list(dict.fromkeys(layer.units for layer, _ in series))
    colours = class_colours(range(len(series)), {})
    with page(out, 9, 1.6 + 2.4 * len(units)) as figure:
        panels = figure.subplots(len(units), sharex=True, squeeze=False)[:, 0]
        for number, (layer, steps) in enumerate(series):
            colour = "#" + bytes(colours[number]).hex()
            _draw(panels[units.index(layer.units)], layer, steps, colour)
        for axes, unit in zip(panels, units, strict=True):
            names = [layer.name for layer, _ in series if layer.units == unit]
            shown = units_label(unit)
            label = shown if len(names) > 1 else names[0] + f" ({shown})" * bool(shown)
            axes.set_ylabel(label, color=INK, fontsize=9.5, labelpad=8, parse_math=False)
            if len(names) > 1:
                axes.legend(
                    axes.get_lines(), names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False,
                    fontsize=9, labelcolor=INK,
                )  # fmt: skip
            quieten(axes)
            axes.spines[["top", "right", "left"]].set_visible(False)
            axes.grid(axis="y", color=RULE, linewidth=0.5)
            axes.ticklabel_format(axis="y", useOffset=False)
        label_dates(panels[-1])
        names = [layer.name for layer, _ in series]
        heading(panels[0], title or ", ".join(names), f"Mean ± standard deviation at {place}")


def _draw(axes: Axes, layer: Layer, steps: Sequence[SeriesStep], colour: str) -> None:
    days = np.array([step.period for step in steps], "datetime64[D]")
    mean, spread = np.array([(step.mean, step.stddev) for step in steps]).T
    # The line breaks where the wait is much longer than usual.
    waits = np.rint(np.diff(days).astype(int) / PERIODS[layer.period].mean_days)
    breaks = np.flatnonzero(waits > 3 * np.median(waits)) + 1 if len(waits) else np.empty(0, int)
    if len(days) <= _MAX_MARKERS:
        axes.vlines(days, mean - spread, mean + spread, color=colour, linewidth=1, alpha=0.35)
    marker = "o" if len(days) <= _MAX_MARKERS else None
    days = np.insert(days, breaks, days[breaks])
    mean, spread = np.insert(mean, breaks, np.nan), np.insert(spread, breaks, np.nan)
    axes.fill_between(days, mean - spread, mean + spread, color=colour, alpha=0.15, linewidth=0)
    axes.plot(days, mean, color=colour, linewidth=1.6, marker=marker, markeredgecolor="white")
