"""The default backend: matrix-free Joseph projection, on the kernels that suit the device."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import starmap

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.geometry import ScanGeometry
from tomocal.geometry.vectors import ray_lines
from tomocal.operators.base import Operator
from tomocal.operators.fields import TINY_MOVE, Packed
from tomocal.operators.filtering import RampFilter
from tomocal.operators.kernels import kernels_for
from tomocal.operators.linear import apply_linear
from tomocal.operators.rays import Rays, trace
from tomocal.operators.transfers import beside


class NativeOperator(Operator):
    """y = A x for any parallel or fan geometry, on any device and in any precision.

    Nothing the size of a matrix is stored, so a new geometry costs about one projection.

    >>> from tomocal.geometry import half_turn_scan
    >>> A = NativeOperator(*half_turn_scan(size=16, views=10))
    >>> A(torch.ones(3, 16, 16)).shape
    torch.Size([3, 10, 25])
    """

    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A x, and its exact derivatives in each view's angle (per degree) and shift (per pixel).

        All three have the projections' shape and are not part of the autograd graph.
        """
        images = self._flat_images(image.detach())
        rays, geometry = self._rays, self.geometry
        sums, by_start, by_slope = _kernels(images).ray_sums(rays, images, derivatives=True)
        _, slope, length, start_per_offset, offsets, by_column = (
            table.to(images.dtype) for table in rays.beside(images)
        )
        by_offset = length * start_per_offset * by_start
        by_angle = (1 - 2 * by_column) * (
            slope * (length * sums + offsets * by_offset) + length * (1 + slope**2) * by_slope
        )
        by_position = by_offset
        if geometry.fan:
            cos = torch.sqrt(1 - (offsets / geometry.fan.source_origin) ** 2)
            by_fan_angle = geometry.fan.source_origin * cos * by_offset - by_angle
            by_position = by_fan_angle * cos**2 / geometry.fan.source_detector
        planes = (length * sums, by_angle * (np.pi / 180), -geometry.pixel_size * by_position)
        value, per_degree, per_pixel = (self._as_projections(plane, image) for plane in planes)
        return value, per_degree, per_pixel

    def _slopes(self, image: Tensor, fields: Packed) -> list[Tensor]:
        """Any move of a ray in its slice is a turn of its view and a shift of its detector."""
        if type(self)._project is not NativeOperator._project:  # A subclass has its own model.
            return super()._slopes(image, fields)
        geometry, (_, per_degree, per_pixel) = self.geometry, self.derivatives(image)
        angles, offsets = ray_lines(geometry)

        def changes(other: ScanGeometry, step: float) -> tuple[NDArray[np.float64], ...]:
            turned, moved = ray_lines(other)
            return np.rad2deg(turned - angles) / step, (moved - offsets) / step

        shifted = replace(geometry, centre_px=geometry.centre_px + TINY_MOVE)
        (turn_by_shift, move_by_shift), slopes = changes(shifted, TINY_MOVE), []
        shape = geometry.views, *[1] * (geometry.rows is not None), geometry.columns
        for turn, move in starmap(changes, fields.nudged(TINY_MOVE)):
            shift = move / move_by_shift
            degrees, pixels = (
                beside(image, one).view(shape) for one in (turn - shift * turn_by_shift, shift)
            )
            slopes.append(torch.addcmul(per_degree * degrees, per_pixel, pixels))
        return slopes

    def _project(self, images: Tensor) -> Tensor:
        return apply_linear(images, self._walk, self._spread)

    def _backproject(self, sinograms: Tensor) -> Tensor:
        return apply_linear(sinograms, self._spread, self._walk)

    def _fbp(self, sinograms: Tensor) -> Tensor:
        maps, size, columns = self._pixel_maps, self.grid.size, self._filter.geometry.columns
        return apply_linear(
            self._filter(sinograms),
            lambda views: _kernels(views).smear(maps, size, views),
            lambda images: _kernels(images).collect(maps, columns, images),
        )

    def _walk(self, images: Tensor) -> Tensor:
        sums = _kernels(images).ray_sums(self._rays, images, derivatives=False)[0]
        return sums * self._step_length(images)

    def _spread(self, sinograms: Tensor) -> Tensor:
        values = sinograms * self._step_length(sinograms)
        return _kernels(values).spread(self._rays, values)

    def _step_length(self, like: Tensor) -> Tensor:
        return self._rays.beside(like).step_length.to(like.dtype)

    @cached_property
    def _rays(self) -> Rays:
        return trace(self.geometry, self.grid)

    @cached_property
    def _filter(self) -> RampFilter:
        return RampFilter(self.geometry, self.grid)

    @cached_property
    def _pixel_maps(self) -> NDArray[np.float64]:
        """Where each pixel falls on each filtered view; see `cpu.smear_kernels`."""
        geometry, pitch = self._filter.geometry, self.grid.pixel_size
        angles = np.deg2rad(geometry.angles_deg)[:, None]
        half = (self.grid.size - 1) / 2 * pitch
        x, y = np.array([-half, 0, pitch]), np.array([half, -pitch, 0])
        across = (x * np.cos(angles) + y * np.sin(angles)) / geometry.pixel_size_at_axis
        depth = np.tile([1.0, 0.0, 0.0], (geometry.views, 1))
        if geometry.fan:
            depth += (y * np.cos(angles) - x * np.sin(angles)) / geometry.fan.source_origin
        axes = 1 + geometry.centre_px + geometry.shift_u_px[:, None]
        return np.hstack([across + axes * depth, depth])


_kernels = partial(kernels_for, part="slices")
