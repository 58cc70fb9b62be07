"""What every calibration method returns."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry import ImageGrid, ScanGeometry

RECONSTRUCTIONS = ("auto", "fbp", "regularised")
Verdict = Literal["improved", "unchanged", "unreliable"]
Cause = Literal[
    "no_object",
    "angle_range",
    "rotation_sense",
    "view_order",
    "not_line_integrals",
    "axis_uncertain",
    "unexplained",
]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Standard deviations of a geometry: 0 where it was held fixed, NaN where none is known."""

    angle_sd_deg: NDArray[np.float64]
    shift_u_sd_px: NDArray[np.float64]
    shift_v_sd_px: NDArray[np.float64]
    column_sd_px: NDArray[np.float64]
    centre_sd_px: float
    axis_tilt_sd_deg: float

    @classmethod
    def filled(cls, geometry: ScanGeometry, value: float) -> "Uncertainty":
        angle, shift_u, shift_v = np.full((3, geometry.views), value)
        return cls(angle, shift_u, shift_v, np.full(geometry.columns, value), value, value)


@dataclass(frozen=True)
class Evidence:
    """RMS errors in predicting measurements that the fit did not see, in the data's unit."""

    nominal_rms: float
    calibrated_rms: float
    noise_rms: float


@dataclass(frozen=True)
class Decision:
    """Whether a group of unknowns was kept or stays nominal, and why, in plain words."""

    unknown: str
    kept: bool
    reason: str


@dataclass(frozen=True)
class Regularisation:
    """What all slabs of a regularised image share; see `reconstructors.regularised`.

    The image is solved on `size` pixels a side, which hold all of the object, and then cropped.
    """

    size: int
    signed: bool
    truncated: bool
    noise: float = 0.0
    strength: float = 0.0
    contrast: float = 0.0


@dataclass(frozen=True)
class Imaging:
    """How the images of a user's scan are made, and why, in plain words."""

    method: Literal["fbp", "regularised", "unet"] = "fbp"
    reason: str = ""
    regularisation: Regularisation | None = None


@dataclass(frozen=True, eq=False)
class Calibration:
    """A recovered geometry and the image reconstructed with it.

    Per-view arrays are in input order, and `used` is false for views left out of the fit.
    `verdict` and `evidence` are None if no data were held out to judge the fit. `cause` says why a
    fit is unreliable. `imaging` is set by `tomocal.workflow`.
    """

    image: NDArray[np.float32]
    grid: ImageGrid
    geometry: ScanGeometry
    nominal: ScanGeometry
    uncertainty: Uncertainty
    used: NDArray[np.bool_]
    verdict: Verdict | None = None
    evidence: Evidence | None = None
    warnings: tuple[str, ...] = field(default=())
    steps: int = 0
    decisions: tuple[Decision, ...] = ()
    cause: Cause | None = None
    imaging: Imaging = field(default_factory=Imaging)
