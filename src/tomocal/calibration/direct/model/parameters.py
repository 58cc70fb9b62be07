"""The unknowns of a fit as a (view, plane) table of departures from the nominal geometry."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.operators import NativeOperator

Table = NDArray[np.float64]

DETECTOR_DEGREE = 4
DRIFT = ("gain", "background")
DETECTOR = tuple(f"detector_{degree}" for degree in range(1, DETECTOR_DEGREE + 1))
PER_VIEW = ("angle", "shift_u", "shift_v", *DRIFT)
SHARED = ("centre", "tilt", *DETECTOR)
PLANES = PER_VIEW + SHARED
INDEX = {name: index for index, name in enumerate(PLANES)}
FEWEST_ROWS = 8


def free_planes(estimate: Collection[str], data: Measurements, drift: bool) -> tuple[str, ...]:
    """The planes behind the user's names for the unknowns."""
    rows = data.values.shape[2]
    if "tilt" in estimate and rows < 2:
        raise InputError("The tilt of the axis needs a detector with several rows; leave it out.")
    planes = {
        "angles": ["angle"],
        "centre": ["centre"],
        "shifts": ["shift_u", "shift_v"]
        if rows >= FEWEST_ROWS and data.heights is None
        else ["shift_u"],
        "tilt": ["tilt"],
        "detector": ["centre", *DETECTOR],
    }
    return (*(plane for name in estimate for plane in planes[name]), *(DRIFT if drift else ()))


@dataclass(frozen=True)
class Parameters:
    """Which planes are free, and what they mean.

    Units are degrees and unbinned pixels. `gain` and `background` describe each view's drift in
    intensity; they keep it out of the geometry and are not reported. Detector positions are
    Legendre polynomials over the columns. Unless `anchored` by the object meeting the edge of a
    known grid, whatever only moves or scales the object is pinned to the nominal geometry.
    """

    nominal: ScanGeometry
    free: tuple[str, ...]
    anchored: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "free", tuple(name for name in PLANES if name in self.free))

    @property
    def columns(self) -> list[int]:
        return [INDEX[name] for name in self.free]

    @property
    def per_view(self) -> int:
        return sum(name in PER_VIEW for name in self.free)

    def without(self, names: Collection[str]) -> "Parameters":
        return replace(self, free=tuple(name for name in self.free if name not in names))

    def drift_only(self) -> "Parameters":
        return self.without(set(PLANES) - set(DRIFT))

    def only_free(self, table: Table) -> Table:
        return table * np.isin(PLANES, self.free)

    def zeros(self) -> Table:
        return np.zeros((self.nominal.views, len(PLANES)))

    def geometry(self, table: Table) -> ScanGeometry:
        nominal = self.nominal
        detector = detector_basis(nominal.columns) @ table[0, INDEX["detector_1"] :]
        return replace(
            nominal,
            angles_deg=nominal.angles_deg + table[:, INDEX["angle"]],
            shift_u_px=nominal.shift_u_px + table[:, INDEX["shift_u"]],
            shift_v_px=nominal.shift_v_px + table[:, INDEX["shift_v"]],
            centre_px=nominal.centre_px + table[0, INDEX["centre"]],
            axis_tilt_deg=nominal.axis_tilt_deg + table[0, INDEX["tilt"]],
            column_offsets_px=nominal.column_offsets_px + detector,
        )

    def linearise(
        self, operator: NativeOperator, image: Tensor, level: Measurements, table: Table
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The predicted sinograms and their derivative in each free plane."""
        if not self.free:
            return operator(image), {}
        predicted, by_angle, by_shift = operator.derivatives(image)
        across = by_shift / level.factor
        planes = {"angle": by_angle, "shift_u": across, "centre": across, "gain": predicted}
        planes["background"] = predicted.new_ones(1).expand_as(predicted)
        if "shift_v" in self.free or "tilt" in self.free:
            planes |= self._row_planes(operator.geometry, predicted, across, level, table)
        basis = detector_basis(self.nominal.columns)[: predicted.shape[-1] * level.factor]
        basis = basis.reshape(-1, level.factor, DETECTOR_DEGREE).mean(1)
        for name, shape in zip(DETECTOR, basis.T, strict=True):
            if name in self.free:
                planes[name] = -across * across.new_tensor(shape)
        return predicted, {name: planes[name] for name in self.free}

    def _row_planes(
        self,
        flat: ScanGeometry,
        predicted: Tensor,
        across: Tensor,
        level: Measurements,
        table: Table,
    ) -> dict[str, Tensor]:
        heights = level.row_heights()
        v = predicted.new_tensor(np.tile(heights, len(level.values)))[:, None]
        by_tilt = v * across
        if level.heights is not None or len(heights) < 2:
            return {"shift_v": torch.zeros_like(across), "tilt": by_tilt * np.deg2rad(level.factor)}
        rows = predicted.unflatten(1, (-1, len(heights)))
        along = -torch.gradient(rows, dim=2)[0].flatten(1, 2) / level.factor
        u = predicted.new_tensor(flat.detector_coordinates() / flat.pixel_size)[:, None]
        tilt = np.deg2rad(self.nominal.axis_tilt_deg + table[0, INDEX["tilt"]])
        by_shift_u = np.cos(tilt) * across + np.sin(tilt) * along
        return {
            "shift_u": by_shift_u,
            "centre": by_shift_u,
            "shift_v": np.cos(tilt) * along - np.sin(tilt) * across,
            "tilt": (by_tilt - u * along) * np.deg2rad(level.factor),
        }

    def constraints(self, used: NDArray[np.bool_], widths: Table) -> NDArray[np.float64]:
        """(view, free per-view plane, constraint): the patterns that must stay out of the table."""
        angles, ones = np.deg2rad(self.nominal.angles_deg), np.ones(self.nominal.views)
        patterns = {"shift_v": [ones], "gain": [ones], "background": [], "angle": [], "shift_u": []}
        if not self.anchored:
            trust = widths[:, INDEX["angle"]] ** -2
            patterns["angle"] = [trust / trust.mean()]
            patterns["shift_u"] = [np.cos(angles), np.sin(angles)]
        if "centre" in self.free:
            patterns["shift_u"].append(ones)
        own = self.free[: self.per_view]
        pairs = [(plane, pattern) for plane, name in enumerate(own) for pattern in patterns[name]]
        constraints = np.zeros((self.nominal.views, len(own), len(pairs)))
        for index, (plane, pattern) in enumerate(pairs):
            constraints[:, plane, index] = pattern * used
        return constraints


def detector_basis(columns: int) -> NDArray[np.float64]:
    """(column, degree): Legendre polynomials of degree 1 and up."""
    return legendre.legvander(np.linspace(-1, 1, columns), DETECTOR_DEGREE)[:, 1:].astype(
        np.float64
    )
