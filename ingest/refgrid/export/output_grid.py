"""Lays out the pixels of an export: on the layer's own grid, or in another CRS or size."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pyproj import CRS

from refgrid.adjust.fitting_plane import convert
from refgrid.core.arrays import Bools, Floats, Window
from refgrid.core.crs import crs_label, full_turn, horizontal, parse_crs
from refgrid.core.errors import UsageError
from refgrid.export.cube.protocol import NOWHERE, columns_a_turn, grown, hull, whole_grid, wrapped
from refgrid.model.export_options import ExportOptions
from refgrid.model.grid import Grid
from refgrid.place.reproject.to_grid import grid_target, same_plane

log = logging.getLogger(__name__)

Bounds = tuple[float, float, float, float]
Locate = Callable[[Floats, Floats], tuple[Floats, Floats]]

_SAMPLES = 257
_MOST_STRETCH = 135  # in area: Mercator's at 85°
_FAR = 2e7  # metres from a projection's origin
_ROUND_TRIP = 1000.0  # metres; a datum shift may take another way back
_DEGREES = CRS(4326)


def output_crs(grid: Grid, options: ExportOptions) -> CRS:
    """The grid's own CRS object, unless another is asked for."""
    if options.to is None:
        return grid.crs
    crs = horizontal(parse_crs(options.to, "--to"))
    if not (crs.is_geographic or crs.is_projected):
        raise UsageError(f"--to {crs.name!r} is no map CRS. Give a geographic or projected one.")
    return grid.crs if same_plane(crs, grid.crs) else crs


def asked_area(crs: CRS, bounds: Sequence[float]) -> Grid:
    """The bounds as a grid of one cell."""
    if len(bounds) != 4:
        raise UsageError("--bounds takes four numbers: west, south, east, north.")
    west, south, east, north = map(float, bounds)
    east += (turn_of(crs) or 0.0) if west > east else 0.0
    return _grid((west, south, east, north), f"{east - west!r}:{north - south!r}", crs)


def window_under(area: Grid, grid: Grid) -> Window:
    """The cells of a grid that may lie under an area, with a margin."""
    if not same_plane(area.crs, grid.crs):
        u, v = locator(area, grid)(*lattice(whole_grid(area)))
        steps = [np.abs(np.diff(axis, axis=way)) for axis in (u, v) for way in (0, 1)]
        if not np.isfinite(u + v).all():
            return whole_grid(grid)
        window = window_round(u, v, grid)
        assert window is not None
        window = grown(window, math.ceil(max(np.median(step) for step in steps)) + 1)
    else:
        window = grown(_snapped(area.bounds, grid), 1)
    parts = [part for part, _ in wrapped(window, whole_grid(grid), columns_a_turn(grid))]
    return hull(parts) if parts else NOWHERE


def window_round(u: Floats, v: Floats, grid: Grid) -> Window | None:
    """The cells round the nodes of a lattice, and any pole between them. It may leave the grid."""
    known = np.isfinite(u + v)
    if not known.all():
        u, v = u[known], v[known]
    if not u.size:
        return None
    left, right, top, bottom = u.min(), u.max(), v.min(), v.max()
    period = columns_a_turn(grid)
    if period and right - left >= period / 2:
        u = u - period * np.rint((u - u.flat[0]) / period)
        left, right = u.min(), u.max()
        if right - left >= period / 2:
            left, right = 0, period
            if grid.crs.is_geographic:
                north, south = (
                    grid.north - side * period * grid.cell_width / 4 for side in (1, -1)
                )
                north, south = north / grid.cell_height, south / grid.cell_height
                # A pole inside the lattice is nearer to its nodes than they are spread.
                spread = bottom - top + 1e-9
                top = north if top - north < 4 * spread else top
                bottom = south if south - bottom < 4 * spread else bottom
    column, row = math.floor(left + 1e-7), math.floor(top + 1e-7)
    return Window(column, row, math.ceil(right - 1e-7) - column, math.ceil(bottom - 1e-7) - row)


