"""What all views share: the axis's place and direction, and the source's."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tomocal.geometry import ScanGeometry
from tomocal.geometry.vectors import central_frames
from tomocal.model.block import Array, FieldBlock, adding, of_detector

if TYPE_CHECKING:
    from tomocal.model.model import Model

FEWEST_ROWS = 8
_FLAT = math.radians(8)


def _further(geometry: ScanGeometry, logarithm: Array | float) -> ScanGeometry:
    """The magnification stays as it is."""
    return replace(geometry, fan=geometry.fan and geometry.fan.scaled(math.exp(logarithm)))


def _lies_flat(geometry: ScanGeometry) -> bool:
    """Whether the detector is parallel to the slices. Perspective then only magnifies each."""
    frames = central_frames(0 * geometry.nod_deg, np.deg2rad(geometry.lean_deg + geometry.nod_deg))
    return bool(np.abs((frames @ geometry.axes())[:, 2]).max() < _FLAT)


def needs_cone(model: "Model") -> str:
    return "" if model.nominal.is_cone else "Only a cone beam has it; set operator=cone."


BLOCKS = (
    FieldBlock(
        name="centre",
        label="Centre of rotation",
        unit="px",
        width=of_detector(1.0),
        apply=adding("centre_px"),
        mean_of="shifts_across",
        imitable=False,
        early=True,
        asked_by=("centre", "detector"),
        usual=lambda nominal: True,
    ),
    FieldBlock(
        name="tilt",
        label="Tilt of the axis",
        unit="°",
        width=10.0,
        apply=adding("axis_tilt_deg"),
        mean_of="roll",
        imitable=False,
        asked_by=("tilt",),
        lacks=lambda model: "It needs several rows." * ((model.nominal.rows or 1) < 2),
        usual=lambda nominal: (nominal.rows or 1) >= FEWEST_ROWS,
    ),
    FieldBlock(
        name="centre_row",
        label="Row that the source faces",
        unit="px",
        width=of_detector(0.2),
        apply=adding("shift_v_px"),
        mean_of="shifts_along",
        asked_by=("centre",),
        lacks=lambda model: needs_cone(model) or "`lean` stands for it." * ("lean" in model.asked),
    ),
    FieldBlock(
        name="lean",
        label="Laminography angle",
        unit="°",
        width=10.0,
        apply=adding("lean_deg"),
        mean_of="nod",
        asked_by=("lean",),
        usual=lambda nominal: nominal.lean_deg != 0,
    ),
    FieldBlock(
        name="distance",
        label="Source to detector",
        width=0.5,
        apply=_further,
        longest_step=0.3,
        # It turns the outer rays and moves them, and a round image imitates the move.
        shown_by="angles",
        hidden=lambda model, geometry: _lies_flat(geometry),
        asked_by=("distance",),
        lacks=needs_cone,
        usual=lambda nominal: nominal.is_cone,
    ),
)
