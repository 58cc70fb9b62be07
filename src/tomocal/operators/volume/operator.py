"""The operator for any pose of a parallel or a cone beam."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry, checks
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.vectors import slice_count, space_rays
from tomocal.operators.base import Operator, check_shape
from tomocal.operators.fields import IN_SLICES, IN_SPACE, TINY_MOVE, Packed
from tomocal.operators.kernels import kernels_for
from tomocal.operators.linear import apply_linear
from tomocal.operators.volume.deformation import Deformation, Deformations
from tomocal.operators.volume.derivatives import along_changes, nudged
from tomocal.operators.volume.facets import Facets, cut_into_facets, facets_of
from tomocal.operators.volume.fdk import Feldkamp, some_views
from tomocal.operators.volume.lens import LensWarp

_VALUE, _SLOPES = [(0, 0)], [(1, 0), (0, 1)]


class VolumeOperator(Operator):
    """y = A x in 3D: a cone beam, laminography, or views that each have their own pose.

    With a `motion` in the geometry, each view shows the image as that has deformed it.

    Images are (..., slice, size, size) in cubic voxels. By default there are as many `slices` as
    span the views along the axis; a slab's `middle` lies that far along it, in the geometry's unit.

    >>> from tomocal.geometry import ConeBeam
    >>> scan = ScanGeometry(range(0, 360, 30), 20, 12, pixel_size=2, fan=ConeBeam(100, 200))
    >>> A = VolumeOperator(scan, ImageGrid(16))
    >>> A(torch.ones(A.image_shape)).shape
    torch.Size([12, 12, 20])
    """

    _fields = *IN_SLICES, *IN_SPACE

    def __init__(
        self,
        geometry: ScanGeometry,
        grid: ImageGrid,
        slices: int | None = None,
        middle: float = 0.0,
    ) -> None:
        super().__init__(geometry, grid)
        spanning = round(slice_count(geometry) * geometry.pixel_size_at_axis / grid.pixel_size)
        self.slices = max(1, spanning) if slices is None else checks.count("slices", slices)
        self.middle = checks.finite("middle", middle)
        origin = (np.array(self.image_shape) - 1) / 2 - [self.middle / grid.pixel_size, 0, 0]
        self._lens = LensWarp(geometry) if geometry.lens else None
        geometry = self._traced = self._lens.ideal if self._lens else geometry
        self._origin, self._rays = origin, self._in_voxels(space_rays(geometry))
        self._rays[:, 0, :, 2] += origin
        columns = np.arange(geometry.columns) + geometry.column_offsets_px
        self._facets: list[Facets] = cut_into_facets(
            self._rays, origin, columns, geometry.rows or 1, self.image_shape
        )
        self._states: list[tuple[Deformation | None, list[Facets]]] = [(None, self._facets)]
        if geometry.motion:
            states = Deformations(geometry.motion, grid, self.heights)
            own = ([*facets_of(self._facets, views)] for views in states.groups)
            self._states = list(zip(states.into_views(), own, strict=True))

    def _check(self, geometry: ScanGeometry) -> None:
        if geometry.rows is None:
            raise InputError("A volume needs a detector with rows. Use NativeOperator.")

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.slices, self.grid.size, self.grid.size

    @property
    def volume(self) -> VolumeGrid:
        return replace(super().volume, middle=self.middle)

    def with_geometry(self, geometry: ScanGeometry) -> "VolumeOperator":
        moved = cast(VolumeOperator, super().with_geometry(geometry))
        if moved.slices != self.slices:  # By default they follow the magnification.
            VolumeOperator.__init__(moved, geometry, self.grid, self.slices, self.middle)
        return moved

    def derivatives(
        self, image: Tensor, fields: Sequence[str] = ("angles_deg", "shift_u_px")
    ) -> tuple[Tensor, ...]:
        """A x, and its derivative in each of the geometry's `fields`, outside the autograd graph.

        A view's derivative in a per-view field is in its own entry. "source_detector" moves the
        source at a fixed magnification.
        """
        changes = np.zeros((len(fields), *self._rays.shape))
        for change, field in zip(changes, fields, strict=True):
            low, high, step = nudged(self.geometry, field)
            change[:] = (space_rays(high) - space_rays(low)) / step
        return self.along(image, changes)

    def along(self, image: Tensor, changes: NDArray[np.float64]) -> tuple[Tensor, ...]:
        """A x, and its derivative along each of the `changes` of the geometry's `space_rays`."""
        found, changes = [], self._in_voxels(self._lens.of_rays(changes) if self._lens else changes)
        for volume in self._flat_images(image.detach()):
            values, moment = self._sums(volume, _VALUE + _SLOPES), self._sums(volume, _SLOPES, True)
            slopes = along_changes(torch.cat([values, moment]), self._facets, self._rays, changes)
            found.append([values[0], *slopes])
        stacks = (self._bent(torch.stack(same)) for same in zip(*found, strict=True))
        return tuple(self._as_projections(stack, image) for stack in stacks)

    def _slopes(self, image: Tensor, fields: Packed) -> list[Tensor]:
        # A subclass has its own model, and under a lens the columns' offsets move no ray evenly.
        if type(self)._project is not VolumeOperator._project or self._lens:
            return super()._slopes(image, fields)
        own, own_rays, changes = self.geometry, space_rays(self.geometry), []
        for other, step in fields.nudged(TINY_MOVE):
            # The rays know nothing of the columns' offsets, which act as the centre does.
            offset = np.mean(other.column_offsets_px - own.column_offsets_px)
            rays = space_rays(replace(other, centre_px=other.centre_px - offset))
            changes.append((rays - own_rays) / step)
        return list(self.along(image, np.array(changes))[1:])

    def _in_voxels(self, rays: NDArray[np.float64]) -> NDArray[np.float64]:
        """The rays in (slice, y's index, x's index), counted from the origin."""
        return rays[..., ::-1, :] * [[1], [-1], [1]] / self.grid.pixel_size

    def _flat_images(self, image: Tensor) -> Tensor:
        check_shape("image", image, self.image_shape)
        return _at_least_single(image).reshape(-1, *self.image_shape)

    def _as_projections(self, flat: Tensor, image: Tensor) -> Tensor:
        return flat.reshape(*image.shape[:-3], *self.geometry.shape).to(image.dtype)

    def _to_images(self, to_images: Callable[[Tensor], Tensor], projections: Tensor) -> Tensor:
        check_shape("projections", projections, self.geometry.shape)
        flat = to_images(_at_least_single(projections).reshape(-1, *self.geometry.shape))
        return flat.reshape(*projections.shape[:-3], *self.image_shape).to(projections.dtype)

    def _project(self, images: Tensor) -> Tensor:
        return apply_linear(images, self._walk, self._spread)

    def _backproject(self, sinograms: Tensor) -> Tensor:
        return apply_linear(sinograms, self._spread, self._walk)

    def _fbp(self, sinograms: Tensor) -> Tensor:
        return _stacked([self._feldkamp(partial(_part, scan)) for scan in sinograms])

    def _walk(self, volumes: Tensor) -> Tensor:
        return self._bent(_stacked([self._sums(volume, _VALUE)[0] for volume in volumes.detach()]))

    def _bent(self, views: Tensor) -> Tensor:
        return self._lens(views) if self._lens else views

    def _spread(self, scans: Tensor) -> Tensor:
        volumes = scans.new_zeros(len(scans), *self.image_shape)
        scans = self._lens.transposed(scans.detach()) if self._lens else scans.detach()
        for views, volume in zip(scans, volumes, strict=True):
            for deformation, own in self._states:
                deformed = torch.zeros_like(volume) if deformation else volume
                for facets in own:
                    kernels_for(views, "volume").backproject(facets, views, deformed)
                if deformation:
                    volume += deformation.transposed(deformed)
        return volumes.mul_(self.grid.pixel_size)

    def _sums(self, volume: Tensor, orders: list[tuple[int, int]], moment: bool = False) -> Tensor:
        views = volume.new_zeros(len(orders), *self._traced.shape)
        for deformation, own in self._states:
            deformed = deformation(volume) if deformation else volume
            for facets in own:
                kernels_for(volume, "volume").project(facets, deformed, orders, moment, views)
        return views.mul_(self.grid.pixel_size)

    @property
    def heights(self) -> NDArray[np.float64]:
        return (np.arange(self.slices) - self._origin[0]) * self.grid.pixel_size

    @cached_property
    def _feldkamp(self) -> Feldkamp:
        return Feldkamp(self.geometry, self.grid, self.heights)


def _part(scan: Tensor, views: NDArray[np.intp], rows: slice) -> Tensor:
    return some_views(scan[:, rows], views)


def _at_least_single(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _stacked(parts: list[Tensor]) -> Tensor:
    return parts[0][None] if len(parts) == 1 else torch.stack(parts)
