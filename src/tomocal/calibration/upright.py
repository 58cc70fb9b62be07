"""A stack whose axis lies far from upright, turned so that the direct method can fit it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct import Measurements, Source, read_levelled
from tomocal.calibration.result import Calibration
from tomocal.geometry import Lens, ScanGeometry
from tomocal.operators.resampling import levelled


@dataclass(frozen=True, eq=False)
class Upright:
    """A `Source` whose views are those of `slanted`, levelled with its nominal geometry."""

    slanted: Source

    @cached_property
    def geometry(self) -> ScanGeometry:
        return levelled(self.slanted.geometry, self.slanted.geometry.rows)

    @property
    def row_signal(self) -> NDArray[np.float64]:
        return self.slanted.row_signal

    def read(self, rows: slice, views: slice) -> Measurements:
        return read_levelled(self.slanted, self.slanted.geometry, rows, views)

    def turned_back(self, found: Calibration) -> Calibration:
        """A calibration of these views, as one of the slanted ones."""
        nominal, fitted, sd = self.slanted.geometry, found.geometry, found.uncertainty
        back = np.linalg.inv(nominal.upright_matrices()[0])
        moved = fitted.centre_px - self.geometry.centre_px
        across, along = back @ [fitted.shift_u_px, fitted.shift_v_px]
        if fitted.shift_u_px.any() or fitted.shift_v_px.any():
            centre, along = moved * back[0, 0], along + moved * back[1, 0]
        else:  # The axis alone has moved, and crosses the middle row elsewhere.
            centre = moved / back[0, 0]
        geometry = replace(
            nominal,
            angles_deg=fitted.angles_deg,
            centre_px=nominal.centre_px + centre,
            shift_u_px=np.round(across, 9),
            shift_v_px=np.round(along, 9),
            axis_tilt_deg=nominal.axis_tilt_deg + fitted.axis_tilt_deg,
            roll_deg=fitted.roll_deg,
            scale=fitted.scale,
            nod_deg=fitted.nod_deg,
            lean_deg=fitted.lean_deg,
            height=fitted.height,
            motion=fitted.motion,
            lens=fitted.lens and self._on_slanted(fitted.lens),
            column_offsets_px=levelled(
                replace(fitted, axis_tilt_deg=nominal.axis_tilt_deg), fitted.rows
            ).column_offsets_px,
        )
        across, along = np.sqrt(np.square(back) @ np.square([sd.shift_u_sd_px, sd.shift_v_sd_px]))
        uncertainty = replace(sd, shift_u_sd_px=across, shift_v_sd_px=along)
        return replace(found, geometry=geometry, nominal=nominal, uncertainty=uncertainty)

    def _on_slanted(self, lens: Lens) -> Lens:
        slanted, middle = self.slanted.geometry, ((self.geometry.rows or 1) - 1) / 2
        away = lens.column - self.geometry.centre_px, lens.row - middle
        across, along = np.linalg.solve(slanted.upright_matrices()[0], away)
        return replace(lens, column=slanted.centre_px + across, row=middle + along)
