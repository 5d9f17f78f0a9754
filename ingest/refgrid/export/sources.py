"""Opens the cells of each subject of an export, with the columns and dates that are asked for."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from refgrid.core.errors import UsageError
from refgrid.core.logs import get_logger
from refgrid.export.columns import choose_columns, is_estimate, main_column
from refgrid.export.cube.computed import ComputedCells, LayerCells
from refgrid.export.cube.protocol import whole_grid, widened
from refgrid.export.cube.stored import StoredCells
from refgrid.export.output_grid import window_under
from refgrid.export.subjects import Subject
from refgrid.model.export_options import (
    ExportOptions,
    as_list,
    baseline_days,
    day_range,
    fill_margin,
)
from refgrid.model.grid import Grid
from refgrid.model.layer import Layer
from refgrid.model.period import Period
from refgrid.store.snapshot import Selection, Snapshot

log = get_logger(__name__)


def open_sources(
    moment: Snapshot,
    subjects: Sequence[Subject],
    options: ExportOptions,
    every_column: bool,
    area: Grid | None,
    reach: int,
    merged: Period,
) -> list[LayerCells]:
    """`reach` is how many cells from data a gap is filled, and `merged` the output's period."""
    layers = {layer.name: layer for layer in moment.layers}
    first, last = day_range(options.since, options.until)
    if (first, last) != (date.min, date.max):
        for layer in (layer for layer in moment.layers if layer.period == "all"):
            log.warning("%s has no periods, so the dates do not apply to it.", layer.name)
    baseline = baseline_days(options.baseline)
    plain = [layers[one.name] for one in subjects if not (one.expression or baseline)]
    chosen = iter(_columns(plain, options, every_column))

    found: list[LayerCells] = []
    for subject in subjects:
        # Copies, since bands tell a layer that is named twice apart by identity.
        selections = [
            Selection.of_days(replace(layers[name]), first, last) for name in subject.layers
        ]
        layer = selections[0].layer
        within = window_under(area, layer.grid) if area else whole_grid(layer.grid)
        if reach:
            within = widened(within, fill_margin(reach), layer.grid)
        if subject.expression or baseline:
            found.append(ComputedCells(moment, subject, selections, within, baseline, merged))
            continue
        columns = next(chosen)
        if reach and not any(is_estimate(column, layer) for column in columns):
            columns.insert(0, main_column(layer))
        found.append(StoredCells(moment, selections[0], columns, within))
    return found


def _columns(plain: Sequence[Layer], options: ExportOptions, every: bool) -> list[list[str]]:
    """Of the layers that are exported as they are stored."""
    asked = as_list(options.columns)
    if not plain:
        if any(name.strip().lower() != "mean" for name in asked):
            raise UsageError(
                "an expression or a baseline works on means, and has no other columns. "
                "Leave --column out."
            )
        return []
    chosen = choose_columns(plain, asked, every)
    if options.float32 and any("total" in columns for columns in chosen):
        log.warning("with --float32, totals keep their sum to only 7 digits.")
    return chosen
