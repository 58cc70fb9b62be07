"""Moving projections between the detector's pixels and an ideal detector's."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample

from tomocal.geometry import ScanGeometry
from tomocal.geometry.landmarks import plate_moves
from tomocal.operators import transfers
from tomocal.operators.transfers import beside

Positions = NDArray[np.float64] | Tensor

_KERNEL_WINS = 1 << 18
# Two passes along the axes are faster than one in the plane, but beyond this they lose detail.
_GENTLE_DEG = 12.0
# A plate's motion is worked out at so many places across a view, and interpolated between them.
_NODES = 33
_LEVEL: dict[str, Any] = {"shift_v_px": 0.0, "roll_deg": 0.0, "scale": 1.0, "pixel_aspect": 1.0}
_LEVEL |= {"lens": None, "motion": None}


def sample_axis(values: Tensor, positions: Positions, dim: int) -> Tensor:
    """Catmull-Rom interpolation along the negative `dim`, continuing the end values outward.

    `positions` broadcasts against `values` in every other axis.
    """
    if not isinstance(positions, Tensor) and _suits_kernel(values, positions, dim):
        from tomocal.operators.cpu.sampling_kernel import sample_stacks

        return sample_stacks(values, positions, dim)
    at = beside(values, positions, torch.float64).clamp(0, values.shape[dim] - 1)
    whole, f = at.long(), at.frac().to(values.dtype)
    shape = list(values.shape)
    shape[dim] = at.shape[dim]
    taps = (
        ((2 - f) * f - 1) * f / 2,
        ((3 * f - 5) * f * f + 2) / 2,
        ((4 - 3 * f) * f + 1) * f / 2,
        (f - 1) * f * f / 2,
    )
    total = values.new_zeros(shape)
    for step, tap in enumerate(taps, start=-1):
        index = (whole + step).clamp(0, values.shape[dim] - 1).expand(shape)
        total = torch.addcmul(total, values.gather(dim, index), tap)
    return total


def _suits_kernel(values: Tensor, positions: NDArray[np.float64], dim: int) -> bool:
    served = transfers.suits_kernels(values)
    stacks = values.ndim >= 3 >= positions.ndim and dim in (-1, -2)
    return served and stacks and not values.requires_grad and values.numel() >= _KERNEL_WINS


def levelled(geometry: ScanGeometry, rows: int | None) -> ScanGeometry:
    """The geometry of `rows` rows without shift_v, the axis tilt and any other warp."""
    level = replace(geometry, rows=rows, axis_tilt_deg=0.0, detector_axes=None, **_LEVEL)
    if np.cos(np.deg2rad(geometry.axis_tilt_deg)) * geometry.flips[0] >= 0:
        return level
    # The views are turned upside down, and the columns that they cover turn with them.
    return replace(
        level,
        centre_px=level.columns - 1 - level.centre_px,
        shift_u_px=-level.shift_u_px,
        column_offsets_px=-level.column_offsets_px[::-1],
    )


def level_rows(
    projections: Tensor, geometry: ScanGeometry, rows: slice = slice(None), first_row: int = 0
) -> tuple[Tensor, ScanGeometry]:
    """Remove shift_v, the axis tilt and any other warp, so that each slice falls on one row.

    Returns the levelled `rows`. `projections` may hold just the detector rows that
    `source_rows` names, starting at `first_row`.
    """
    if geometry.rows is None:
        return projections, geometry
    wanted = np.arange(geometry.rows)[rows]
    level = levelled(geometry, len(wanted))
    if not geometry.mixes_rows:
        return projections[..., beside(projections, wanted - first_row, torch.long), :], level
    if not _is_gentle(geometry):
        row, column = _places(geometry, wanted, projections)
        return sample_planes(projections, row - first_row, column), level
    values = sample_axis(projections, row_positions(geometry, wanted, projections) - first_row, -2)
    if geometry.axis_tilt_deg:
        values = sample_axis(values, column_positions(geometry, wanted, values), dim=-1)
    return values, level


def on_detector(geometry: ScanGeometry, rows: slice, like: Tensor) -> Tensor:
    """Which pixels of the levelled `rows` were measured; (view, row, column or 1)."""
    count = geometry.rows or 1
    wanted = np.arange(count)[rows]
    if _is_gentle(geometry):
        return (
            beside(like, row_positions(geometry, wanted, like)) - (count - 1) / 2
        ).abs() < count / 2
    row, column = _places(geometry, wanted, like)
    inside = (row - (count - 1) / 2).abs() < count / 2
    return inside & ((column - (geometry.columns - 1) / 2).abs() < geometry.columns / 2)


def _is_gentle(geometry: ScanGeometry) -> bool:
    return not geometry.is_warped and abs(geometry.axis_tilt_deg) <= _GENTLE_DEG


def pixel_angle(geometry: ScanGeometry) -> float:
    """The radians between the rays of two neighbouring pixels."""
    return geometry.pixel_size / geometry.fan.source_detector if geometry.fan else 0.0


def _homographies(geometry: ScanGeometry) -> NDArray[np.float64]:
    """(view, 3, 3): from (column, row, 1) once levelled to (column·w, row·w, w) on the detector."""

    def onto_square_detector(one: ScanGeometry) -> NDArray[np.float64]:
        axes = np.stack([one.centre_px + one.shift_u_px, (rows - 1) / 2 + one.shift_v_px], axis=1)
        steps = one.axes() @ one.upright_matrices() * [[1], [1], [pixel_angle(geometry)]]
        return np.concatenate([steps, [[0], [0], [1]] - steps @ axes[..., None]], axis=2)

    rows = geometry.rows or 1
    real, level = map(onto_square_detector, (geometry, levelled(geometry, rows)))
    return np.linalg.inv(real) @ level


def _places(geometry: ScanGeometry, rows: NDArray[np.int64], like: Tensor) -> tuple[Tensor, Tensor]:
    """The detector's row and column for each pixel of the levelled `rows`."""
    by_column, by_row, first = beside(like, _homographies(geometry).T)[..., None, None]
    columns, lines = (beside(like, one) for one in (np.arange(geometry.columns), rows[:, None]))
    if geometry.has_plate_motion:
        across, along = _plate_moves(geometry, rows, like)
        columns, lines = columns + across, lines + along
    column, row, divisor = (by_row * lines + first) + by_column * columns
    column, row = through_lens(geometry, column / divisor, row / divisor)
    return row, column


