"""How an image meets the data: slice by slice on levelled rows, or on a `VolumeGrid` in 3D."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomocal.calibration.direct.data.extent import continued, well_seen
from tomocal.calibration.direct.data.measurements import Measurements, blur_matrix
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.binning import bin_geometry, binned_rows
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.travel import leaves_circle
from tomocal.model.block import Array, RayBlock
from tomocal.model.blocks.views import SHIFTS_ACROSS, SHIFTS_ALONG
from tomocal.model.changes import field_changes, lens_changes, ray_changes
from tomocal.model.model import Model, Table
from tomocal.operators import NativeOperator, VolumeOperator, fastest_operator
from tomocal.operators.resampling import sample_axis, sample_planes
from tomocal.operators.transfers import beside

ROWS_FOR_SHIFTS = 4
_SLICED = {"angles_deg", "centre_px", "shift_u_px", "column_offsets_px"}
LEVELLED = {"shift_v_px", "axis_tilt_deg"}


def needs_volume(model: Model) -> bool:
    is_sliced = not (model.nominal.crosses_slices or model.nominal.is_warped)
    is_sliced &= "motion" not in model.asked
    return not (is_sliced and model.fields() <= _SLICED | LEVELLED)


def image_shape(data: Measurements, grid: ImageGrid) -> tuple[int, int, int]:
    """Of one scan."""
    slices = grid.slices if isinstance(grid, VolumeGrid) else data.values.shape[2]
    return slices, grid.size, grid.size


def pixel_places(data: Measurements, binned: ScanGeometry) -> tuple[Tensor, Tensor]:
    """Across and along the axis, in the data's own pixels, to go with (view, row, column)."""
    u = beside(data.values, binned.detector_coordinates() / binned.pixel_size)
    v = beside(data.values, np.tile(data.row_heights(), len(data.values)))
    return u[:, None], v[:, None]


def projection_of(
    data: Measurements, model: Model, table: Table, grid: ImageGrid
) -> "VolumeProjection | SliceProjection":
    """Its `geometry` is unbinned, and `values` and `weights` are (view, slice or row, column)."""
    geometry = model.geometry(table)
    if isinstance(grid, VolumeGrid):
        lowered = np.mean(geometry.shift_v_px - model.nominal.shift_v_px) * _row_height(geometry)
        return VolumeProjection(data, geometry, replace(grid, middle=grid.middle - lowered))
    return SliceProjection(data, geometry, grid)


class _BlurredOperator(VolumeOperator):
    """Blurs as the data were. A blurred object would not do: a cone magnifies its blur unevenly."""

    def _project(self, images: Tensor) -> Tensor:
        return _blurred(super()._project(images))

    def _backproject(self, sinograms: Tensor) -> Tensor:
        down, across = (blur_matrix(side, sinograms.device) for side in sinograms.shape[-2:])
        return super()._backproject(down @ sinograms @ across.T)


def _blurred(views: Tensor) -> Tensor:
    down, across = (blur_matrix(side, views.device) for side in views.shape[-2:])
    return down.T @ views @ across


def _row_height(geometry: ScanGeometry) -> float:
    along = geometry.flips[1] * geometry.pixel_aspect * geometry.pixel_size_at_axis
    return along / np.cos(np.deg2rad(geometry.lean_deg))


