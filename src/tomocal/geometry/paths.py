"""From any source and detector of each view to a `ScanGeometry`.

Vectors are (view, [source or direction, detector's middle, column step, row step], [x, y, z]).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from tomocal.errors import InputError
from tomocal.geometry.scan import ConeBeam, ScanGeometry
from tomocal.geometry.vectors import TO_ASTRA, central_frames, space_vectors

Array = NDArray[np.float64]

# Differences that move a ray by less than this are the rounding of a file's numbers.
_ROUNDING_PX = 2e-3
# Parallel views that stray by less than this share of their height are shifted, and do not travel.
_SHIFTED = 0.15


def vectors_of(geometry: ScanGeometry) -> Array:
    return space_vectors(geometry).reshape(-1, 4, 3) * TO_ASTRA


def carried(vectors: Array, is_cone: bool, offset: Array, turn_deg: float = 0.0) -> Array:
    """The views of an object that is turned about the axis and then moved."""
    turned = vectors @ Rotation.from_euler("z", turn_deg, degrees=True).as_matrix().T
    return turned + np.outer([is_cone, 1, 0, 0], offset)


def rays_of(vectors: Array, is_cone: bool) -> Array:
    """The unit vector along each view's middle ray."""
    first, middle, across, down = vectors.swapaxes(0, 1)
    # Parallel rays are the same both ways, and one way does not mirror the detector.
    ways = middle - first if is_cone else first * np.sign(_dot(np.cross(down, across), first))
    return ways / np.linalg.norm(ways, axis=1, keepdims=True)


def from_vectors(
    vectors: Array, columns: int, rows: int, is_cone: bool, leans_deg: Array | None = None
) -> ScanGeometry:
    """With the very same rays. A cone's central rays climb by `leans_deg`, or as suits the path."""
    (first, middle, *steps), rays = vectors.swapaxes(0, 1), rays_of(vectors, is_cone)
    inward = -first if is_cone else rays
    turns, radii = np.arctan2(-inward[:, 0], inward[:, 1]), np.hypot(*inward.T[:2])
    if radii.min() < 1e-6 * radii.max():
        raise InputError(f"View {radii.argmin()} looks straight along the axis. Leave it out.")
    leans = np.arctan2(rays[:, 2], _dot(rays[:, :2], inward[:, :2] / radii[:, None])[:, 0])
    if is_cone:
        leans = _leans(vectors, turns, leans, rows) if leans_deg is None else np.deg2rad(leans_deg)
    frames = central_frames(turns, leans)
    axes = frames.mT @ np.stack(steps, axis=2)
    if is_cone:
        heights, distances = first[:, 2] + radii * np.tan(leans), radii / np.cos(leans)
        places, reaches = _hits(axes, frames, middle - first)
        fan = ConeBeam(origin := np.median(distances), max(np.median(reaches), origin))
        axes *= fan.source_detector / reaches[:, None, None]
    else:
        heights, fan, axes[:, 2] = _dot(middle, frames[..., 1])[:, 0] / np.cos(leans), None, 0
        heights *= np.abs(heights).max() > _SHIFTED * rows * np.linalg.norm(axes[0, :, 1])
        places = _hits(axes, frames, middle - np.outer(heights, [0, 0, 1]))[0]

    width, height = np.median(np.linalg.norm(axes, axis=1), axis=0)
    voxel, small = width / (fan.magnification if fan else 1), _ROUNDING_PX / max(rows, columns)
    aspect = 1 + _tidy(np.array([height / width - 1]), small)[0]
    rolls, scales, axes = _taken_apart(axes / (width, width * aspect), small)
    leans, half_cone = _tidy(leans, small), rows * height / 2 / fan.source_detector if fan else 0
    lean = np.median(leans) * (leans.min() > half_cone or leans.max() < -half_cone)
    across, along = (_tidy(one, _ROUNDING_PX) for one in places.T)
    return ScanGeometry(
        np.rad2deg(np.unwrap(turns)),
        columns,
        rows,
        pixel_size=width,
        centre_px=(columns - 1) / 2 + np.median(across),
        shift_u_px=across - np.median(across),
        shift_v_px=along,
        axis_tilt_deg=np.rad2deg(np.median(rolls)),
        fan=fan,
        roll_deg=np.rad2deg(rolls - np.median(rolls)),
        scale=scales,
        lean_deg=np.rad2deg(lean),
        nod_deg=np.rad2deg(leans - lean),
        detector_axes=axes,
        height=_tidy(heights, _ROUNDING_PX * voxel),
        source_offset=_tidy(distances - origin, _ROUNDING_PX * voxel) if fan else 0.0,
        pixel_aspect=aspect,
    )


