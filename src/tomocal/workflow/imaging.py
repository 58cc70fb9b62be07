"""Choosing how a scan's images are made."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from tomocal.calibration.direct import (
    Measurements,
    covering_grid,
    is_contained,
    is_signed,
    noise_level,
    read_bands,
    telling_rows,
)
from tomocal.calibration.direct.data.noise import NoiseLaw
from tomocal.calibration.image_settings import ImageSettings
from tomocal.calibration.result import Calibration, Imaging, Regularisation
from tomocal.geometry import ImageGrid
from tomocal.geometry.travel import views_of_a_slice
from tomocal.geometry.vectors import slice_count, slice_heights
from tomocal.operators.devices import memory_bytes
from tomocal.operators.resampling import levelled
from tomocal.operators.volume.deformation import deforming_cost
from tomocal.reconstructors.regularised import FEWEST_VIEWS, choose_strength, effort
from tomocal.scans import PreparedScan
from tomocal.workflow.artefacts.corrected import rounded
from tomocal.workflow.coarse_volume import CoarseVolume
from tomocal.workflow.fbp_slabs import IN_PLATE
from tomocal.workflow.named_unet import INVENTS, NamedUnet, named_imaging
from tomocal.workflow.noise2inverse import learnt_imaging
from tomocal.workflow.regularised import Windows
from tomocal.workflow.regularised_volume import VolumeWindows, windows_of
from tomocal.workflow.source import ScanSource, imaged_source

# Ray samples in one projection of a slice, and of the volume: a minute or two of two cores.
_AFFORDABLE_SLICE, _AFFORDABLE_VOLUME = 2e9, 5e10
_AFFORDABLE_IN_3D = 1.5e11
# The trial of strengths, and the report's before and after.
_SOLVES_OF_ONE_SLICE = 4
_CLEAR_GAIN = 0.01
_ROWS_FOR_EXTENT = 8
# With this share of the rays masked, the prior has as much to fill in as in an interior scan.
_GAPS = 0.03
# The views' contrast over their noise, which is about 1 in frozen specimens.
_CLEAR_VIEWS = 5.0
# From air to the thickest path, the weights fall by at most e to this power.
_STEEPEST = 1.5


def choose_imaging(
    scan: PreparedScan,
    found: Calibration,
    coarse: CoarseVolume,
    row: int,
    asked: ImageSettings,
    signed: bool,
    named: NamedUnet | None = None,
) -> Imaging:
    """Judged around `row`. The object counts as `signed` also if its views say so."""
    judge = partial(_judged, scan, found, coarse, row, signed=signed)
    is_free = asked.method == "auto" and found.verdict != "unreliable"
    if asked.method != "learnt" and not (named and is_free):
        return _as_set(judge(asked.method), asked)
    plain = _as_set(judge("regularised"), asked)
    if plain.regularisation is None:
        return plain
    windows = windows_of(scan, found, plain.regularisation)
    if named is None:
        return learnt_imaging(windows, row)
    imaging, wins = named_imaging(windows, row, named)
    if wins or not is_free:
        return imaging
    instead = _as_set(judge("auto"), asked)
    lost = f"{imaging.reason[:-1]} (override: reconstruction=learnt)."
    return replace(instead, reason=f"{lost} {instead.reason}")


def _as_set(imaging: Imaging, asked: ImageSettings) -> Imaging:
    if (chosen := imaging.regularisation) is None:
        return replace(imaging, filter=asked.filter or imaging.filter)
    if asked.strength is None:
        return imaging
    reason = f"As set, at {asked.strength:g} times the strength that held-out views chose."
    return Imaging(
        "regularised", reason, replace(chosen, strength=asked.strength * chosen.strength)
    )


def unmet(asked: ImageSettings, found: Calibration) -> Iterator[str]:
    """A warning for each setting that the image does not follow."""
    method, reason = found.imaging.method, found.imaging.reason
    if method == "unet":
        yield INVENTS
    elif asked.method not in ("auto", method):
        kind = "a filtered backprojection" if method == "fbp" else "regularised"
        yield f"The image is {kind}. {reason}"
    elif not isinstance(asked.unet, bool):
        yield f"The image is made without the named network. {reason}"
    if asked.strength is not None and method == "fbp":
        yield "strength has no effect on a filtered backprojection."
    if asked.filter is not None and method != "fbp":
        yield "filter has no effect on a regularised image."
    if asked.time is not None and not found.geometry.motion:
        yield "time has no effect, since no motion is corrected."
    if asked.box and found.box and asked.box != found.box:
        yield f"The box reaches past the image, and was cut to {list(found.box)}."


def _judged(
    scan: PreparedScan,
    found: Calibration,
    coarse: CoarseVolume,
    row: int,
    reconstruction: str,
    signed: bool,
) -> Imaging:
    geometry, free = found.geometry, reconstruction == "auto"
    if reconstruction == "fbp":
        return Imaging("fbp", "As set.")
    if found.used.sum() < FEWEST_VIEWS:
        return Imaging("fbp", "Too few views are left to hold any out.")
    if free and found.verdict == "unreliable":
        return _fbp("It does not hide the signs of a wrong geometry")
    if free and found.plate:
        if geometry.crosses_slices or _is_low_dose(scan, row):
            return _fbp("It keeps a plate's faint texture, for averaging and denoising")
        reason = "Its coarse detail is kept inside the plate (override: filter=ramp)."
        return Imaging("fbp", reason, filter=IN_PLATE)
    too_large = _fbp("Regularising a scan of this size takes long")
    if free and not _is_affordable(found, found.grid.size):
        return too_large
    windows: Windows
    if geometry.crosses_slices:
        windows = VolumeWindows(scan, found, _first_guess_in_3d(coarse, found, signed))
        if free and _work(windows, row) > _AFFORDABLE_IN_3D:
            return too_large
        if (needed := windows.bytes_needed(windows.step)) > min(map(memory_bytes, scan.devices)):
            where = "" if scan.device == "cpu" else " on the device"
            reason = f"Regularising needs {needed / 1e9:,.0f} GB{where}. Set a larger bin."
            return Imaging("fbp", reason)
    else:
        windows = Windows(scan, found, _holding(found, *_covering(scan, found), signed))
        if free and not _is_affordable(found, windows.chosen.size):
            return too_large

    first, problem = windows.chosen, windows.measured(slab := windows.nearest(row))
    noise = rounded(noise_level(problem.values[None], problem.weights[None]))
    law = NoiseLaw.measure(problem.values, problem.weights)
    # The model's own errors do not follow the counts, and flatten the law.
    rate = min(law.rate / 2, _STEEPEST / law.highest) if law.highest > 0 else 0.0
    rate, pivot = rounded(rate), rounded(law.pivot)
    first = replace(first, noise=noise, noise_rate=rate, noise_pivot=pivot)
    trial = choose_strength(windows.weighted(problem, slab, first))
    if free and trial.gain < _CLEAR_GAIN:
        return _fbp("A regularised image predicts held-out views hardly better")
    chosen = replace(first, strength=rounded(trial.strength), contrast=rounded(trial.contrast))
    if not free:
        return Imaging("regularised", "As set, at the strength that held-out views chose.", chosen)
    reason = (
        f"On held-out views it removes noise and streaks of {trial.gain:.0%} of the image's RMS "
        "(override: reconstruction=fbp)."
    )
    return Imaging("regularised", reason, chosen)


def choose_depth(
    scan: PreparedScan, found: Calibration, thickness: float | str | None
) -> int | None:
    """In the grid's pixels, from a `thickness` in the input's."""
    if thickness is None:
        return None
    if not isinstance(thickness, str):
        wanted = thickness / scan.binning
    elif found.plate:
        wanted = 2 * np.ceil(found.plate.depth_px / 2)
    else:
        wanted = _covering(scan, found)[0].size
    return int(np.clip(round(wanted), 1, found.grid.size))


def box_inside(box: Sequence[int] | None, shape: tuple[int, int, int]) -> tuple[int, ...] | None:
    """The fit decides the image's size, and an error now would lose the fit."""
    if box is None:
        return None
    last = np.repeat(shape, 2) - [1, 0] * 3
    return tuple(np.minimum(box, last).tolist())


