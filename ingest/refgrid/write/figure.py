"""The look that maps and plots share."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from refgrid.core.atomic import atomic_file

INK, MUTED, RULE, BLANK = "#1c2430", "#5f6b7a", "#c3cad4", "#f3f4f6"
DPI = 170


@contextmanager
def page(out: str | Path, width: float, height: float) -> Iterator[Figure]:
    """A figure of so many inches, which is saved with a margin round all that is drawn."""
    figure = Figure((width, height), dpi=DPI)
    yield figure
    with atomic_file(out) as path:
        figure.savefig(
            path, dpi=DPI, facecolor="white", bbox_inches="tight", pad_inches=0.25,
            metadata={"Software": "refgrid"}, pil_kwargs={"compress_level": 3},
        )  # fmt: skip


def write(
    axes: Axes, text: str, at: tuple[float, float], shift: tuple[float, float], **style: Any
) -> None:
    """Text at a fraction of the axes, moved by points. A $ in it stays a $."""
    style = {"color": MUTED, "fontsize": 8.5, "annotation_clip": False, **style}
    axes.annotate(
        text, at, shift, xycoords="axes fraction", textcoords="offset points", parse_math=False,
        **style,
    )  # fmt: skip


def heading(axes: Axes, title: str, subtitle: str) -> None:
    write(axes, title, (0, 1), (0, 25), color=INK, fontsize=15, fontweight="bold", va="baseline")
    write(axes, subtitle, (0, 1), (0, 9), fontsize=9.5, va="baseline")


def quieten(axes: Axes) -> None:
    """Thin grey frames and ticks."""
    axes.tick_params(colors=RULE, labelcolor=MUTED, labelsize=8.5, length=3, width=0.7)
    for spine in axes.spines.values():
        spine.set(color=RULE, linewidth=0.7)


def label_dates(axes: Axes) -> None:
    """Ticks for an x axis of time, once all is drawn."""
    # The margin of a model's run from the year 1 would reach a year that matplotlib lacks.
    left, right = axes.get_xlim()
    axes.set_xlim(max(left, dates.date2num(date.min)), right)  # type: ignore[no-untyped-call]
    locator = dates.AutoDateLocator(minticks=3, maxticks=13)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
