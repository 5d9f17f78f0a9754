"""Picks the placement of an image from the options of a call and what the file says.

Each way of placing is imported only when it is taken, which keeps a plain ingest quick to start.
"""

import logging

from refgrid.core.crs import parse_crs
from refgrid.core.errors import InputError, UsageError
from refgrid.model.options import PLANE_MODELS, TERRAIN_MODELS, PlacementOptions
from refgrid.place.geotransform import Geotransform
from refgrid.place.placement import Placement
from refgrid.read.inputs import file_name
from refgrid.read.source import Georeferencing, Image

log = logging.getLogger(__name__)


def choose_placement(image: Image | None, options: PlacementOptions) -> Placement:
    """The placement for `ingest`, `fit`, `locate`, `ortho` and `overlay`."""
    own = Georeferencing() if image is None else image.georeferencing
    given = (options.dem, options.height, options.camera, options.orientation)
    terrain = any(option is not None for option in given)
    if options.model in PLANE_MODELS:
        if terrain:
            log.warning(
                "the %s model uses no terrain, camera or orientation. Leave --model out to have "
                "those models compared too.",
                options.model,
            )
        placement = place_flat(image, options)
    elif terrain or options.model in TERRAIN_MODELS or (own.rpcs and not own.geotransform):
        from refgrid.georeference.from_sensor import place_over_terrain

        placement = place_over_terrain(image, options)
    else:
        placement = place_flat(image, options)
    if options.inverse_projection == "rational":
        return _with_rational_inverse(placement, image, options)
    return placement


def place_flat(image: Image | None, options: PlacementOptions) -> Placement:
    """The placement by what needs no terrain: points, arrays or a geotransform."""
    own = Georeferencing() if image is None else image.georeferencing
    if image is not None and options.gcps is None and options.model not in PLANE_MODELS:
        if own.arrays is not None:
            from refgrid.georeference.from_coordinates import place_by_arrays

            return place_by_arrays(image, options)
        if own.geotransform is not None and options.crs is not None:
            crs = None if options.crs == "local" else parse_crs(options.crs)
            return Geotransform(own.geotransform, crs)
        if own.geotransform is not None and own.crs is not None:
            return Geotransform(own.geotransform, own.crs)

    from refgrid.adjust.solve import place_by_points
    from refgrid.read.gcps.find import find_points

    if points := find_points(image, options):
        if image is None:
            return place_by_points(points, None, options)
        try:
            return place_by_points(points, (image.width, image.height), options)
        except InputError as error:
            # The caller names the image, which is also the source of embedded points.
            raise InputError(str(error).removeprefix(f"{file_name(image.location)}: ")) from error
    if image is None:
        raise UsageError("there is nothing to place. Name an image, or give points with --gcps.")
    if options.model in PLANE_MODELS:
        raise InputError(f"the {options.model} model needs control points. Give them with --gcps.")
    if own.geotransform is not None:
        raise InputError("it has no CRS. Give one with --crs, such as --crs EPSG:4326.")
    raise InputError(
        "nothing says where it lies. Put a world file beside it, give control points with "
        "--gcps, or name a swath's arrays with --lat and --lon."
    )


def _with_rational_inverse(
    placement: Placement, image: Image | None, options: PlacementOptions
) -> Placement:
    """The rational inverse where it meets the tolerance; else the exact one, with a warning."""
    from refgrid.adjust.models.rational_inverse import RationalPlacement
    from refgrid.adjust.models.transform import WarpPlacement

    if image is None:
        raise UsageError("the rational inverse is fitted to an image's extent. Name the image too.")
    tolerance = options.tolerance or placement.default_tolerance
    fault = f"it does not apply to the {placement.model} model."
    if isinstance(placement, Geotransform | WarpPlacement):
        try:
            rational = RationalPlacement(placement, (image.width, image.height))
        except InputError as error:
            fault = str(error)
        else:
            if rational.error < tolerance:
                return rational
            fault = (
                f"it is off by up to {rational.error:.2g} pixel here, so it cannot meet the "
                f"tolerance of {tolerance:g}. A larger --tolerance accepts it."
            )
    name = file_name(image.location)
    log.warning("%s: using the exact inverse, not the rational one: %s", name, fault)
    return placement
