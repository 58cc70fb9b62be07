"""A scan's geometry from the user's `vectors`."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.geometry.paths import carried, from_vectors, rays_of
from tomocal.geometry.rtk import vectors_from_rtk
from tomocal.geometry.vectors import TO_ASTRA
from tomocal.scans import units
from tomocal.scans.files import existing_file
from tomocal.scans.path_files import read_path_file
from tomocal.scans.raw import Angles, RawScan
from tomocal.scans.settings import ScanSettings

Array = NDArray[np.float64]

_STATED_BY_VECTORS = (
    "angle_range",
    "axis_angle_deg",
    "centre",
    "centre_row",
    "lean_deg",
    "rise",
    "slant_deg",
    "source_detector",
    "source_origin",
)
# The rays' directions vary along the axis by less than this share of what they do across it.
_FLAT = 0.25


def take_path(raw: RawScan, settings: ScanSettings, given: Any) -> ScanSettings:
    """The vectors replace whatever the scan's files say of its scanner.

    Returns the settings without those that are in `raw` now.
    """
    for name in _STATED_BY_VECTORS:
        if getattr(settings, name) is not None:
            raise InputError(f"vectors state the whole geometry. Leave {name} out.")
    if settings.angle_order not in ("auto", "file") or settings.beam == "fan":
        raise InputError(
            "vectors follow the stored views in 3D, so angle_order and a fan do not apply."
        )
    if not raw.frames.has_rows or isinstance(settings.rows, int):
        raise InputError(f"vectors need several rows of {raw.frames.name}.")
    source, unit = "the vectors given", units.length_unit(settings.length_unit)
    if isinstance(given, str | os.PathLike):
        raw.inputs.append(path := existing_file(given))
        source, given = str(path), read_path_file(path)
    if isinstance(given, dict):
        vectors = vectors_from_rtk(given, _pixel(raw, settings, source, unit or "mm"))
        is_cone = bool(given["SourceToDetectorDistance"].any())
    else:
        vectors = _of_astra(given, settings, source)
        is_cone = _is_cone(vectors, raw, settings)
    _check_views(vectors, is_cone, source)
    vectors = _about_the_axis(vectors, is_cone, raw)

    rows, columns = raw.frames.shape[1:]
    level = np.cross(rays_of(vectors, is_cone), [0, 0, 1])[:, None]
    shares = np.abs((vectors[:, 2:] * level).sum(2)) / np.linalg.norm(vectors[:, 2:], axis=2)
    raw.axis = "horizontal" if shares.mean(0).argmax() else "vertical"
    if settings.axis not in ("auto", raw.axis):
        raise InputError(f"By {source} the axis is {raw.axis}. Leave axis out.")
    if raw.axis == "horizontal":
        vectors, rows, columns = vectors[:, [0, 1, 3, 2]], columns, rows
    raw.path = from_vectors(vectors, columns, rows, is_cone)
    raw.angles, raw.angles_problem = Angles(raw.path.angles_deg, source, "degrees"), None
    raw.pixel_size, raw.fan, raw.lean_deg = raw.path.pixel_size, raw.path.fan, raw.path.lean_deg
    raw.length_unit, raw.pixel_is_at_axis, raw.axis_angle = unit or "mm", False, None
    raw.notes.append(f"Path: the source and the detector of each view are those of {source}.")
    return replace(settings, beam="auto", pixel_size=None, pixel_aspect=None, axis="auto")


def _pixel(raw: RawScan, settings: ScanSettings, source: str, unit: str) -> tuple[float, float]:
    stored = (
        raw.pixel_size and raw.length_unit and units.convert(raw.pixel_size, raw.length_unit, unit)
    )
    if not (width := settings.pixel_size or (not raw.pixel_is_at_axis and stored)):
        raise InputError(
            f"RTK keeps the pixels' size with the images, not in {source}. Give pixel_size."
        )
    return width, width * (settings.pixel_aspect or raw.pixel_aspect)


def _of_astra(given: Any, settings: ScanSettings, source: str) -> Array:
    if settings.pixel_size or settings.pixel_aspect:
        raise InputError(
            "ASTRA's vectors state the pixels' size. Leave pixel_size and its aspect out."
        )
    shape = np.shape(given := checks.plain(given))
    if len(shape) != 2 or shape[1] != 12:
        raise InputError(
            f"{source} must have the shape (view, 12) of ASTRA's cone_vec or parallel3d_vec, not "
            f"{shape}."
        )
    return checks.frozen_vector("vectors", np.ravel(given)).reshape(-1, 4, 3) * TO_ASTRA


def _is_cone(vectors: Array, raw: RawScan, settings: ScanSettings) -> bool:
    """A direction has about unit length, and a source is far from its detector."""
    if settings.beam in ("parallel", "cone", "helical"):
        return settings.beam != "parallel"
    lengths = np.linalg.norm(vectors, axis=2)
    reach = np.linalg.norm(vectors[:, 1] - vectors[:, 0], axis=1).min()
    is_unit = np.abs(lengths[:, 0] - 1).max() < 1e-3
    if is_unit or reach < max(raw.frames.shape[1:]) * lengths[:, 2:].min() / 2:
        raw.notes.append("The vectors were taken as parallel3d_vec (override: operator=cone).")
        return False
    raw.notes.append("The vectors were taken as cone_vec (override: operator=parallel).")
    return True


def _check_views(vectors: Array, is_cone: bool, source: str) -> None:
    first, middle, across, down = vectors.swapaxes(0, 1)
    ways = middle - first if is_cone else first
    sizes = np.linalg.norm([ways, across, down], axis=2).prod(0)
    volumes = (np.cross(across, down) * ways).sum(1)
    facing = volumes * (np.sign(np.median(volumes)) if is_cone else np.sign(volumes))
    if (is_bad := ~(facing > 0.05 * sizes)).any():
        raise InputError(
            f"In {source}, view {is_bad.argmax()} has a detector without area, or one that the "
            "rays meet edge-on or from behind. Check the order of the numbers."
        )


def _about_the_axis(vectors: Array, is_cone: bool, raw: RawScan) -> Array:
    """In the file's own frame, unless the path does not go round its z axis."""
    rays = rays_of(vectors, is_cone)
    spreads = rays.var(0)
    if spreads.min() < _FLAT * spreads[2] and spreads[2] > _FLAT * spreads.max():
        # A quarter turn that takes that axis to z.
        turn = np.array([[[0, 0, -1], [0, 1, 0], [1, 0, 0]], [[1, 0, 0], [0, 0, 1], [0, -1, 0]]])
        vectors, rays = (one @ turn[spreads.argmin()].T for one in (vectors, rays))
        raw.warnings.append(
            "The path goes round another axis than the one that slices are stacked along. The "
            "result, with its vectors, is in a frame that is turned to suit."
        )
    across = np.eye(3) - rays[:, :, None] * rays[:, None]
    target = np.linalg.lstsq(across.sum(0), (across @ vectors[:, 1, :, None]).sum(0), 1e-6)[0][:, 0]
    first, middle = vectors[:, 0], vectors[:, 1]
    shrink = np.linalg.norm(first - target) / np.linalg.norm(first - middle) if is_cone else 1
    width = max(raw.frames.shape[1:]) * np.linalg.norm(vectors[0, 2]) * shrink
    if np.hypot(*target[:2]) < width / 2:
        return vectors
    raw.warnings.append(
        "The views look at a place far from the axis of their frame. The result, with its vectors, "
        "is in a frame that is moved there."
    )
    return carried(vectors, is_cone, -target * [1, 1, 0])
