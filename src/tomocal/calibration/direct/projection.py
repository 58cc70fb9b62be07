"""How an image meets the data: slice by slice on levelled rows, or on a `VolumeGrid` in 3D."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.binning import bin_geometry, binned_rows
from tomocal.geometry.grid import VolumeGrid
from tomocal.model.block import RayBlock
from tomocal.model.changes import field_changes, ray_changes
from tomocal.model.model import Model
from tomocal.operators import VolumeOperator, fastest_operator
from tomocal.operators.resampling import sample_axis, sample_planes

ROWS_FOR_SHIFTS = 4
_SLICED = {"angles_deg", "centre_px", "shift_u_px", "column_offsets_px"}
_LEVELLED = {"shift_v_px", "axis_tilt_deg"}


def needs_volume(model: Model) -> bool:
    return model.nominal.crosses_slices or not all(fits_slices(b, model) for b in model.rays)


def fits_slices(block: RayBlock, model: Model) -> bool:
    with_rows = replace(model.nominal.select_views([0]), rows=1, fan=None)
    return field_changes(block, with_rows).keys() <= _SLICED | _LEVELLED


def image_shape(data: Measurements, grid: ImageGrid) -> tuple[int, int, int]:
    """Of one scan."""
    slices = grid.slices if isinstance(grid, VolumeGrid) else data.values.shape[2]
    return slices, grid.size, grid.size


def projection_of(
    data: Measurements, geometry: ScanGeometry, grid: ImageGrid
) -> "VolumeProjection | SliceProjection":
    """`geometry` is unbinned. `values` and `weights` come as (view, slice or row, column)."""
    if isinstance(grid, VolumeGrid):
        return VolumeProjection(data, geometry, grid)
    return SliceProjection(data, geometry, grid)


class VolumeProjection:
    def __init__(self, data: Measurements, geometry: ScanGeometry, grid: VolumeGrid) -> None:
        self.values, self.weights, self.geometry = data.values[0], data.weights[0], geometry
        own = bin_geometry(geometry, data.factor, in_3d=True)
        self.operator = VolumeOperator(own, grid, grid.slices, grid.middle)
        # From a binned pixel's (column, row, 1) to an unbinned one's.
        factor, (rows, height) = data.factor, binned_rows(geometry.rows or 1, data.factor)
        first = (factor - 1) / 2, rows.start + (height - 1) / 2, 1
        self._unbinning = np.transpose([(factor, 0, 0), (0, height, 0), first])

    def shows(self, block: RayBlock, finely: bool) -> bool:
        return True

    def derivatives(self, image: Tensor, blocks: Sequence[RayBlock]) -> Sequence[Tensor]:
        """The line integrals, and their derivative in each of the `blocks`."""
        changes = np.array([ray_changes(block, self.geometry) for block in blocks])
        return self.operator.along(image, changes @ self._unbinning)

    def on_detector(self, predicted: Tensor) -> Tensor:
        return predicted[None]


class SliceProjection:
    def __init__(self, data: Measurements, geometry: ScanGeometry, grid: ImageGrid) -> None:
        self._data, self.geometry = data, geometry
        self.values, self.weights, flat = data.sinograms(geometry)
        self.operator = fastest_operator(flat, grid)

    def shows(self, block: RayBlock, finely: bool) -> bool:
        """Whether the rows can tell `block`; `finely` if a coarser level has told it already."""
        data, fields = self._data, field_changes(block, self.geometry).keys()
        rows = data.values.shape[2]
        if "shift_v_px" in fields:
            return rows >= ROWS_FOR_SHIFTS and data.heights is None
        # With fewer views than an image needs, it hides a tilt, and resampling then decides it.
        needed = self.operator.grid.size * (np.pi / 2 if data.factor == 1 else 1) * finely
        return "axis_tilt_deg" not in fields or (rows > 1 and data.used_views().sum() >= needed)

    def derivatives(self, image: Tensor, blocks: Sequence[RayBlock]) -> Sequence[Tensor]:
        """The line integrals, and their derivative in each of the `blocks`."""
        slopes = _Slopes(self._data, self.geometry, *self.operator.derivatives(image))
        planes = [slopes.values]
        for block in blocks:
            changes = field_changes(block, self.geometry)
            planes.append(torch.stack([slopes.of(*change) for change in changes.items()]).sum(0))
        return planes

    def on_detector(self, predicted: Tensor) -> Tensor:
        """The prediction of the measured pixels themselves, which no interpolation has smoothed."""
        data = self._data
        geometry, predicted = data.on_detector(self.geometry), data.by_scan(predicted)
        if not geometry.mixes_rows:
            return predicted
        columns = np.arange(geometry.columns)
        if data.heights is not None:
            return sample_axis(predicted, columns - data.shear(geometry), dim=-1)
        tilt, rows = np.deg2rad(geometry.axis_tilt_deg), predicted.shape[2]
        du = geometry.detector_coordinates()[:, None, :] / geometry.pixel_size
        dv = data.row_heights()[:, None] - geometry.shift_v_px[:, None, None]
        column = columns + du * (np.cos(tilt) - 1) - dv * np.sin(tilt)
        row = du * np.sin(tilt) + dv * np.cos(tilt) + (rows - 1) / 2
        sampled = sample_planes(predicted, predicted.new_tensor(row), predicted.new_tensor(column))
        outside = torch.tensor(np.abs(row - (rows - 1) / 2) > rows / 2, device=sampled.device)
        return sampled.masked_fill(outside, torch.nan)


class _Slopes:
    """The derivatives of levelled projections in the fields of their unbinned geometry."""

    def __init__(
        self,
        data: Measurements,
        geometry: ScanGeometry,
        values: Tensor,
        by_angle: Tensor,
        by_shift: Tensor,
    ) -> None:
        self._data, self._geometry, self.values = data, geometry, values
        self._by_angle, self._across = by_angle, by_shift / data.factor

    def of(self, field: str, change: np.ndarray) -> Tensor:
        data, across, like = self._data, self._across, self.values
        if field == "column_offsets_px":
            binned = change[: like.shape[-1] * data.factor].reshape(-1, data.factor).mean(1)
            return -across * like.new_tensor(binned)
        tilt = np.deg2rad(self._geometry.axis_tilt_deg) * (data.heights is None)
        if field == "angles_deg":
            plane = self._by_turn()
        elif field == "shift_v_px":
            plane = np.cos(tilt) * self._along - np.sin(tilt) * across
        elif field == "axis_tilt_deg":
            flat = data.on_detector(self._geometry)
            u = like.new_tensor(flat.detector_coordinates() / flat.pixel_size)[:, None]
            v = like.new_tensor(np.tile(data.row_heights(), len(data.values)))[:, None]
            plane = (v * across - u * self._along) * np.deg2rad(data.factor)
        else:
            plane = np.cos(tilt) * across + np.sin(tilt) * self._along if tilt else across
        return plane * like.new_tensor(change).view(-1, 1, 1)

    def _by_turn(self) -> Tensor:
        """Without its finest detail, which is mostly the image's noise and its pixels.

        Those would hold the views of a nearly round object in place.
        """
        smooth = self._by_angle
        for _ in range(2):
            padded = pad(smooth, (1, 1), mode="replicate")
            smooth = (padded[..., :-2] + padded[..., 2:]) / 4 + smooth / 2
        return smooth

    @cached_property
    def _along(self) -> Tensor:
        rows = self._data.values.shape[2]
        if self._data.heights is not None or rows < 2:
            return torch.zeros_like(self.values)
        by_row = torch.gradient(self.values.unflatten(1, (-1, rows)), dim=2)[0]
        return -by_row.flatten(1, 2) / self._data.factor
