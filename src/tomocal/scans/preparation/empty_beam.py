"""Choosing what to subtract from each view, and saying so."""

import numpy as np
from scipy import ndimage

from tomocal.scans.preparation.background import (
    Background,
    background,
    measure_margins,
    ramp,
    uneven_beam,
)
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.scans.raw import RawScan
from tomocal.scans.settings import ScanSettings

_SELDOM, _RIM = 0.05, 4


def background_around(raw: RawScan, sample: Values, measured: Mask, used: Mask) -> Background:
    """For a slanted axis, along which the object may leave on any side: the level of the rim."""
    inner = ndimage.binary_erosion(measured.any(axis=0), np.ones((1, 2 * _RIM + 1)))
    rim = measured.any(axis=0) & ~inner
    level = np.median(sample[:, rim], axis=1) * used
    raw.notes.append(
        f"Background: subtracted {level[used].min():.5g} to {level[used].max():.5g}, view by view "
        "(override: background)."
    )
    return Background(level.astype("f4"), np.zeros(len(level), "f4"))


def choose_background(
    raw: RawScan, settings: ScanSettings, signal: str, sample: Values, used: Mask
) -> Background:
    zero_is_known = signal in ("line_integrals", "transmission") or raw.flat is not None
    mode = settings.background
    margins = measure_margins(sample, used, zero_is_known and mode == "auto")
    rise = np.zeros(len(sample), "f4")
    if margins.cut > _SELDOM and mode == "auto" and (rise := uneven_beam(sample, used)).any():
        margins = measure_margins(sample - ramp(rise, sample.shape[-1]), used, False)
        raw.notes.append(
            f"Background: took out a slope of up to {2 * np.abs(rise).max():.3g} across the "
            "detector (override: background)."
        )
    level = background(margins, mode)
    if margins.cut > _SELDOM:
        raw.warnings.append(
            "The object is wider than the detector, or reaches its edge. Grey levels near the rim "
            "of the reconstruction are not reliable."
        )
    if np.isnan(margins.level).all() and mode != "none":
        if signal == "emission" and settings.signal == "auto":
            raw.warnings.append(
                "The values were read as emission, but nothing beside the object looks like "
                "vacuum. If they are counts in an uneven beam, give flat=FILE."
            )
        if signal in ("emission", "inverted"):
            level += np.percentile(sample[used], 0.5)
        raw.notes.append("Background: no empty beam beside the object, so drift is not corrected.")
    elif level.any():
        low, high = level[used].min(), level[used].max()
        amount = f"{low:.5g}" if low == high else f"{low:.5g} to {high:.5g}, view by view"
        raw.notes.append(f"Background: subtracted {amount} (override: background).")
        if zero_is_known and np.median(level) > 0.15 * margins.contrast and mode == "auto":
            raw.warnings.append(
                f"The edges of the detector read {np.median(level):.3g} rather than 0, which was "
                "taken as background. If the object is wider than the detector, set "
                "background=none."
            )
    return Background(level.astype("f4"), rise)
