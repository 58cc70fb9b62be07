"""A scan's geometry as the product grid of coordinates that representations work on."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.operators.transfers import download
from tomocal.representations import Axis, Samples

_FEWEST_ANGLES = 4
_WIDEST_BRIDGED_GAP = 3.5  # in steps between views


class Layout:
    """Angles in degrees on one unbroken arc, rows, and columns in pixels from the rotation axis.

    The angle axis wraps around only where the views close the circle: after half a turn, with the
    detector reversed, for a centred parallel beam, and otherwise after a full turn.
    """

    def __init__(self, nominal: ScanGeometry, wrap_around: bool = True) -> None:
        self.nominal = nominal
        angles = np.unique(np.round(nominal.angles_deg % 360, 6) % 360)
        gaps = np.diff(angles, append=angles[0] + 360)
        span = 360 - gaps.max()
        # Views far closer than the average step are repeats, and add no resolution.
        steps = int((gaps > 0.1 * span / nominal.views).sum()) - 1
        if steps + 1 < _FEWEST_ANGLES or nominal.columns < 2:
            raise InputError(
                f"The consistency method interpolates between views, so it needs at least "
                f"{_FEWEST_ANGLES} distinct angles and 2 columns, not {steps + 1} and "
                f"{nominal.columns}. Check the angles and the order of the axes."
            )
        self.spacing = float(span / steps)
        self._middle = float(angles[gaps.argmax()] - span / 2)
        bridge = min(_WIDEST_BRIDGED_GAP * self.spacing, 45)
        centred = abs(nominal.centre_px - (nominal.columns - 1) / 2) < 1e-6
        closes_half_turn = nominal.fan is None and centred and span + bridge >= 180
        self.mirrored = bool(wrap_around and closes_half_turn)
        self.periodic = bool(self.mirrored or (wrap_around and span + bridge >= 360))

    def coordinates(self, geometry: ScanGeometry, name: str) -> list[NDArray[np.float64]]:
        """The axes of `geometry`, which is called `name` in errors."""
        if geometry.shift_u_px.any() or geometry.mixes_rows:
            raise InputError(
                f"The consistency method cannot use {name} with per-view shifts or a tilted axis. "
                "Remove them with tomocal.operators.align_projections, or use the direct method."
            )
        if (geometry.rows, geometry.fan) != (self.nominal.rows, self.nominal.fan):
            raise InputError(
                f"The detector rows and beam of {name} ({geometry.rows}, {geometry.fan}) must be "
                f"those of the scan ({self.nominal.rows}, {self.nominal.fan})."
            )
        angles = self._middle + _wrapped(geometry.angles_deg - self._middle)
        columns = geometry.detector_coordinates()[0] / self.nominal.pixel_size
        rows = [] if geometry.rows is None else [np.arange(geometry.rows, dtype=np.float64)]
        return [angles, *rows, columns]

    def samples(self, values: Tensor, start: ScanGeometry, unknowns: Collection[str]) -> Samples:
        """`values` (scan, view, [row,] column) at the coordinates of `start`."""
        angles, *rows, columns = self.tensors(start, "a starting geometry", values.device)
        axes = (
            Axis(angles, self.spacing, 360.0 if self.periodic else None, "angles" in unknowns),
            *(Axis(nodes) for nodes in rows),
            Axis(columns, moves="detector" in unknowns),
        )
        return Samples(values, axes, self.mirrored)

    def tensors(self, geometry: ScanGeometry, name: str, device: torch.device) -> list[Tensor]:
        return [torch.tensor(nodes, device=device) for nodes in self.coordinates(geometry, name)]

    def check_reach(self, geometry: ScanGeometry) -> None:
        """Refuse a reconstructor that needs measurements far from any that were made."""
        measured = self.coordinates(self.nominal, "a scan")
        wanted = self.coordinates(geometry, "a reconstructor")
        limits = {"columns": (-1, 1.0)} | ({} if self.periodic else {"angles": (0, self.spacing)})
        for name, (axis, step) in limits.items():
            have, need = measured[axis], wanted[axis]
            if need.min() < have.min() - step or need.max() > have.max() + step:
                raise InputError(
                    f"The reconstructor's {name} run from {need.min():g} to {need.max():g}, and "
                    f"the scan's from {have.min():g} to {have.max():g}. Build its operator on a "
                    "geometry within the measured range."
                )

    def geometry(self, angles: Tensor, columns: Tensor) -> ScanGeometry:
        """The nominal geometry with these coordinates; angles keep the turn they were given in."""
        nominal = self.nominal
        old_angles, *_, old_columns = self.coordinates(nominal, "a scan")
        new_angles, new_columns = download(angles, columns)
        turned, moved = _wrapped(new_angles - old_angles), new_columns - old_columns
        return replace(
            nominal,
            angles_deg=nominal.angles_deg + turned,
            column_offsets_px=nominal.column_offsets_px + moved,
        )


def _wrapped(degrees: NDArray[np.float64]) -> NDArray[np.float64]:
    return degrees - 360 * np.round(degrees / 360)
