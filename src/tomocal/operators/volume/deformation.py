"""A volume as it lies at another time, as a linear map."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.motion import INVERTING_STEPS, Motion, alike_views
from tomocal.operators.kernels import kind_for
from tomocal.operators.linear import apply_linear
from tomocal.operators.transfers import at_once, beside
from tomocal.operators.volume.facets import cubic_basis

Array = NDArray[np.float64]
Groups = list[NDArray[np.intp]]

# Views share one deformed volume if the object differs between them by this RMS, in voxels.
_ALIKE = 0.08
_VIEWS_AS_DEAR = 30
# To the finest cosine's half wave, of which a field holds little.
_POINTS_PER_WAVE = 2.5
_VOXELS_AT_ONCE = 1 << 20
_PADDING, _INNER = (1, 2) * 3, (slice(1, -2),) * 3


def deforming_cost(geometry: ScanGeometry) -> float:
    """That of all its deformations, in views that could be projected in the same time."""
    motion, voxel = geometry.motion, geometry.pixel_size_at_axis
    return _VIEWS_AS_DEAR * len(alike_views(motion, _ALIKE * voxel)) if motion else 0


@dataclass(frozen=True, eq=False)
class Deformation:
    """Each voxel takes the value that lies `moves` further on, by cubic interpolation.

    `moves` are ([slice, row, column], ...) in voxels, from corner to corner. Their lattice has
    every column, but may have fewer slices and rows.
    """

    moves: NDArray[np.float32]

    def __call__(self, volume: Tensor) -> Tensor:
        deformed = volume.new_empty(volume.shape)
        self._apply(pad(volume, _PADDING).contiguous(), deformed, transposed=False)
        return deformed

    def transposed(self, volume: Tensor) -> Tensor:
        padded = volume.new_zeros([side + 3 for side in volume.shape])
        self._apply(padded, volume.contiguous(), transposed=True)
        return padded[_INNER]

    def in_graph(self, volume: Tensor) -> Tensor:
        def forward(batch: Tensor) -> Tensor:
            return torch.stack([*map(self, batch.detach())])

        def backward(batch: Tensor) -> Tensor:
            return torch.stack([*map(self.transposed, batch.detach())])

        return apply_linear(volume[None], forward, backward)[0]

    def _apply(self, padded: Tensor, volume: Tensor, transposed: bool) -> None:
        if kind_for(volume) == "numba":
            from tomocal.operators.cpu.volume_backend import deform

            return deform(padded, self.moves, transposed, volume)
        step, flat = max(1, at_once(_VOXELS_AT_ONCE, volume) // volume[0].numel()), padded.view(-1)
        for first in range(0, len(volume), step):
            part = volume[first : first + step].view(-1)
            if not transposed:
                part.zero_()
            for places, weights in self._taps(volume, slice(first, first + step)):
                if transposed:
                    flat.index_add_(0, places, weights * part)
                else:
                    part.addcmul_(flat[places], weights)

    def _taps(self, volume: Tensor, slices: slice) -> Iterator[tuple[Tensor, Tensor]]:
        lines = [beside(volume, np.arange(side)) for side in volume.shape]
        own = torch.stack(torch.meshgrid(lines[0][slices], *lines[1:], indexing="ij")).flatten(1)
        lasts = beside(volume, np.subtract(volume.shape, 1)[:, None])
        shares = (2 * own / lasts.clamp(min=1) - 1).flip(0).T[None, None, None]
        moves = grid_sample(beside(volume, self.moves)[None], shares, align_corners=True)
        places = (own + moves.view(3, -1)).clamp(min=0).minimum(lasts)
        powers = torch.stack([places.frac() ** power for power in range(4)], 1)
        down, across, along = beside(volume, cubic_basis(0).T) @ powers
        (z, y, x), (rows, columns) = places.long(), np.add(volume.shape[1:], 3).tolist()
        firsts = (z * rows + y) * columns + x
        for k, j, i in itertools.product(range(4), repeat=3):
            yield firsts + (k * rows + j) * columns + i, down[k] * across[j] * along[i]


class Deformations:
    """Those of a `motion`, for the voxels of `grid` in the evenly spaced slices at `heights`."""

    def __init__(
        self, motion: Motion, grid: ImageGrid, heights: Array, groups: Groups | None = None
    ) -> None:
        self._motion, self._voxel = motion, grid.pixel_size
        half = (grid.size - 1) / 2 * grid.pixel_size
        spacings = np.ptp(motion.box, axis=0) / motion.waves.shape[2:] / _POINTS_PER_WAVE
        ends = np.array([(-half, half), (half, -half), heights[[0, -1]]])
        counts = np.ceil(np.ptp(ends, axis=1) / spacings.clip(self._voxel)).astype(int) + 2
        x, y, z = (np.linspace(a, b, count) for (a, b), count in zip(ends, counts, strict=True))
        self._points = np.stack(np.meshgrid(z, y, x, indexing="ij"))[::-1]
        columns = np.linspace(-half, half, grid.size)
        self._to_columns = np.array([np.interp(columns, x, one) for one in np.eye(len(x))], "f4")
        self.groups = groups or alike_views(motion, _ALIKE * self._voxel)
        self._amounts = [motion.courses[views].mean(0) for views in self.groups]

    def into_views(self) -> Iterator[Deformation]:
        """For each of the `groups` of views, from the image to the object as they show it."""
        motion, fields = self._motion, self._motion.fields(self._points)
        for amounts in self._amounts:
            yield self._reading(self._points - np.tensordot(amounts, fields, 1), motion.shown)

    def into_image(self) -> Iterator[Deformation]:
        """Their inverses."""
        resting = self._motion.at_rest(self._points, self._motion.shown)
        return (self._reading(resting, amounts) for amounts in self._amounts)

    def _reading(self, resting: Array, amounts: Array) -> Deformation:
        places = self._moved(resting, amounts) if amounts.any() else resting
        x, y, z = (places - self._points) / self._voxel
        return Deformation(np.array([z, -y, x], np.float32) @ self._to_columns)

    def _moved(self, resting: Array, amounts: Array) -> Array:
        """`Motion.moved`, several times as fast."""
        middle, half = self._motion.box.mean(0), np.ptp(self._motion.box, axis=0) / 2
        table = np.tensordot(amounts, self._motion.table, 1).T / half
        moves = torch.from_numpy(np.ascontiguousarray(np.moveaxis(table, -1, 0), "f4"))[None]
        places = start = torch.from_numpy(((resting.T - middle) / half).astype("f4"))[None]
        for _ in range(INVERTING_STEPS):
            places = start + grid_sample(moves, places, "bilinear", "border", True).movedim(1, -1)
        return np.asarray(places[0].numpy() * half + middle).T