def retraced(vectors: Array, parts: Sequence[ScanGeometry]) -> ScanGeometry:
    """For the views of all `parts`, whose leans, whole turns and first lens stay."""
    first, angles = parts[0], np.concatenate([one.angles_deg for one in parts])
    leans = np.concatenate([one.lean_deg + one.nod_deg for one in parts])
    found = from_vectors(vectors, first.columns, first.rows or 1, first.is_cone, leans)
    turns = (found.angles_deg - angles + 180) % 360 - 180
    return replace(found, angles_deg=angles + turns, lens=first.lens)


def _leans(vectors: Array, turns: Array, to_middle: Array, rows: int) -> Array:
    """Level, if the detector is there and is squarer so. Otherwise toward its middle row."""
    first, middle, _, down = vectors.swapaxes(0, 1)
    sizes = np.linalg.norm([middle - first, down], axis=2)
    is_there = (np.abs(np.tan(to_middle)) * sizes[0] < rows * sizes[1] / 2).all()
    pitches = [
        np.abs(_dot(central_frames(turns, leans)[..., 2], down)).mean()
        for leans in (0 * turns, to_middle)
    ]
    return 0 * turns if is_there and pitches[0] <= pitches[1] else to_middle


def _hits(axes: Array, frames: Array, to_middle: Array) -> tuple[Array, Array]:
    """The [column, row] from the detector's middle that the central ray meets, and how far off."""
    system = np.concatenate([-axes, np.broadcast_to([[0], [0], [1]], (len(axes), 3, 1))], axis=2)
    found = np.linalg.solve(system, frames.mT @ to_middle[..., None])[..., 0]
    return found[:, :2], found[:, 2]


def _taken_apart(axes: Array, small: float) -> tuple[Array, Array, Array]:
    """Steps of about unit length as rolls, scales and `detector_axes`."""
    scales = 1 + _tidy(np.linalg.norm(axes, axis=1).prod(1) ** -0.5 - 1, small)
    flips = np.copysign(1, axes[:, 0, 0].mean()) * np.sign([1, np.linalg.det(axes[0, :2])])
    (a, b), (c, d) = (axes[:, :2] * flips[:, None]).transpose(1, 2, 0)
    rolls = _tidy(np.arctan2(c - b, a + d), small)
    back = np.array([[np.cos(rolls), np.sin(rolls)], [-np.sin(rolls), np.cos(rolls)]])
    square = np.eye(3, 2) * flips
    rest = (axes @ (back * scales).transpose(2, 0, 1) - square).reshape(-1, 6)
    rest = np.apply_along_axis(_tidy, 0, rest, small).reshape(-1, 3, 2)
    return rolls, scales, square + (rest if np.ptp(rest, axis=0).any() else rest[:1])


def _tidy(values: Array, rounding: float) -> Array:
    """The same in every view, or even zero, if only rounding says otherwise."""
    if np.ptp(values) > rounding:
        return values
    return np.full_like(values, values.mean() if abs(values.mean()) > rounding else 0.0)


def _dot(one: Array, other: Array) -> Array:
    return (one * other).sum(-1, keepdims=True)