def locator(source: Grid, target: Grid) -> Locate:
    """From one grid's coordinates to another's. NaN off the first one's map of the world."""
    forward, back = grid_target(source.crs, target).convert, grid_target(target.crs, source).convert
    # Beyond its rim, many a projection shows the world a second time.
    may_repeat = not (source.turn or same_plane(source.crs, target.crs))
    metres = source.crs.axis_info[0].unit_conversion_factor

    def locate(column: Floats, row: Floats) -> tuple[Floats, Floats]:
        u, v = forward(*source.from_grid(column, row))
        if may_repeat:
            column_again, row_again = back(*target.from_grid(u, v))
            miss = np.hypot(
                (column_again - column) * source.cell_width, (row_again - row) * source.cell_height
            )
            lost = ~(miss * metres < _ROUND_TRIP)
            u, v = np.where(lost, np.nan, u), np.where(lost, np.nan, v)
        return u, v

    return locate


def lattice(window: Window, samples: int = _SAMPLES) -> tuple[Floats, Floats]:
    """Columns and rows spread evenly over a window, from rim to rim."""
    along = np.linspace(0, 1, samples)
    u, v = np.meshgrid(window.column + along * window.width, window.row + along * window.height)
    return u, v


def part_of(grid: Grid, window: Window) -> Grid:
    return replace(
        grid,
        west=grid.west + window.column * grid.cell_width,
        north=grid.north - window.row * grid.cell_height,
        columns=window.width,
        lines=window.height,
    )


def offset_on(part: Grid, grid: Grid) -> tuple[int, int] | None:
    """The column and line at which one grid starts on another, if they have the same cells."""
    same_cells = (part.cell_width, part.cell_height) == (grid.cell_width, grid.cell_height)
    if not (same_cells and same_plane(part.crs, grid.crs)):
        return None
    u, v = (part.west - grid.west) / grid.cell_width, (grid.north - part.north) / grid.cell_height
    aligned = max(abs(u - round(u)), abs(v - round(v))) <= grid.edge_tolerance
    period = columns_a_turn(grid)
    wraps_unevenly = period % 1 and (u + part.columns > period + 1 or u < grid.columns - period - 1)
    return (round(u), round(v)) if aligned and not wraps_unevenly else None


def lay_out(
    data: Sequence[Grid], grid: Grid, crs: CRS, resolution: str | float | None, area: Grid | None
) -> Grid:
    """The pixels over an area, or else over the parts of grids that hold `data`.

    They are the cells of `grid`, unless the CRS or the resolution is another.
    """
    native = crs is grid.crs
    surveys = [] if area and (native or resolution) else [_survey(part, crs) for part in data]
    if area:
        bounds = area.bounds
    else:
        boxes = np.array([box for box, _ in surveys])
        if turn := grid.turn if native else full_turn(crs):
            boxes[:, ::2] -= turn * np.rint((boxes[:, :1] - boxes[0, 0]) / turn * 0.99)
        (west, south), (east, north) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
        bounds = west, south, min(east, west + (turn or np.inf)), north
    if native and resolution is None:
        return part_of(grid, _snapped(bounds, grid))
    if resolution is None:
        resolution = float(f"{surveys[0][1]:.3g}")
    pixels = _grid(_on_the_globe(bounds, crs), resolution, crs)
    if area:
        return pixels
    # Exports of one resolution then line up with each other, and with the grid if they can.
    west, north = (grid.west, grid.north) if native else (0.0, 0.0)
    if not native and (turn := full_turn(crs)):
        west, north = -turn / 2, turn / 4
    anchored = replace(pixels, west=west, north=north)
    return part_of(anchored, _snapped(bounds, anchored))


def _snapped(bounds: Bounds, grid: Grid) -> Window:
    """The cells that the bounds reach into."""
    (left, right), (top, bottom) = grid.to_grid(np.array(bounds[::2]), np.array(bounds[:0:-2]))
    column, row = math.floor(left + 1e-6), math.floor(top + 1e-6)
    width, height = math.ceil(right - 1e-6) - column, math.ceil(bottom - 1e-6) - row
    return Window(column, row, max(width, 1), max(height, 1))


def _on_the_globe(bounds: Bounds, crs: CRS) -> Bounds:
    limit = (full_turn(crs) or np.inf) / 4
    return bounds[0], max(bounds[1], -limit), bounds[2], min(bounds[3], limit)


