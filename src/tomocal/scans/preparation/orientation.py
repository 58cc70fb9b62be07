"""Whether the rotation axis is vertical or horizontal in the stored images."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans.files import unpacked_name
from tomocal.scans.preparation.overview import borders, shows_two_directions, vacuum_level
from tomocal.scans.raw import RawScan

Images = NDArray[np.float32]


def choose_axis(raw: RawScan, setting: str, images: Images) -> str:
    """The orientation, stated in the notes. `images` is an overview in line integrals."""
    if not raw.frames.has_rows:
        if setting == "horizontal":
            raise InputError(
                "axis=horizontal needs a stack of images. For a sinogram stored with its views "
                "as columns, set layout=[column,view]."
            )
        return "vertical"
    if setting != "auto":
        axis, reason = setting, "as set"
    elif raw.axis is not None or not shows_two_directions(images):
        axis, reason = raw.axis or "vertical", "assumed (override: axis)"
    else:
        axis, reason = _choose_for_images(raw, images)
        reason += " (override: axis)"
    raw.notes.append(f"Rotation axis: {axis}, {reason}.")
    return axis


def _choose_for_images(raw: RawScan, images: Images) -> tuple[str, str]:
    if axis := _guess(images - vacuum_level(images)):
        return axis, "guessed from the data"
    # An aligned stack keeps the raw one's title, although IMOD has turned its axis upright.
    aligned = unpacked_name(Path(raw.frames.name)).name.lower().endswith((".ali", "_ali.mrc"))
    if not aligned and (axis := raw.axis_hint or (raw.angles.axis_hint if raw.angles else None)):
        return axis, "from SerialEM's tilt axis angle"
    if raw.is_tilt_series and not aligned:
        raw.warnings.append(
            "The data do not show which way the tilt axis runs, so it was taken as vertical. "
            "Set axis=horizontal if it is not."
        )
    return "vertical", "assumed, as the data do not show it"


def _guess(images: Images) -> str | None:
    """Rotation moves no mass along the axis, and a long object leaves the frame along it."""
    turned = images.swapaxes(1, 2)
    vertical, horizontal = _profile_change(images), _profile_change(turned)
    sideways, upright = (float(np.abs(borders(view).mean())) for view in (images, turned))
    leaves_sideways = sideways > 0.01 * np.percentile(images, 99.5) and sideways > 10 * upright
    if horizontal < vertical * (1.0 if leaves_sideways else 0.25):
        return "horizontal"
    return "vertical" if vertical < 0.5 * horizontal else None


def _profile_change(images: Images) -> float:
    """How much the row sums differ between views, beyond a shift, a scale and noise."""
    profiles = images.mean(axis=2, dtype=np.float64)
    length = profiles.shape[1]
    reference = profiles[len(profiles) // 2]
    margin = max(2, length // 4)
    inner = np.arange(margin, length - margin)
    shifts = np.arange(-margin, margin + 0.01, 0.25)
    moved = np.interp(inner + shifts[:, None], np.arange(length), reference)
    moved -= moved.mean(axis=1, keepdims=True)
    others = np.delete(profiles, len(profiles) // 2, axis=0)[:, inner]
    others -= others.mean(axis=1, keepdims=True)
    explained = np.maximum(others @ moved.T, 0) ** 2 / np.maximum((moved**2).sum(axis=1), 1e-30)
    left = (others**2).sum(axis=1) - explained.max(axis=1)
    floor = 1e-5 * np.square(profiles[:, inner]).mean()
    return float(np.sqrt(np.median(left).clip(0) / inner.size + floor))
