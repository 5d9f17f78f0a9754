"""Builds a scanner's models from what `--sensor` says of it."""

import math

from refgrid.adjust.control_set import ControlSet
from refgrid.adjust.models.scanner import Conical, CrossTrack, PassModel, Sweep, pass_models
from refgrid.core.errors import UsageError
from refgrid.core.numbers import parse_number
from refgrid.core.sphere import EARTH_RADIUS
from refgrid.model.options import PlacementOptions

_EXAMPLES = {
    "scanner": "--sensor altitude=870000 --sensor scan_angle=55",
    "conical": "--sensor arc_radius=1200",
}


def sensor_models(control: ControlSet, options: PlacementOptions, name: str) -> list[PassModel]:
    """The forms of the model `scanner` or `conical`."""
    if control.size is None:
        raise UsageError(f"the {name} model needs the image's width. Name the image too.")

    def number(key: str) -> float:
        if key not in options.sensor:
            raise UsageError(f"the {name} model needs its {key}. Give it as in {_EXAMPLES[name]}.")
        value = parse_number(str(options.sensor[key]))
        if value is None or (value <= 0 and key in ("altitude", "scan_angle")):
            raise UsageError(
                f"--sensor {key} cannot be {options.sensor[key]!r}. Give a plain number, "
                f"as in {_EXAMPLES[name]}."
            )
        return value

    width = control.size[0]
    if name == "conical":
        sweep: Sweep = _conical(width, number("arc_radius"))
    else:
        tilt = number("tilt") if "tilt" in options.sensor else 0.0
        sweep = _cross_track(width, number("altitude"), number("scan_angle"), tilt)
    return pass_models(
        control, sweep, number("line_time") if "line_time" in options.sensor else None
    )


def _conical(width: int, radius: float) -> Conical:
    if abs(radius) * math.pi < width:
        raise UsageError(
            f"a line of {width} pixels is more than half a circle of arc_radius {radius:g}. "
            f"Give the radius in pixels: at least {math.ceil(width / math.pi)}."
        )
    return Conical(width, radius)


def _cross_track(width: int, altitude: float, scan_angle: float, tilt: float) -> CrossTrack:
    horizon = math.degrees(math.asin(EARTH_RADIUS / (EARTH_RADIUS + altitude)))
    if scan_angle + abs(tilt) >= horizon:
        raise UsageError(
            f"a scan to {scan_angle + abs(tilt):g}° passes the horizon, which is at {horizon:.1f}° "
            f"from {altitude:g} m. Give scan_angle from the middle of a line to its end."
        )
    return CrossTrack(width, altitude, math.radians(scan_angle), math.radians(tilt))
