"""Every unknown of the fit, each as one entry: its derivative, prior, gauge and rung."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct.model.slopes import Projected, Slopes

Array = NDArray[np.float64]
DETECTOR_DEGREE = 4
_BACKGROUND_DEGREE = 4


@dataclass(frozen=True)
class Gauge:
    """What the patterns that no data reveal depend on. `trust` is each view's prior weight."""

    radians: Array
    trust: Array
    framed: bool
    anchored: bool
    free: tuple[str, ...]


def _nothing(gauge: Gauge) -> list[Array]:
    return []


@dataclass(frozen=True, kw_only=True)
class Unknown:
    """A column of the fit's table: a value for each view, or one that they share."""

    name: str
    per_view: bool
    width: float
    """The prior standard deviation before any is learnt: a share of the detector's width if the
    unit is pixels, and a multiple of `angle_prior_deg` for the angles."""
    pinned: Callable[[Gauge], list[Array]] = _nothing
    """Patterns over the views that must stay out of it."""
    learnt: bool = True
    """Whether the width then follows the size of the errors found."""
    late: bool = False
    """Whether it waits until the axis has roughly been found."""


@dataclass(frozen=True, kw_only=True)
class Move(Unknown):
    """A departure from the nominal geometry, added to its `field`.

    That of "source_detector" is a logarithm, and leaves the magnification as it is.
    """

    field: str
    unit: Literal["°", "px", "share"]
    derivative: Callable[[Slopes], Tensor] | None = None
    """Slice by slice. A move without one is fitted only in 3D, where the operator gives them."""
    rung: str
    """The group that the judge keeps or drops it with."""
    asked_by: tuple[str, ...]
    adrift: Callable[[Gauge], float] = lambda gauge: 0.0
    """The variance of what is pinned, if the error bars include it."""
    mean_of: str = ""
    """The move of each view that this one is the common part of."""
    imitable: bool = True
    """Whether a distorted image can stand in for its slow waves, so that faults make them up."""
    variance_share: float = 1.0
    """A smoothed `derivative` overstates the variance; this share suits validation scans."""
    patience: int = 1
    """While it is free, a step gets this many times the conjugate-gradient iterations."""
    biased_by_voxels: bool = False
    """Whether each level leaves a bias in it, a quarter as large as the coarser one's."""
    needs_sharp_image: bool = False
    """Whether it would make up for the blur that a coarser level hands down."""
    carries_in_cone: str = ""
    """The move whose pinned patterns turn up in this one, under a cone's perspective."""


@dataclass(frozen=True, kw_only=True)
class Nuisance(Unknown):
    """Adds a multiple of `effect` to the line integrals, to keep that out of the geometry.

    `slope` is the effect's derivative in the line integral itself.
    """

    effect: Callable[[Projected], Tensor]
    slope: Callable[[Projected], Tensor | float] = lambda projected: 0.0
    joint: bool = True
    """Whether the Gauss–Newton steps fit it. If not, it is a curve that stays within `limits`."""
    limits: tuple[float, float] = (-0.8, 0.8)
    on_demand: bool = False
    """Whether it is fitted only for a beam that is seen to drift."""


def _mean(gauge: Gauge) -> list[Array]:
    return [np.ones_like(gauge.radians)]


def _rotation(gauge: Gauge) -> list[Array]:
    return [] if gauge.anchored else [gauge.trust / gauge.trust.mean()]


def _common_rotation(gauge: Gauge) -> float:
    """Trusting the views near 0° narrows it, but only so far."""
    even = np.mean(1 / gauge.trust) / len(gauge.trust)
    return 0.0 if gauge.anchored else max(1 / gauge.trust.sum(), even / 2)


def _translation(gauge: Gauge) -> list[Array]:
    moves = [] if gauge.framed else [np.cos(gauge.radians), np.sin(gauge.radians)]
    return moves + (_mean(gauge) if "centre" in gauge.free else [])


def _tipping(gauge: Gauge) -> list[Array]:
    """A tipped object shows as nods and rolls that go round with it. The mean nod is the lean."""
    return [np.cos(gauge.radians), np.sin(gauge.radians), *_mean(gauge)]


def _detector_bend(slopes: Slopes, degree: int) -> Tensor:
    return -slopes.across * slopes.polynomial(degree)


