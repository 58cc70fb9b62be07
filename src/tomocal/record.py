"""Everything about a calibrated scan except its images: what files and pages are made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomocal.calibration.result import (
    Cause,
    Decision,
    Evidence,
    Fitted,
    Imaging,
    Plate,
    Uncertainty,
    Verdict,
)
from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.binning import bin_geometry, binned_rows
from tomocal.geometry.columns import on_columns
from tomocal.geometry.grid import Voxels
from tomocal.geometry.imod_frame import ImodFrame
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.travel import rise_of
from tomocal.geometry.vectors import slice_count, slice_heights


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """`geometry` covers rows `first_row` onwards of the scan's `input_rows`, in their pixels.

    The images are made of the `picked_columns`, if any, binned by `binning`. The corrected
    projections are wider by `corrected_margin` at each end. `imaging` is None if a saved result
    does not state it. With a `depth`, the image holds only that many of the grid's middle rows, and
    with a `box` only that part of them. IMOD reads the rows of a `y_inverted` scan in the opposite
    order. `signal` is what the scan's values were, above their `dark_level`, and `angles_negated`
    whether its maker counts angles the other way.
    `fingerprint` is that of the scan's files, the settings for reading them, and the code.
    """

    geometry: ScanGeometry = field(repr=False)
    nominal: ScanGeometry = field(repr=False)
    uncertainty: Uncertainty = field(repr=False)
    used: NDArray[np.bool_] = field(repr=False)
    grid: ImageGrid
    verdict: Verdict | None
    evidence: Evidence | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    scan: str
    length_unit: str | None
    axis: str
    first_row: int = field(repr=False)
    input_rows: int = field(repr=False)
    decisions: tuple[Decision, ...] = field(default=(), repr=False)
    cause: Cause | None = None
    imaging: Imaging | None = field(default=None, repr=False)
    binning: int = field(default=1, repr=False)
    corrected_margin: int = field(default=0, repr=False)
    depth: int | None = field(default=None, repr=False)
    plate: Plate | None = field(default=None, repr=False)
    y_inverted: bool = field(default=False, repr=False)
    known_hand: bool = field(default=False, repr=False)
    signal: str | None = field(default=None, repr=False)
    dark_level: float = field(default=0.0, repr=False)
    angles_negated: bool = field(default=False, repr=False)
    fingerprint: str | None = field(default=None, repr=False)
    leftover: Cause | None = field(default=None, repr=False)
    blocks: Mapping[str, Fitted] = field(default_factory=dict, repr=False)
    box: tuple[int, ...] | None = field(default=None, repr=False)
    picked_columns: range | None = field(default=None, repr=False)

    @property
    def artefacts(self) -> dict[str, Any]:
        """The value of each that was corrected. All but that of `zingers` can be set again."""
        corrected = self.imaging.artefacts if self.imaging else {}
        return {name: artefact.value for name, artefact in corrected.items()}

    @property
    def imod_frame(self) -> ImodFrame:
        return ImodFrame(self.axis == "horizontal", self.y_inverted, self.known_hand)

    @property
    def axis_angle_deg(self) -> float:
        """The tilt axis as IMOD counts it. Unless there is a `known_hand`, it may be 180° off."""
        return self.imod_frame.axis_angle_deg(self.geometry.axis_tilt_deg)

    @property
    def binned_geometry(self) -> ScanGeometry:
        """That of the projections from which the images are made."""
        picked = self.picked_columns
        geometry = on_columns(self.geometry, picked) if picked else self.geometry
        return geometry if self.binning == 1 else bin_geometry(geometry, self.binning)

    @property
    def voxels(self) -> Voxels:
        """Those of the grid that the image holds."""
        return self.grid.voxels(slice_count(self.binned_geometry), self.depth, self.box)

    @property
    def binned_middle_px(self) -> float:
        """How far along the axis the slices' middle moves, if binning leaves an odd row over."""
        rows = self.geometry.rows or 1
        covered = binned_rows(rows, self.binning)[0]
        moved = (covered.start + covered.stop - rows) / 2
        return moved / float(np.cos(np.deg2rad(self.geometry.axis_tilt_deg)))

    @property
    def centre_row_px(self) -> float | None:
        """The input's row that a cone's source faces."""
        middle = self.first_row + ((self.geometry.rows or 1) - 1) / 2
        return float(middle + self.geometry.shift_v_px.mean()) if self.geometry.is_cone else None

    @property
    def rise(self) -> float | None:
        """Of a helix: how far the object moves toward higher slices in a turn."""
        return rise_of(self.geometry) or None

    @property
    def rise_sd(self) -> float | None:
        fitted = self.blocks.get("helix")
        return (
            self.rise and (float(fitted.sd) if fitted else 0.0) * self.geometry.pixel_size_at_axis
        )

    @property
    def slice_heights(self) -> NDArray[np.float64]:
        """Where the image's slices lie along the axis, in the geometry's unit."""
        binned = self.binned_geometry
        if binned.crosses_slices:
            return slice_heights(binned)[self.voxels.z]
        count, height = binned.rows or 1, binned_rows(self.geometry.rows or 1, self.binning)[1]
        rows = self.binned_middle_px + height * (np.arange(count) - (count - 1) / 2)
        return rows[self.voxels.z] * self.geometry.pixel_size_at_axis

    def project_points(self, voxels: ArrayLike) -> NDArray[np.float64]:
        """(view, point, [column, row]): where the input images show points of the image.

        `voxels` are (point, [slice, y, x]) indices into the image, and need not be whole. A single
        slice takes (point, [y, x]) too.
        """
        indices, geometry = np.asarray(voxels, dtype=np.float64), self.geometry
        if indices.ndim != 2 or indices.shape[1] not in (3, 2 if geometry.rows is None else 3):
            raise InputError(f"voxels must have shape (point, 3), not {indices.shape}.")
        slices, y, x = np.pad(indices, ((0, 0), (3 - indices.shape[1], 0))).T
        y, x, middle = y + self.voxels.y.start, x + self.voxels.x.start, (self.grid.size - 1) / 2
        step = binned_rows(geometry.rows or 1, self.binning)[1] * geometry.pixel_size_at_axis
        in_plane = np.array([x - middle, middle - y]) * self.grid.pixel_size
        points = np.vstack([in_plane, self.slice_heights[0] + step * slices])
        pixels = pixels_of(geometry, points).mT + np.array([0, self.first_row])
        return pixels[..., ::-1] if self.axis == "horizontal" else pixels

    @property
    def kept(self) -> tuple[str, ...]:
        """The groups of unknowns whose corrections were kept."""
        return tuple(decision.unknown for decision in self.decisions if decision.kept)

    @property
    def is_reversed(self) -> bool:
        """Whether the object was found to turn against the nominal angles."""
        return self.nominal.turning_like(self.geometry) is not self.nominal

    @property
    def labelled_deg(self) -> NDArray[np.float64]:
        """The nominal angles, in the direction in which the object turns."""
        return self.nominal.turning_like(self.geometry).angles_deg
