"""The geometry of a scan."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.geometry.lens import Lens
from tomocal.geometry.motion import Motion


@dataclass(frozen=True)
class FanBeam:
    """A point source and a flat detector; distances are in the unit of the pixel size."""

    source_origin: float
    source_detector: float

    def __post_init__(self) -> None:
        for name in ("source_origin", "source_detector"):
            object.__setattr__(self, name, checks.positive(name, getattr(self, name)))
        if self.source_detector < self.source_origin:
            raise InputError(
                f"source_detector ({self.source_detector:g}) is less than source_origin "
                f"({self.source_origin:g}). Both are measured from the source; are they swapped?"
            )

    @property
    def magnification(self) -> float:
        return self.source_detector / self.source_origin

    def scaled(self, factor: float) -> Self:
        """With both distances `factor` times as long."""
        return type(self)(factor * self.source_origin, factor * self.source_detector)


@dataclass(frozen=True)
class ConeBeam(FanBeam):
    """The rays spread along the axis too, where a `FanBeam` has a source for each row."""


_PATH = "height", "source_offset"
PER_VIEW = "angles_deg", "shift_u_px", "shift_v_px", "roll_deg", "scale", "nod_deg", *_PATH
_SQUARE = np.eye(3)[None, :, :2]


@dataclass(frozen=True, init=False, eq=False)
class ScanGeometry:
    """Where every detector pixel of every view looks.

    In view j, pixel (row r, column k) lies at

        du = k + column_offsets_px[k] − centre_px − shift_u_px[j]
        dv = (r − (rows − 1)/2 − shift_v_px[j])·pixel_aspect
        u  = (du·cos φ − dv·sin φ) / scale[j]
        v  = (du·sin φ + dv·cos φ) / scale[j],   φ = axis_tilt_deg + roll_deg[j]

    pixels across (u) and along (v) the rotation axis. In parallel beam it integrates slice v
    along the line x·cos θ + y·sin θ = u·pixel_size. `rows` is None for a single sinogram.
    The source and the detector turn together about u by lean_deg + nod_deg[j], which lifts the
    rays toward higher slices. A detector that is not square to the central ray has
    `detector_axes`, (1 or view, 3, 2): the directions of u and v as (across, along, ahead).
    The central ray meets the axis at z = height[j], and the source and the detector are drawn back
    along it by source_offset[j]. A `lens` moves the pixels before all that, and a `motion`
    deforms the object.
    Change a field with `dataclasses.replace`.

    >>> ScanGeometry([0, 60, 120], columns=5).centre_px
    2.0
    """

    angles_deg: NDArray[np.float64]
    columns: int
    rows: int | None
    pixel_size: float
    centre_px: float
    shift_u_px: NDArray[np.float64]
    shift_v_px: NDArray[np.float64]
    axis_tilt_deg: float
    column_offsets_px: NDArray[np.float64]
    fan: FanBeam | None
    roll_deg: NDArray[np.float64]
    scale: NDArray[np.float64]
    lean_deg: float
    nod_deg: NDArray[np.float64]
    detector_axes: NDArray[np.float64] | None
    height: NDArray[np.float64]
    source_offset: NDArray[np.float64]
    pixel_aspect: float
    lens: Lens | None
    motion: Motion | None

    def __init__(
        self,
        angles_deg: ArrayLike,
        columns: int,
        rows: int | None = None,
        *,
        pixel_size: float = 1.0,
        centre_px: float | None = None,
        shift_u_px: ArrayLike = 0.0,
        shift_v_px: ArrayLike = 0.0,
        axis_tilt_deg: float = 0.0,
        column_offsets_px: ArrayLike = 0.0,
        fan: FanBeam | None = None,
        roll_deg: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        lean_deg: float = 0.0,
        nod_deg: ArrayLike = 0.0,
        detector_axes: ArrayLike | None = None,
        height: ArrayLike = 0.0,
        source_offset: ArrayLike = 0.0,
        pixel_aspect: float = 1.0,
        lens: Lens | None = None,
        motion: Motion | None = None,
    ) -> None:
        angles = checks.frozen_vector("angles_deg", angles_deg)
        columns = checks.count("columns", columns)
        centre = (columns - 1) / 2 if centre_px is None else centre_px
        self.__dict__.update(
            angles_deg=angles,
            columns=columns,
            rows=None if rows is None else checks.count("rows", rows),
            pixel_size=checks.positive("pixel_size", pixel_size),
            centre_px=checks.finite("centre_px", centre),
            shift_u_px=checks.frozen_vector("shift_u_px", shift_u_px, angles.size),
            shift_v_px=checks.frozen_vector("shift_v_px", shift_v_px, angles.size),
            axis_tilt_deg=checks.finite("axis_tilt_deg", axis_tilt_deg),
            column_offsets_px=checks.frozen_vector("column_offsets_px", column_offsets_px, columns),
            fan=fan,
            roll_deg=checks.frozen_vector("roll_deg", _each(roll_deg, 0.0), angles.size),
            scale=checks.frozen_vector("scale", _each(scale, 1.0), angles.size),
            lean_deg=checks.finite("lean_deg", lean_deg),
            nod_deg=checks.frozen_vector("nod_deg", _each(nod_deg, 0.0), angles.size),
            detector_axes=_checked_axes(detector_axes, angles.size),
            height=checks.frozen_vector("height", _each(height, 0.0), angles.size),
            source_offset=checks.frozen_vector(
                "source_offset", _each(source_offset, 0.0), angles.size
            ),
            pixel_aspect=checks.positive("pixel_aspect", pixel_aspect),
            lens=lens if lens and lens.cubic else None,
            motion=motion,
        )
        if motion and len(motion.times) != angles.size:
            raise InputError(f"The motion is for {len(motion.times)} views, not {angles.size}.")
        checks.positive("scale", self.scale.min())
        if rows is None and self.mixes_rows:
            raise InputError(
                "shift_v_px and axis_tilt_deg need a detector with rows, as do roll_deg and scale, "
                "pixel_aspect, a lens and a motion."
            )
        if self.crosses_slices:
            self._check_crossing()

    def _check_crossing(self) -> None:
        if self.rows is None:
            raise InputError(
                "A cone beam, lean_deg and nod_deg need a detector with rows, as does a height."
            )
        if self.fan and not self.is_cone:
            raise InputError("A fan for each row cannot tilt out of its plane. Is it a ConeBeam?")
        if self.fan:
            checks.positive("The source's distance", self.source_distances().min())
        if (lean := np.abs(self.lean_deg + self.nod_deg).max()) >= 90:
            raise InputError(
                f"The rays lean by {lean:g}°. The lean counts from the plane of rotation, where it "
                "is 0, and must stay below 90°."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ScanGeometry) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.shape, self.centre_px))

    @property
    def views(self) -> int:
        return self.angles_deg.size

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the projections: (view, column) or (view, row, column)."""
        if self.rows is None:
            return (self.views, self.columns)
        return (self.views, self.rows, self.columns)

    @property
    def pixel_size_at_axis(self) -> float:
        """The length at the rotation axis that one detector pixel covers."""
        return self.pixel_size / (self.fan.magnification if self.fan else 1.0)

    @property
    def mixes_rows(self) -> bool:
        """Whether a slice of the object falls on more than one detector row."""
        return bool(self.axis_tilt_deg or self.shift_v_px.any() or self.is_warped)

    @property
    def is_warped(self) -> bool:
        """Whether more than shifts and one rotation lie between the views and an ideal detector."""
        is_curved = self.lens or self.has_plate_motion
        return bool(self.is_posed or self.is_slanted or is_curved or self.pixel_aspect != 1)

    @property
    def has_plate_motion(self) -> bool:
        """Whether the motion is a plate's, which resampling the views undoes."""
        return bool(self.motion and self.motion.plane is not None)

    @property
    def is_cone(self) -> bool:
        return isinstance(self.fan, ConeBeam)

    @property
    def crosses_slices(self) -> bool:
        """Whether rays pass from slice to slice, which no resampling of the views undoes."""
        is_lifted = self.lean_deg or self.nod_deg.any() or self.height.any()
        is_odd = self.is_slanted or self.pixel_aspect != 1
        return bool(
            self.is_cone or is_lifted or is_odd or (self.motion and not self.has_plate_motion)
        )

    @property
    def travels(self) -> bool:
        """Whether the views are taken at several heights, as along a helix."""
        return bool(np.ptp(self.height))

    @property
    def flips(self) -> NDArray[np.float64]:
        """For u and for v, −1 if `detector_axes` reverse it, and otherwise 1."""
        return np.copysign(1, self.axes().mean(0).diagonal())

    def source_distances(self) -> NDArray[np.float64]:
        """From each view's source to the axis, along the central ray."""
        return self.source_offset + (self.fan.source_origin if self.fan else np.inf)

    @property
    def is_slanted(self) -> bool:
        return self.detector_axes is not None

    def axes(self) -> NDArray[np.float64]:
        """`detector_axes`, also for a detector that is square to the central ray."""
        return _SQUARE if self.detector_axes is None else self.detector_axes

    @property
    def is_posed(self) -> bool:
        """Whether any view has a roll or a scale of its own."""
        return bool(self.roll_deg.any() or (self.scale != 1).any())

    def upright_matrices(self) -> NDArray[np.float64]:
        """(view, 2, 2): from (du, dv) to (u, v)."""
        turns = np.deg2rad(self.axis_tilt_deg + self.roll_deg)
        cos, sin = np.array([np.cos(turns), np.sin(turns)]) / self.scale
        return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1) * [1, self.pixel_aspect]

    def detector_coordinates(self) -> NDArray[np.float64]:
        """du·pixel_size for every (view, column)."""
        columns = np.arange(self.columns) + self.column_offsets_px - self.centre_px
        return (columns - self.shift_u_px[:, None]) * self.pixel_size

    def select_views(self, views: ArrayLike | slice) -> "ScanGeometry":
        """The geometry of `projections[views]`."""
        index = views if isinstance(views, slice) else np.asarray(views)
        names = PER_VIEW + ("detector_axes",) * (len(self.axes()) > 1)
        own = {name: getattr(self, name)[index] for name in names}
        own["motion"] = self.motion and self.motion.select_views(index)
        return ScanGeometry(**vars(self) | own)

    def turning_like(self, other: "ScanGeometry") -> "ScanGeometry":
        """With the angles negated if those of `other` run the other way, and likewise the lean."""
        agree = other.angles_deg @ (self.angles_deg - self.angles_deg.mean()) >= 0
        turned = self if agree else replace(self, angles_deg=-self.angles_deg)
        leans_back = self.lean_deg * other.lean_deg < 0
        return replace(turned, lean_deg=-self.lean_deg) if leans_back else turned

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON. The fields of a pose or a 3D beam are there only if needed."""
        unused = ["roll_deg", "scale"] * (not self.is_posed)
        unused += ["lean_deg", "nod_deg"] * (not self.crosses_slices)
        unused += ["detector_axes"] * (not self.is_slanted)
        unused += [name for name in _PATH if not getattr(self, name).any()]
        unused += ["pixel_aspect"] * (self.pixel_aspect == 1) + ["lens"] * (not self.lens)
        values = {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in asdict(replace(self, motion=None)).items()
            if name not in (*unused, "motion")
        }
        values |= {"motion": self.motion.to_dict()} if self.motion else {}
        return values | {"cone": True} if self.is_cone else values

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "ScanGeometry":
        fields = dict(values)
        beam = ConeBeam if fields.pop("cone", False) else FanBeam
        fields["fan"] = beam(**values["fan"]) if values.get("fan") else None
        fields["lens"] = Lens(**values["lens"]) if values.get("lens") else None
        fields["motion"] = Motion(**values["motion"]) if values.get("motion") else None
        return cls(**fields)


def _checked_axes(axes: ArrayLike | None, views: int) -> NDArray[np.float64] | None:
    if axes is None:
        return None
    axes = np.asarray(checks.plain(axes))
    if np.shape(axes) not in ((3, 2), (1, 3, 2), (views, 3, 2)):
        raise InputError(
            f"detector_axes must have shape (3, 2) or ({views}, 3, 2), not {np.shape(axes)}."
        )
    checked = checks.frozen_vector("detector_axes", np.ravel(axes)).reshape(-1, 3, 2)
    areas = np.linalg.det(checked[:, :2])
    if areas.min() <= 0 <= areas.max():
        raise InputError("detector_axes turn the detector edge-on to the rays, or over.")
    return None if (checked == _SQUARE).all() else checked


def _each(values: ArrayLike, usual: float) -> ArrayLike:
    """`replace` with another number of views need not mention a list that says nothing."""
    return usual if isinstance(values, np.ndarray) and (values == usual).all() else values