def _plate_moves(geometry: ScanGeometry, rows: NDArray[np.int64], like: Tensor) -> Tensor:
    """([across, along], view, row, column), for each pixel of the levelled `rows`."""
    level, middle = levelled(geometry, geometry.rows), ((geometry.rows or 1) - 1) / 2
    nodes = np.unique(np.linspace(0, 2 * middle, _NODES)), np.linspace(0, level.columns - 1, _NODES)
    down, onto_columns = (
        np.array([np.interp(places, own, one) for one in np.eye(len(own))])
        for places, own in zip((rows, np.arange(level.columns)), nodes, strict=True)
    )
    is_needed, axes = down.any(1), level.centre_px + level.shift_u_px[:, None, None]
    moves = plate_moves(geometry, nodes[1] - axes, nodes[0][is_needed, None] - middle)
    return beside(like, down[is_needed].T) @ beside(like, moves) @ beside(like, onto_columns)


def through_lens(geometry: ScanGeometry, column: Any, row: Any) -> tuple[Any, Any]:
    """The detector's own pixel for one of a detector without its lens."""
    lens = geometry.lens
    return lens.distorted(column, row, geometry.pixel_aspect) if lens else (column, row)


def sample_planes(values: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """Bicubic interpolation in (..., view, row, column), continuing the edges outward."""
    *leading, views, rows, columns = values.shape
    grid = torch.stack([(2 * column + 1) / columns - 1, (2 * row + 1) / rows - 1], dim=-1)
    stacked = values.reshape(-1, views, rows, columns).transpose(0, 1)
    sampled = grid_sample(stacked, grid, "bicubic", "border", False).transpose(0, 1)
    return sampled.reshape(*leading, *row.shape)


def source_rows(geometry: ScanGeometry, rows: slice) -> slice:
    """The detector rows that the levelled `rows` draw on."""
    count = geometry.rows or 1
    wanted = np.arange(count)[rows]
    ends = np.array([wanted.min(), wanted.max()])
    if not geometry.mixes_rows:
        return slice(int(ends[0]), int(ends[1]) + 1)
    positions = np.clip(row_positions(geometry, ends), 0, count - 1)
    return slice(max(int(positions.min()) - 1, 0), min(int(positions.max()) + 3, count))


def row_positions(
    geometry: ScanGeometry, rows: NDArray[np.int64], like: Tensor | None = None
) -> Any:
    """The detector row at which each levelled row crosses each column; (view, row, column or 1).

    These are an array, unless `like` is on a device, which then works them out.
    """
    if not _is_gentle(geometry):
        exact = _placed(np.zeros(0), like)
        found = _places(geometry, rows, torch.as_tensor(exact, device=exact.device))[0]
        return found if isinstance(exact, Tensor) else found.numpy()
    tilt, middle = np.deg2rad(geometry.axis_tilt_deg), ((geometry.rows or 1) - 1) / 2
    positions = _placed(
        middle + geometry.shift_v_px[:, None, None] + (rows[:, None] - middle) / np.cos(tilt), like
    )
    if tilt:
        across = geometry.detector_coordinates()[:, None, :] / geometry.pixel_size
        positions = positions - _placed(across * np.tan(tilt), like)
    return positions


def column_positions(
    geometry: ScanGeometry, rows: NDArray[np.int64], like: Tensor | None = None
) -> Any:
    """The detector column of each levelled pixel; (view, row, column). See `row_positions`."""
    tilt, middle = np.deg2rad(geometry.axis_tilt_deg), ((geometry.rows or 1) - 1) / 2
    across = geometry.detector_coordinates()[:, None, :] / geometry.pixel_size
    terms = across * (np.cos(tilt) - 1), (rows[:, None] - middle) * np.sin(tilt)
    moved = _placed(terms[0], like) + _placed(terms[1], like)
    return _placed(np.arange(geometry.columns), like) + moved


def _placed(array: np.ndarray, like: Tensor | None) -> Any:
    if like is None or transfers.is_on_host(like):
        return array
    return beside(like, array, torch.float64)


def keeping_margin(geometry: ScanGeometry) -> int:
    """The margin with which `align_projections` loses no column."""
    across = np.abs(geometry.detector_coordinates()[:, [0, -1]]).max() / geometry.pixel_size
    to_across = np.abs(geometry.upright_matrices()[:, 0]).max(axis=0)
    reach = to_across @ [across, (geometry.rows or 1) / 2 + np.abs(geometry.shift_v_px).max()]
    return max(0, int(np.ceil(reach - (geometry.columns - 1) / 2 - 1e-6)))


def align_projections(
    projections: Tensor, geometry: ScanGeometry, margin: int = 0
) -> tuple[Tensor, ScanGeometry]:
    """Resample onto a regular detector whose middle column is the axis. The rays' angles stay.

    The ideal detector has `margin` more columns at each end. Where it reaches past the real one,
    the nearest measured value continues.
    """
    values, level = level_rows(projections, geometry)
    columns, width = np.arange(level.columns, dtype=np.float64), level.columns + 2 * margin
    wanted = np.arange(width) - (width - 1) / 2 + level.centre_px + level.shift_u_px[:, None]
    positions = np.interp(wanted, columns + level.column_offsets_px, columns)
    values = sample_axis(values, positions if level.rows is None else positions[:, None], dim=-1)
    kept = "pixel_size", "fan", "lean_deg", "nod_deg", "height", "source_offset"
    beam = {name: getattr(level, name) for name in kept}
    ideal = ScanGeometry(level.angles_deg, width, level.rows, **beam)
    return values, ideal