def _grid(bounds: Sequence[float], resolution: str | float, crs: CRS) -> Grid:
    try:
        return Grid.from_bounds("export", bounds, resolution, crs)
    except UsageError as error:
        message = str(error).replace("--cell", "--resolution").replace("--crs", "--to")
        raise UsageError(message.replace("that grid", "the export")) from None


def turn_of(crs: CRS) -> float | None:
    """The length of 360° along x, in a geographic or cylindrical CRS."""
    return Grid.from_bounds("export", (0, 0, 1, 1), 1, crs).turn


def _survey(data: Grid, crs: CRS) -> tuple[Bounds, float]:
    """The bounds of a grid in a CRS, and the side of a square as large as its usual cell."""
    if same_plane(data.crs, crs):
        return data.bounds, math.sqrt(data.cell_width * data.cell_height)
    turn = turn_of(crs)
    u, v = lattice(whole_grid(data))
    x, y, areas, sound = _sample(data, crs, turn, u, v)
    if crs.area_of_use and not sound[np.isfinite(areas) | (data.turn is not None)].all():
        # Such as a global layer in a polar projection.
        useful = asked_area(_DEGREES, crs.area_of_use.bounds)
        u, v = locator(useful, data)(*lattice(whole_grid(useful)))
        u = u % columns_a_turn(data) if data.turn else u
        on_data = (u >= 0) & (u <= data.columns) & (v >= 0) & (v <= data.lines)
        if on_data.sum() > _SAMPLES and useful.cell_width * useful.cell_height < 360 * 179:
            log.info(
                "the export is cut to the area that %s is made for. Give --bounds for another.",
                crs_label(crs),
            )
            x, y, areas, sound = _sample(data, crs, turn, u[on_data], v[on_data])
    if not sound.any():
        raise UsageError(f"the data has no place in {crs_label(crs)}. Give another CRS with --to.")
    x, y = x[sound], y[sound]
    if turn and np.ptp(x) > turn / 2:
        x = min((x, x % turn), key=lambda values: round(np.ptp(values) / turn, 6))
    bounds = [x.min(), y.min(), x.max(), y.max()]
    if turn and np.ptp(x) > 0.98 * turn:
        bounds[::2] = -turn / 2, turn / 2
    if crs.is_geographic and turn:
        poles = np.array([-turn / 4, turn / 4])
        u, v = data.to_grid(*convert(crs, data.crs, np.zeros(2), poles))
        held = (u > 0) & (u < data.columns) & (v > 0) & (v < data.lines)
        bounds[1::2] = np.where(held, poles, bounds[1::2])
    west, south, east, north = map(float, bounds)
    return (west, south, east, north), math.sqrt(np.median(areas[sound]))


def _sample(
    data: Grid, crs: CRS, turn: float | None, u: Floats, v: Floats
) -> tuple[Floats, Floats, Floats, Bools]:
    """x, y and a cell's area in a CRS, and whether the projection serves there."""
    # The small steps lead inward, since a grid's rim may be the rim of the world.
    across, down = np.copysign(1e-3, data.columns / 2 - u), np.copysign(1e-3, data.lines / 2 - v)
    inner_u, inner_v = u + across, v + down
    us = np.stack([u, inner_u, inner_u + across, inner_u])
    vs = np.stack([v, inner_v, inner_v, inner_v + down])

    def places(target: CRS, period: float | None) -> tuple[Floats, Floats, Floats]:
        x, y = data.from_grid(us, vs)
        limit = (full_turn(data.crs) or np.inf) / 4
        x, y = convert(data.crs, target, x, y.clip(-limit, limit))
        dx, dy = x[2:] - x[1], y[2:] - y[1]
        dx = dx - period * np.rint(dx / period) if period else dx
        return x[0], y[0], np.abs(dx[0] * dy[1] - dx[1] * dy[0]) * 1e6

    x, y, areas = places(crs, turn)
    sound = np.isfinite(x + y) & (areas > 0)
    if crs.is_projected:
        _, latitude, degrees = places(_DEGREES, 360)
        ground = degrees * 111_200**2 * np.cos(np.radians(latitude))
        metres = crs.axis_info[0].unit_conversion_factor
        # A world map may stretch a pole into a line and still keep it near.
        sound &= (areas * metres**2 < _MOST_STRETCH * ground) | (np.hypot(x, y) * metres < _FAR)
    return x, y, areas, sound
