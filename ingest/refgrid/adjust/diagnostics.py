"""Warns of a fit that exists but is probably not what was meant."""

import logging
import math
from typing import Any

import numpy as np

from refgrid.adjust.control_set import Survey, on_one_line
from refgrid.adjust.fitting_plane import Plane
from refgrid.adjust.model_selection import Trial, try_candidate
from refgrid.adjust.models.polynomial import Polynomial, PolynomialModel
from refgrid.adjust.models.transform import WarpCandidate, cross
from refgrid.core.arrays import Ints
from refgrid.core.crs import crs_label

log = logging.getLogger(__name__)

_MOSTLY_EXTRAPOLATED = 0.7
_POOR = 0.02  # a leave-one-out error, as a share of the points' extent


def warn_of_doubts(survey: Survey, chosen: Trial, good: Ints, report: dict[str, Any]) -> None:
    """`good` holds the indexes of the points that are not blunders."""
    doubts = []
    if chosen.flaw:
        doubts.append(
            f"the {report['model']} fit is unsound: {chosen.flaw}. Check the points, or let "
            "--model auto choose."
        )
    # A camera or an RPC knows the image's shape without the points.
    if isinstance(chosen.candidate, WarpCandidate):
        doubts += [
            _mirrored(survey, good),
            _outside(survey),
            _extrapolated(report),
            _unchecked(report),
            _better_in_degrees(survey, chosen, good) or _poor(survey, chosen, report),
        ]
    for doubt in filter(None, doubts):
        log.warning("%s: %s", survey.points.source, doubt)


def _mirrored(survey: Survey, good: Ints) -> str:
    if on_one_line(survey.image[good]):
        return ""
    _, across, down = Polynomial.through(survey.image[good], survey.ground[good]).coefficients
    if cross(across, down) * survey.plane.handedness <= 0:
        return ""
    geographic = survey.points.crs is not None and survey.points.crs.is_geographic
    return (
        "the fit is mirrored. Unless the image really is, "
        f"{'longitude and latitude' if geographic else 'x and y'} are swapped, column and row are "
        "swapped, or rows were counted from the bottom."
    )


def _outside(survey: Survey) -> str:
    if survey.size is None:
        return ""
    count = int(((survey.image < -1) | (survey.image > np.add(survey.size, 1))).any(axis=1).sum())
    if not count:
        return ""
    return (
        f"{count} of {len(survey)} points lie outside the image of {survey.size[0]} x "
        f"{survey.size[1]} pixels. Check that they were picked on this image, at this size."
    )


def _extrapolated(report: dict[str, Any]) -> str:
    share = report["extrapolated"]
    if share is None or share < _MOSTLY_EXTRAPOLATED:
        return ""
    return (
        f"{share:.0%} of the image lies outside the points and is extrapolated, so its error may "
        "be far above the reported one. Add points near the edges."
    )


def _unchecked(report: dict[str, Any]) -> str:
    if report["check_rms"] is not None:
        return ""
    return f"no point is spare to check the {report['model']} fit, so a blunder would not show."


def _better_in_degrees(survey: Survey, chosen: Trial, good: Ints) -> str:
    crs = survey.plane.points_crs
    if crs is None or not crs.is_geographic or not chosen.check_rms > survey.pixel / 10:
        return ""
    degrees = Survey(survey.points, Plane(survey.points, crs), survey.size)
    if not try_candidate(PolynomialModel(degrees, "affine"), good).check_rms < chosen.check_rms / 3:
        return ""
    return (
        "the image seems to be drawn in plain longitude and latitude. It fits far better with "
        f"--plane {crs_label(crs)!r}."
    )


def _poor(survey: Survey, chosen: Trial, report: dict[str, Any]) -> str:
    extent = math.hypot(*np.ptp(survey.image, axis=0))
    if not chosen.check_rms > _POOR * extent * survey.pixel:
        return ""
    return (
        f"the {report['model']} fit misses points that it has not seen by about "
        f"{chosen.check_rms / survey.pixel:.0f} pixels. Check the points and the model."
    )
