"""A calibration of binned or cropped projections, in the pixels of the input."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.result import Calibration
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import binned_rows, recentred
from tomocal.geometry.columns import at_columns, on_columns, whole_detector


def uncropped(cropped: Calibration, picked: range, width: int) -> Calibration:
    """For the whole detector of that `width`. The image and its grid stay as they are."""
    columns, sd = whole_detector(picked, width), cropped.uncertainty
    return replace(
        cropped,
        geometry=on_columns(cropped.geometry, columns),
        nominal=on_columns(cropped.nominal, columns),
        uncertainty=replace(sd, column_sd_px=at_columns(sd.column_sd_px, columns)),
    )


def unbinned(
    binned: Calibration, nominal: ScanGeometry, factor: int, in_3d: bool = False
) -> Calibration:
    """The image and its grid stay as they are. `in_3d` is as it was for `bin_geometry`."""
    found, start, sd = binned.geometry, binned.nominal, binned.uncertainty
    middles = (np.arange(found.columns) + 0.5) * factor - 0.5

    def by_column(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return factor * np.interp(np.arange(nominal.columns), middles, values)

    rows = nominal.rows or 1
    height = 1 if found.rows == nominal.rows else binned_rows(rows, factor)[1]
    covered = recentred(nominal, (found.rows or 1) * height, in_3d)
    geometry = replace(
        covered,
        angles_deg=found.angles_deg,
        axis_tilt_deg=found.axis_tilt_deg,
        roll_deg=found.roll_deg,
        scale=found.scale,
        lean_deg=found.lean_deg,
        nod_deg=found.nod_deg,
        fan=found.fan,
        detector_axes=found.detector_axes,
        height=found.height,
        motion=found.motion,
        lens=found.lens and found.lens.binned(1 / factor),
        centre_px=covered.centre_px + factor * (found.centre_px - start.centre_px),
        shift_u_px=covered.shift_u_px + factor * (found.shift_u_px - start.shift_u_px),
        shift_v_px=covered.shift_v_px + height * (found.shift_v_px - start.shift_v_px),
        column_offsets_px=nominal.column_offsets_px
        + by_column(found.column_offsets_px - start.column_offsets_px),
    )
    geometry = recentred(geometry, rows, in_3d)
    uncertainty = replace(
        sd,
        shift_u_sd_px=factor * sd.shift_u_sd_px,
        shift_v_sd_px=height * sd.shift_v_sd_px,
        column_sd_px=by_column(sd.column_sd_px),
        centre_sd_px=factor * sd.centre_sd_px,
        centre_row_sd_px=height * sd.centre_row_sd_px,
    )
    plate = binned.plate and binned.plate.magnified(factor)
    blocks = {
        name: replace(one, values=factor * one.values, sd=factor * one.sd)
        if one.unit == "px"
        else one
        for name, one in binned.blocks.items()
    }
    return replace(
        binned,
        geometry=geometry,
        nominal=nominal,
        uncertainty=uncertainty,
        plate=plate,
        blocks=blocks,
    )