def _fbp(reason: str) -> Imaging:
    return Imaging("fbp", f"{reason} (override: reconstruction=regularised).")


def _is_low_dose(scan: PreparedScan, row: int) -> bool:
    data = ScanSource(scan, centred=True).read(slice(row, row + 1), slice(None))
    return float(data.values.std()) < _CLEAR_VIEWS * noise_level(data.values, data.weights)


def _is_affordable(found: Calibration, size: int) -> bool:
    samples = views_of_a_slice(found.geometry) * size**2
    return samples <= min(_AFFORDABLE_SLICE, _AFFORDABLE_VOLUME / slice_count(found.geometry))


def _work(windows: VolumeWindows, row: int) -> float:
    """Ray samples in all iterations."""
    geometry, chosen = windows.calibration.geometry, windows.chosen
    slabs = [*windows.slabs(windows.step), *[windows.nearest(row)] * _SOLVES_OF_ONE_SLICE]
    slices = sum(len(windows.around(slab)) for slab in slabs)
    views = views_of_a_slice(geometry) + deforming_cost(geometry)
    return views * slices * chosen.size**2 * effort(geometry, chosen.size, chosen.truncated)[1]


def _covering(scan: PreparedScan, found: Calibration) -> tuple[ImageGrid, Measurements]:
    """A grid that holds the object, and the rows that show it."""
    rows = telling_rows(scan.row_signal, found.geometry, _ROWS_FOR_EXTENT)
    data = read_bands(
        imaged_source(scan, found), found.geometry, [slice(row, row + 1) for row in rows]
    )
    data = data.without_views(~found.used)
    return covering_grid(data, levelled(found.geometry, len(rows))), data


def _first_guess_in_3d(coarse: CoarseVolume, found: Calibration, signed: bool) -> Regularisation:
    covering = coarse.grid
    first = _holding(found, covering, coarse.data, signed)
    half = covering.slices * covering.pixel_size / 2
    ends = [covering.middle - half, covering.middle + half]
    if not found.geometry.lean_deg:  # What is too faint to matter to a fit is still imaged.
        ends += slice_heights(found.geometry)[[0, -1]].tolist()
    return replace(first, lowest=min(ends), highest=max(ends), filled=covering.is_filled)


def _holding(
    found: Calibration, covering: ImageGrid, data: Measurements, signed: bool
) -> Regularisation:
    """What the object's extent and sign decide."""
    margin = max(0, -((found.grid.size - round(covering.width / found.grid.pixel_size)) // 2))
    return Regularisation(
        size=found.grid.size + 2 * margin,
        signed=signed or is_signed(data) or found.plate is not None,
        truncated=not is_contained(data) or _masked_share(data) > _GAPS,
    )


def _masked_share(data: Measurements) -> float:
    """Away from the detector's rim, which binning and levelling leave without weight."""
    weights = data.weights[:, torch.from_numpy(data.used_views())]
    rows, columns = (slice(side // 8, side - side // 8) for side in weights.shape[2:])
    return 1 - float(weights[..., rows, columns].mean())
