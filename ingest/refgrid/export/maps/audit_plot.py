"""A chart of how each scene differs from the others."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from refgrid.core.units import units_label
from refgrid.model.audit import SceneAudit
from refgrid.model.layer import Layer
from refgrid.write.figure import INK, RULE, heading, label_dates, page, quieten

_SOUND, _WRONG = "#3f72af", "#d1504b"
_MAX_LABELS = 6
_LINEAR_RANGE = 30  # times the usual RMS; past it an axis is logarithmic


def plot_audit(layer: Layer, scenes: Sequence[SceneAudit], out: Path) -> None:
    """Bias and RMS by time, or by id if a scene has no time. The most suspect come first."""
    shown = [scene for scene in scenes if scene.cells]
    by_time = all(scene.time for scene in shown) and len({scene.time for scene in shown}) > 1
    places: list[Any] = [scene.time if by_time else scene.id for scene in shown]
    biases, errors = np.array([(scene.bias, scene.rms) for scene in shown]).reshape(-1, 2).T
    colours = [_WRONG if scene.fault else _SOUND for scene in shown]
    unit, wrong = units_label(layer.units), colours.count(_WRONG)
    units = f" ({unit})" if unit else ""
    with page(out, 9, 5.6) as figure:
        upper, lower = figure.subplots(2, sharex=True)
        for axes, values, label in ((upper, biases, "Bias"), (lower, errors, "RMS")):
            if len(errors) and 0 < _LINEAR_RANGE * np.median(errors) < errors.max():
                axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(np.median(errors))))
            axes.axhline(0, color=RULE, linewidth=1)
            axes.vlines(places, 0, values, colours, linewidth=1, alpha=0.4)
            axes.scatter(places, values, 28 if len(shown) < 200 else 8, colours, zorder=3)
            axes.set_ylabel(label + units, color=INK, fontsize=9.5, labelpad=8, parse_math=False)
            axes.margins(y=0.15)
            quieten(axes)
            axes.spines[["top", "right"]].set_visible(False)
        for scene, place in list(zip(shown, places, strict=True))[: min(wrong, _MAX_LABELS)]:
            left = place - min(places) > max(places) - place
            lower.annotate(
                f"{scene.id}  {scene.name}: {scene.fault}", (place, scene.rms),
                (-8 if left else 8, 0), textcoords="offset points", color=INK, fontsize=8.5,
                ha="right" if left else "left", va="center", parse_math=False,
            )  # fmt: skip
        if by_time:
            label_dates(lower)
        else:
            lower.xaxis.set_major_locator(MaxNLocator(integer=True))
            lower.set_xlabel("Scene", color=INK, fontsize=9.5)
        verdict = f"{wrong or 'none'} of {len(shown)} look{'s' * (wrong < 2)} wrong"
        heading(upper, layer.name, f"Each scene less the median of those near it  ·  {verdict}")
