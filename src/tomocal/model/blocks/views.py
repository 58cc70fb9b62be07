"""Each view's own errors: its angle, its shifts, its two other rotations and its magnification."""

from typing import TYPE_CHECKING

import numpy as np

from tomocal.model.block import Array, FieldBlock, adding, constant, of_detector

if TYPE_CHECKING:
    from tomocal.model.model import Model


def _common_rotation(model: "Model", trust: Array) -> list[Array]:
    return [] if model.anchored else [trust / trust.mean()]


def _rotation_variance(model: "Model", trust: Array) -> float:
    """Trusting the views near 0° narrows it, but only so far."""
    even = np.mean(1 / trust) / len(trust)
    return 0.0 if model.anchored else max(1 / trust.sum(), even / 2)


def _growing_from_zero(model: "Model") -> Array:
    """A stage's error may grow with its travel."""
    shares = np.logspace(0, -3, 7)[:, None]
    travels = [np.abs(model.nominal.angles_deg) ** power for power in (1, 2)]
    return np.vstack([shares + (1 - shares) * one / max(one.mean(), 1e-12) for one in travels])


def _circling(model: "Model") -> list[Array]:
    radians = np.deg2rad(model.nominal.angles_deg)
    return [np.cos(radians), np.sin(radians)]


def _translation(model: "Model", trust: Array) -> list[Array]:
    moves = [] if model.framed else _circling(model)
    return moves + constant(model, trust) * ("centre" in model.free)


BLOCKS = (
    FieldBlock(
        name="scale",
        label="Magnifications",
        per_view=True,
        width=0.02,
        apply=adding("scale"),
        # The shifts' gauge moves the object, and a cone shows that as a changing magnification.
        needed=lambda model: model.nominal.is_cone and "shifts_across" in model.free,
        gauge=constant,
        asked_by=("pose",),
        usual=lambda nominal: nominal.crosses_slices,
    ),
    NOD := FieldBlock(
        name="nod",
        label="Out-of-plane tilts",
        unit="°",
        per_view=True,
        width=2.0,
        apply=adding("nod_deg"),
        # A tipped object shows as tilts and in-plane rotations that go round with it.
        gauge=lambda model, trust: _circling(model) + constant(model, trust),
        asked_by=("pose",),
    ),
    FieldBlock(
        name="roll",
        label="In-plane rotations",
        unit="°",
        per_view=True,
        width=2.0,
        apply=adding("roll_deg"),
        gauge=constant,
        imitable=False,
        asked_by=("pose",),
    ),
    ANGLES := FieldBlock(
        name="angles",
        label="Angles",
        unit="°",
        per_view=True,
        width=lambda model: model.angle_prior_deg,
        apply=adding("angles_deg"),
        gauge=_common_rotation,
        pinned_variance=_rotation_variance,
        least_size=2.0,
        needs_outline=True,
        shapes=_growing_from_zero,
        # Stretching a limited range hardly changes the data, so that error dies slowly.
        patience=lambda model: 4 if model.arc_deg < 180 else 1,
        asked_by=("angles",),
        usual=lambda nominal: True,
        unseen="The views do not reveal their angles (a nearly round object, heavy noise or very "
        "few views), so the angles stay nominal.",
    ),
    SHIFTS_ALONG := FieldBlock(
        name="shifts_along",
        label="Shifts along the axis",
        unit="px",
        per_view=True,
        width=of_detector(0.05),
        apply=adding("shift_v_px"),
        gauge=constant,
        imitable=False,
        asked_by=("shifts",),
        unseen="The object does not change along the axis, so shifts along it stay nominal.",
    ),
    SHIFTS_ACROSS := FieldBlock(
        name="shifts_across",
        label="Shifts across the axis",
        unit="px",
        per_view=True,
        width=of_detector(0.05),
        apply=adding("shift_u_px"),
        gauge=_translation,
        early=True,
        # Only the pixels along a grid's edge pull the object into place, so it creeps there.
        patience=lambda model: 4 if model.anchored else 1,
        asked_by=("shifts",),
        usual=lambda nominal: True,
    ),
)
