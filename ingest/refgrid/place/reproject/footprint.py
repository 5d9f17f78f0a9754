"""The footprint of an image: a valid multipolygon within longitudes ±180, anywhere on the globe.

The image is cut into blocks that are small enough to hold one pole at most. Each becomes a polygon
in unwrapped longitudes, and their union is folded back at the antimeridian.
"""

import numpy as np
import shapely
from shapely.affinity import translate

from refgrid.core.arrays import Floats, Window
from refgrid.core.sphere import to_degrees, to_vectors, wrap
from refgrid.place.mesh import Locate
from refgrid.place.placement import Placement
from refgrid.place.rectilinear import Rectilinear
from refgrid.place.reproject.limb import edge_between
from refgrid.place.swath import Swath

_PRECISION = 1e-8  # degrees; closes the cracks between blocks that were moved by 360°
_SIMPLE_SPAN = 60  # degrees of longitude within which an image's rim is its outline
_BLOCK = 8  # steps of the lattice
_SLACK = 0.004  # of a block's side
_ARC_STEP = 0.04  # radians; on the map, a great circle is a curve
_LEAST_HOLE = 0.002  # of its polygon; a smaller one is a crack between blocks


def outline(
    placement: Placement, size: tuple[int, int], lattice: tuple[Floats, Floats], to_lon_lat: Locate
) -> shapely.MultiPolygon | None:
    """The ground under an image of this width and height; None if it covers none.

    `lattice` has the longitudes and latitudes of evenly spaced nodes from rim to rim, with NaN
    where they have no place. `to_lon_lat` converts from the placement's CRS.
    """
    if isinstance(placement, Swath):
        return _joined([_hull(points) for points in placement.rims()])
    lon, lat = lattice
    if isinstance(placement, Rectilinear):
        # Columns need not be in order, and then a lattice over the image folds.
        x, y = (
            np.linspace(bounds.min(), bounds.max(), len(lon))
            for bounds in (placement.x_bounds, placement.y_bounds)
        )
        lon, lat = to_lon_lat(*np.meshgrid(x, y))
    known = np.isfinite(lon + lat)
    if known.all() and np.ptp(wrap(lon - lon[0, 0])) < _SIMPLE_SPAN:
        return _joined([_ring(_rim(lon), _rim(lat))])
    nodes, edge = _edge(known, lambda *at: to_lon_lat(*placement.to_ground(*at)), size)
    shapes = []
    for block in Window(0, 0, lon.shape[1] - 1, lon.shape[0] - 1).split(_BLOCK, _BLOCK):
        part = block._replace(width=block.width + 1, height=block.height + 1).slices
        if known[part].all():
            shapes.append(_ring(_rim(lon[part]), _rim(lat[part])))
        elif known[part].any():
            low = np.array([[block.column], [block.row]])
            near = np.all((nodes >= low) & (nodes <= low + _BLOCK), axis=0)
            shapes.append(
                _hull(np.vstack([to_vectors(lon[part], lat[part])[known[part]], edge[near]]))
            )
    return _joined(shapes)


def _rim(values: Floats) -> Floats:
    return np.concatenate([values[0], values[1:, -1], values[-1, -2::-1], values[-2:0:-1, 0]])


def _edge(known: np.ndarray, locate: Locate, size: tuple[int, int]) -> tuple[Floats, Floats]:
    """Where lines of the lattice leave the placed part: (2, n) in steps, and as (n, 3) vectors."""
    nodes = np.indices(known.shape, float)[::-1]
    inside, outside = [], []
    for one, other in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        for here, there in ((one, other), (other, one)):
            leaves = known[here] & ~known[there]
            inside.append([axis[here][leaves] for axis in nodes])
            outside.append([axis[there][leaves] for axis in nodes])
    if not np.hstack(inside).size:
        return np.empty((2, 0)), np.empty((0, 3))
    across, down = size[0] / (known.shape[1] - 1), size[1] / (known.shape[0] - 1)

    def place(column: Floats, row: Floats) -> Floats:
        return to_vectors(*locate(column * across, row * down))

    found = edge_between(
        lambda *at: np.isfinite(place(*at)[:, 0]), np.hstack(inside), np.hstack(outside), 12
    )
    return found, place(*found)


def _hull(points: Floats) -> shapely.Polygon:
    """The convex hull on the sphere, found on a tangent plane, where great circles are straight."""
    middle = points.mean(axis=0)
    # The two directions at right angles to the middle, then the middle itself.
    frame = np.linalg.svd(middle[None])[2][[1, 2, 0]]
    frame[2] = middle / np.linalg.norm(middle)
    local = points @ frame.T
    hull = shapely.convex_hull(shapely.multipoints(local[:, :2] / np.maximum(local[:, 2:], 0.05)))
    if not isinstance(hull, shapely.Polygon):
        return shapely.Polygon()
    # Few corners, and a slight overlap with the blocks beside it, make the union quick.
    slack = _SLACK * np.sqrt(hull.area)
    hull = hull.simplify(slack).buffer(1.5 * slack, join_style="mitre")
    step = _ARC_STEP * max(np.hypot(*points[:, :2].T).min(), 0.1)
    ring = shapely.get_coordinates(hull.segmentize(step))[:-1]
    return _ring(*to_degrees(ring @ frame[:2] + frame[2]))


def _ring(lon: Floats, lat: Floats) -> shapely.Polygon:
    """The polygon inside a ring. One that goes round a pole, or through it, is closed along it."""
    on_pole = np.flatnonzero(np.abs(lat) == 90)
    if len(on_pole) == 1:
        order = np.roll(np.arange(len(lon)), -on_pole[0])[1:]
    else:
        order = np.append(np.arange(len(lon)), 0)
    lon, lat = np.unwrap(lon[order], period=360), lat[order]
    if len(on_pole) == 1 or abs(lon[-1] - lon[0]) > 180:
        pole = np.copysign(90, lat.mean())
        lon, lat = np.append(lon, lon[[-1, 0]]), np.append(lat, [pole, pole])
    return shapely.Polygon(np.column_stack([lon, lat]))


def _joined(shapes: list[shapely.Polygon]) -> shapely.MultiPolygon | None:
    if not shapes:
        return None
    whole = shapely.union_all(_polygons(shapely.make_valid(shapes)), grid_size=_PRECISION)
    if whole.is_empty:
        return None
    west, _, east, _ = whole.bounds
    turns = range(int((west + 180) // 360), int((east + 180) // 360) + 1)
    world = shapely.box(-180, -90, 180, 90)
    parts = [shapely.make_valid(translate(whole, -360 * turn)) & world for turn in turns]
    whole = shapely.union_all(_polygons(parts), grid_size=_PRECISION)
    filled = shapely.union_all([_without_cracks(polygon) for polygon in _polygons(whole)])
    return shapely.MultiPolygon(_polygons(shapely.make_valid(filled.simplify(_PRECISION)))) or None


def _without_cracks(polygon: shapely.Polygon) -> shapely.Polygon:
    least = _LEAST_HOLE * polygon.area
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area > least]
    return shapely.Polygon(polygon.exterior, holes)


def _polygons(shapes: object) -> list[shapely.Polygon]:
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return list(parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)])