MOVES = (
    Move(
        name="scale",
        field="scale",
        unit="share",
        per_view=True,
        width=0.02,
        pinned=_mean,
        late=True,
        carries_in_cone="shift_u",
        rung="scale",
        asked_by=("pose",),
    ),
    Move(
        name="nod",
        field="nod_deg",
        unit="°",
        per_view=True,
        width=2.0,
        pinned=_tipping,
        late=True,
        rung="nod",
        asked_by=("pose",),
    ),
    Move(
        name="roll",
        field="roll_deg",
        unit="°",
        per_view=True,
        width=2.0,
        pinned=_mean,
        imitable=False,
        late=True,
        rung="roll",
        asked_by=("pose",),
    ),
    ANGLE := Move(
        name="angle",
        field="angles_deg",
        unit="°",
        per_view=True,
        width=1.0,
        derivative=lambda slopes: slopes.by_turn,
        variance_share=0.65,
        pinned=_rotation,
        adrift=_common_rotation,
        late=True,
        rung="angles",
        asked_by=("angles",),
    ),
    Move(
        name="shift_v",
        field="shift_v_px",
        unit="px",
        per_view=True,
        width=0.05,
        derivative=lambda slopes: slopes.by_row,
        pinned=_mean,
        imitable=False,
        late=True,
        rung="shifts_along",
        asked_by=("shifts",),
    ),
    Move(
        name="shift_u",
        field="shift_u_px",
        unit="px",
        per_view=True,
        width=0.05,
        derivative=lambda slopes: slopes.by_column,
        pinned=_translation,
        rung="shifts_across",
        asked_by=("shifts",),
    ),
    Move(
        name="centre",
        field="centre_px",
        unit="px",
        per_view=False,
        width=1.0,
        derivative=lambda slopes: slopes.by_column,
        mean_of="shift_u",
        rung="centre",
        asked_by=("centre", "detector"),
    ),
    Move(
        name="tilt",
        field="axis_tilt_deg",
        unit="°",
        per_view=False,
        width=10.0,
        derivative=lambda slopes: slopes.by_tilt,
        late=True,
        mean_of="roll",
        rung="tilt",
        asked_by=("tilt",),
    ),
    # The row that a cone's source faces.
    Move(
        name="centre_row",
        field="shift_v_px",
        unit="px",
        per_view=False,
        width=0.1,
        late=True,
        mean_of="shift_v",
        rung="centre_row",
        asked_by=("centre",),
    ),
    Move(
        name="lean",
        field="lean_deg",
        unit="°",
        per_view=False,
        width=10.0,
        late=True,
        mean_of="nod",
        # It trades against the missing cone, which conjugate gradients reach last.
        patience=3,
        biased_by_voxels=True,
        rung="lean",
        asked_by=("lean",),
    ),
    Move(
        name="distance",
        field="source_detector",
        unit="share",
        per_view=False,
        width=0.5,
        late=True,
        needs_sharp_image=True,
        rung="distance",
        asked_by=("distance",),
    ),
    *(
        Move(
            name=f"detector_{degree}",
            field="column_offsets_px",
            unit="px",
            per_view=False,
            width=0.05 if degree == 1 else 0.003,
            derivative=partial(_detector_bend, degree=degree),
            rung="detector",
            asked_by=("detector",),
        )
        for degree in range(1, DETECTOR_DEGREE + 1)
    ),
)

# Widths are in units of the data's RMS, or of the line integral.
NUISANCES = (
    Nuisance(
        name="gain",
        per_view=True,
        width=0.05,
        effect=lambda p: p.values,
        slope=lambda p: 1.0,
        pinned=_mean,
    ),
    # A drifting beam, scatter, and whatever an interior scan has outside the grid.
    *(
        Nuisance(
            name=f"background_{degree}",
            per_view=True,
            width=0.05,
            effect=partial(Projected.polynomial, degree=degree),
            pinned=_mean,
            late=degree > 0,
            on_demand=degree > 2,
        )
        for degree in range(_BACKGROUND_DEGREE + 1)
    ),
    # What all views share of that: the beam's own profile, where no flat field shows it.
    *(
        Nuisance(
            name=f"profile_{degree}",
            per_view=False,
            width=0.1,
            effect=partial(Projected.polynomial, degree=degree),
            late=degree > 0,
            on_demand=degree > 2,
        )
        for degree in range(_BACKGROUND_DEGREE + 1)
    ),
    # An object that absorbs its own emission looks dimmer on one side of the detector.
    Nuisance(
        name="shading",
        per_view=False,
        width=0.2,
        effect=lambda p: p.values * p.polynomial(1),
        slope=lambda p: p.polynomial(1),
        joint=False,
    ),
    # Beam hardening and scatter bend the response. These curves leave zero and the peak in place.
    Nuisance(
        name="hardening_2",
        per_view=False,
        width=0.2,
        effect=lambda p: p.peak * p.height * (1 - p.height),
        slope=lambda p: 1 - 2 * p.height,
        limits=(-0.1, 0.8),
        joint=False,
    ),
    Nuisance(
        name="hardening_3",
        per_view=False,
        width=0.1,
        effect=lambda p: p.peak * p.height * (1 - p.height) * (1 - 2 * p.height),
        slope=lambda p: 1 - 6 * p.height * (1 - p.height),
        limits=(-0.15, 0.3),
        joint=False,
    ),
)

# Those of each view come first, as the elimination needs.
UNKNOWNS: dict[str, Unknown] = {
    one.name: one for one in sorted((*MOVES, *NUISANCES), key=lambda one: not one.per_view)
}
INDEX = {name: index for index, name in enumerate(UNKNOWNS)}
