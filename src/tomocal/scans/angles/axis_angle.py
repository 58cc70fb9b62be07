"""The angle of the tilt axis as microscopes state it, in IMOD's count: counterclockwise from +Y."""

import re

_NUMBER = r"\s*=\s*([-+]?\d+(?:[.,]\d+)?)"
_SAME_DEG = 0.11


def axis_angle_in(text: str) -> float | None:
    """From the titles of a stack, or from an .mdoc.

    Thermo Fisher's Tomography has written `TiltAxisAngle` in three ways. As in IMOD, the first
    `RotationAngle` shows which.

    >>> axis_angle_in("[T = Tilt axis angle = 85.3, binning = 4]")
    85.3
    >>> axis_angle_in("[T = TiltAxisAngle = -174.10  Binning = 1] RotationAngle = 84.10")
    84.1
    """
    if (angle := _number("Tilt axis angle", text)) is not None:
        return angle
    angle, rotation = _number("TiltAxisAngle", text), _number("RotationAngle", text)
    if angle is None or rotation is None:
        return None
    readings = ((-rotation - 90, rotation), (rotation - 90, angle), (90 - rotation, -angle))
    fitting = (
        meant for written, meant in readings if abs((written - angle + 180) % 360 - 180) < _SAME_DEG
    )
    return next(fitting, None)


def _number(name: str, text: str) -> float | None:
    match = re.search(r"\s+".join(name.split()) + _NUMBER, text, re.I)
    return float(match[1].replace(",", ".")) if match else None