class VolumeProjection:
    """The volume stays where the rows show it, when a shared block lifts the source past it.

    Otherwise the image would have to travel through its grid, which takes many steps.
    """

    def __init__(self, data: Measurements, geometry: ScanGeometry, grid: VolumeGrid) -> None:
        self.values, self.weights, self.geometry = data.values[0], data.weights[0], geometry
        own = bin_geometry(geometry, data.factor, in_3d=True)
        if np.ptp(own.shift_v_px):  # A view that lies far along the axis shows slices of its own.
            self.weights = self.weights * well_seen(self.weights, own)
        kind = _BlurredOperator if data.is_blurred else VolumeOperator
        self.operator = kind(own, grid, grid.slices, grid.middle)
        # From a binned pixel's (column, row, 1) to an unbinned one's.
        factor, (rows, height) = data.factor, binned_rows(geometry.rows or 1, data.factor)
        first = (factor - 1) / 2, rows.start + (height - 1) / 2, 1
        self._unbinning = np.transpose([(factor, 0, 0), (0, height, 0), first])

    def continued(self, image: Tensor) -> Tensor:
        """Past the slices that the rays reach, where each view has its own way to those ends."""
        if not leaves_circle(self.geometry):
            return image
        return continued(image, self.operator.T(self.weights))

    def shows(self, block: RayBlock, finely: bool) -> bool:
        return True

    def derivatives(
        self, image: Tensor, blocks: Sequence[RayBlock], warps: Sequence[Array] = ()
    ) -> Sequence[Tensor]:
        """The line integrals, and their derivative in each of the `blocks` and the `warps`.

        A warp says how much further each pixel looks, as ([across, along], row, column).
        """
        fields = {b: field_changes(b, self.geometry) for b in blocks if not b.per_view}
        bending = [block for block in fields if "lens" in fields[block]]
        if bending:
            rows, columns = np.indices(self.values.shape[1:])
            pixels = np.tensordot(self._unbinning[:2], [columns, rows, np.ones_like(rows)], 1)
            warps = [*(lens_changes(block, self.geometry, *pixels) for block in bending), *warps]
        moving = [*blocks, *[SHIFTS_ACROSS, SHIFTS_ALONG] * bool(warps)]
        changes = np.array([ray_changes(block, self.geometry) for block in moving])
        for block in fields:
            moved = np.mean(fields[block].get("shift_v_px", 0))
            changes[moving.index(block), :, 0, 2, 2] += moved * _row_height(self.geometry)
        values, *planes = self.operator.along(image, changes @ self._unbinning)
        # A pixel that looks further sees what a shift back would bring.
        warped = [
            -planes[-2] * beside(values, u) - planes[-1] * beside(values, v) for u, v in warps
        ]
        for block in bending:
            planes[moving.index(block)] += warped.pop(0)
        planes = [values, *planes[: len(blocks)], *warped]
        return [*map(_blurred, planes)] if isinstance(self.operator, _BlurredOperator) else planes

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
        slopes = _Slopes(self._data, self.geometry, self.operator, image)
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
        sampled = sample_planes(predicted, beside(predicted, row), beside(predicted, column))
        outside = torch.tensor(np.abs(row - (rows - 1) / 2) > rows / 2, device=sampled.device)
        return sampled.masked_fill(outside, torch.nan)


class _Slopes:
    """The derivatives of levelled projections in the fields of their unbinned geometry."""

    def __init__(
        self, data: Measurements, geometry: ScanGeometry, operator: NativeOperator, image: Tensor
    ) -> None:
        self._data, self._geometry, self._operator, self._image = data, geometry, operator, image
        self.values, self._by_angle, by_shift = operator.derivatives(image)
        self._across = by_shift / data.factor

    def of(self, field: str, change: np.ndarray) -> Tensor:
        data, across, like = self._data, self._across, self.values
        if field == "column_offsets_px":
            binned = change[: like.shape[-1] * data.factor].reshape(-1, data.factor).mean(1)
            return -across * beside(like, binned)
        tilt = np.deg2rad(self._geometry.axis_tilt_deg) * (data.heights is None)
        if field == "angles_deg":
            plane = self._by_turn()
        elif field == "shift_v_px":
            plane = np.cos(tilt) * self._along - np.sin(tilt) * across
        elif field == "nod_deg":
            plane = self._by_row(self._depth_moment()) * np.deg2rad(-data.factor)
        elif field in ("axis_tilt_deg", "roll_deg", "scale"):
            u, v = pixel_places(data, self._operator.geometry)
            outward, around = u * across + v * self._along, v * across - u * self._along
            plane = data.factor * (outward if field == "scale" else around * np.deg2rad(1))
        else:
            plane = np.cos(tilt) * across + np.sin(tilt) * self._along if tilt else across
        is_even = np.ptp(change) < 1e-6
        return plane * (float(change.mean()) if is_even else beside(like, change)[:, None, None])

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
        return self._by_row(self.values)

    def _by_row(self, values: Tensor) -> Tensor:
        rows = self._data.values.shape[2]
        if self._data.heights is not None or rows < 2:
            return torch.zeros_like(values)
        by_row = torch.gradient(values.unflatten(1, (-1, rows)), dim=2)[0]
        return -by_row.flatten(1, 2) / self._data.factor

    def _depth_moment(self) -> Tensor:
        """The line integrals of the image times its depth along the ray, in pixels."""
        flat, grid, image = self._operator.geometry, self._operator.grid, self._image
        x = (
            (torch.arange(grid.size, device=image.device) - (grid.size - 1) / 2)
            * grid.pixel_size
            / flat.pixel_size
        )
        turn = beside(image, np.deg2rad(flat.angles_deg))[:, None, None]
        by_x, by_y = self._operator(torch.stack([image * x, image * -x[:, None]]))
        return by_y * turn.cos() - by_x * turn.sin()
