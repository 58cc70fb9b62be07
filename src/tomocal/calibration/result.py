"""What every calibration method returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.grid import Voxels
from tomocal.geometry.vectors import slice_count

Verdict = Literal["improved", "unchanged", "unreliable"]
Cause = Literal[
    "no_object",
    "angle_range",
    "rotation_sense",
    "view_order",
    "not_line_integrals",
    "axis_uncertain",
    "unexplained",
    "divergent_beam",
    "wobble",
    "helix",
    "distortion",
    "slant",
    "deformation",
    "no_overlap",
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
    roll_sd_deg: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    scale_sd: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    nod_sd_deg: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    lean_sd_deg: float = 0.0
    source_detector_sd: float = 0.0
    centre_row_sd_px: float = 0.0

    def __post_init__(self) -> None:
        for name in ("roll_sd_deg", "scale_sd", "nod_sd_deg"):
            if not np.any(getattr(self, name)):
                object.__setattr__(self, name, np.zeros_like(self.angle_sd_deg))

    @classmethod
    def filled(cls, geometry: ScanGeometry, value: float) -> "Uncertainty":
        angle, shift_u, shift_v = np.full((3, geometry.views), value)
        pose = np.full((2, geometry.views), value if geometry.is_posed else 0.0)
        columns = np.full(geometry.columns, value)
        flat = cls(angle, shift_u, shift_v, columns, value, value, pose[0], pose[1])
        if not geometry.crosses_slices:
            return flat
        distance = value if geometry.is_cone else 0.0
        leaning = replace(flat, nod_sd_deg=angle.copy(), lean_sd_deg=value)
        return replace(leaning, source_detector_sd=distance, centre_row_sd_px=distance)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A block's value, or that of each view, and its standard deviation. NaN is unknown."""

    label: str
    unit: str
    values: NDArray[np.float64] | float
    sd: NDArray[np.float64] | float
    of_detector: bool = False


@dataclass(frozen=True)
class Plate:
    """A specimen that is thin and wider than the view, with standard deviations.

    It lies level at a nominal angle of minus `pretilt_deg`, and rises along the axis by
    `pitch_deg`. `depth_px` holds all of it as the calibrated geometry places it.
    """

    pretilt_deg: float
    pretilt_sd_deg: float
    pitch_deg: float
    pitch_sd_deg: float
    thickness_px: float
    thickness_sd_px: float
    depth_px: float

    def magnified(self, factor: float) -> "Plate":
        lengths = {name: factor * value for name, value in vars(self).items() if "_px" in name}
        return replace(self, **lengths)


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
    Where rays cross slices, the object lies between the heights `lowest` and `highest`, and is
    `filled` if it is a plate that leaves the view on all sides. At a line integral p, the noise's
    variance is exp(noise_rate·(p − noise_pivot)) times the usual one.
    """

    size: int
    signed: bool
    truncated: bool
    noise: float = 0.0
    strength: float = 0.0
    contrast: float = 0.0
    lowest: float = 0.0
    highest: float = 0.0
    filled: bool = False
    noise_rate: float = 0.0
    noise_pivot: float = 0.0


@dataclass(frozen=True)
class Artefact:
    """The `value` of the setting that corrects it, and in plain words what was done and why."""

    value: float | tuple[float, ...]
    words: str


@dataclass(frozen=True)
class Imaging:
    """How the images of a user's scan are made, and why, in plain words.

    The `artefacts` that are corrected go by the names of their settings. A `network` makes the
    volume of a regularised problem in the solver's place, and is not saved.
    """

    method: Literal["fbp", "regularised", "unet", "learnt"] = "fbp"
    reason: str = ""
    regularisation: Regularisation | None = None
    filter: str = "ramp"
    artefacts: Mapping[str, Artefact] = field(default_factory=dict, hash=False)
    network: Callable[[Any, Regularisation], Any] | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A recovered geometry and the image reconstructed with it.

    Per-view arrays are in input order, and `used` is false for views left out of the fit.
    `verdict` and `evidence` are None if no data were held out to judge the fit. `cause` says why a
    fit is unreliable, and `leftover` names a slight structure that a sound one leaves unexplained.
    `blocks` are the unknowns that the geometry's fields do not show. `plate` describes a specimen
    that was fitted as one. `tomocal.workflow` sets `imaging`, and the `depth` if it keeps only that
    many of the grid's middle rows, and the `box` if it keeps only that part of those.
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
    plate: Plate | None = None
    depth: int | None = None
    leftover: Cause | None = None
    blocks: Mapping[str, Fitted] = field(default_factory=dict)
    box: tuple[int, ...] | None = None

    @property
    def voxels(self) -> Voxels:
        return self.grid.voxels(slice_count(self.geometry), self.depth, self.box)

    @classmethod
    def without_image(
        cls, geometry: ScanGeometry, nominal: ScanGeometry, sd: Uncertainty, used: NDArray[np.bool_]
    ) -> "Calibration":
        return cls(
            np.zeros((0, 0), np.float32), ImageGrid(geometry.columns), geometry, nominal, sd, used
        )
