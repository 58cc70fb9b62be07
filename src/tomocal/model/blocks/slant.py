"""A flat detector that is not square to the central ray of a cone."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.transform import Rotation

from tomocal.geometry import ScanGeometry
from tomocal.geometry.travel import rise_of
from tomocal.model.block import Array, RayBlock
from tomocal.model.blocks.scanner import needs_cone

if TYPE_CHECKING:
    from tomocal.model.model import Model


def _turned(geometry: ScanGeometry, degrees: Array | float, about: str) -> ScanGeometry:
    """About the detector's point that faces the source. x is across the axis, and y along it."""
    turn = Rotation.from_euler(about, np.deg2rad(np.reshape(degrees, (-1, 1)))).as_matrix()
    return replace(geometry, detector_axes=turn @ geometry.axes())


def slanted(
    geometry: ScanGeometry, yaw_deg: Array | float, pitch_deg: Array | float
) -> ScanGeometry:
    return _turned(_turned(geometry, yaw_deg, "y"), pitch_deg, "x")


def _pitch_is_hidden(model: "Model", geometry: ScanGeometry) -> bool:
    """A warped object stands in for it, but for the shear of a yaw.

    Under leaning rays it needs another lean or central row as well, and along a helix the warp
    has to change with time.
    """
    is_yawed = abs(geometry.axes()[:, 2, 0].mean()) > np.deg2rad(3)
    is_loose = bool({"centre_row", "lean"} & model.free) or not model.nominal.lean_deg
    return is_loose and not (is_yawed or (rise_of(geometry) and not model.deforms))


_Slant = partial(RayBlock, unit="°", width=10.0, asked_by=("slant",), lacks=needs_cone)
BLOCKS = (
    _Slant(
        name="slant",
        label="Yaw of the detector",
        apply=partial(_turned, about="y"),
        usual=lambda nominal: nominal.is_cone,
    ),
    _Slant(
        name="pitch",
        label="Pitch of the detector",
        apply=partial(_turned, about="x"),
        hidden=_pitch_is_hidden,
    ),
)
