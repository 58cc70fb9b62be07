"""What a small displacement does to an image."""

import itertools
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tomocal.geometry.grid import VolumeGrid
from tomocal.model.block import Array
from tomocal.model.motion import Waves
from tomocal.operators.normal import padded_shape
from tomocal.operators.transfers import beside

# So many cosines across the object, and at most so many in all.
_ACROSS, _MOST = 9, 1100
# They level off at the box's faces, so it is wider than the volume.
_ROOM = 1.1
# In the detector's widths: an object that is wider gets more cosines.
_WIDEST = 1.5


def waves_over(grid: VolumeGrid, width: float, times: Array) -> Waves:
    """`width` is the detector's, at the axis."""
    sides = _ROOM * grid.pixel_size * np.array([grid.size, grid.size, grid.slices])
    counts = _ACROSS * sides / (_ROOM * min(grid.width, _WIDEST * width))
    counts *= min(1, (_MOST / counts.prod()) ** (1 / 3))
    box = np.add([0, 0, grid.middle], np.outer([-0.5, 0.5], sides))
    return Waves(box, tuple(counts.round().clip(2).astype(int).tolist()), times)


class Flows:
    """Between waves, (..., [x, y, z], wave), and the changes that they make to an `image`."""

    def __init__(self, basis: Waves, grid: VolumeGrid, image: Tensor) -> None:
        across = (np.arange(grid.size) - (grid.size - 1) / 2) * grid.pixel_size
        along = (np.arange(grid.slices) - (grid.slices - 1) / 2) * grid.pixel_size + grid.middle
        self._cosines = [
            beside(image, basis.along(axis, places))
            for axis, places in enumerate((across, -across, along))
        ]
        self._counts, self.image, self._voxel = basis.counts, image, grid.pixel_size
        self.basis, self.count = basis, int(basis.kept.sum())
        self._kept = beside(image, np.flatnonzero(basis.kept), torch.long)

    def fields(self, waves: Tensor) -> Tensor:
        """(..., [x, y, z], slice, row, column)."""
        full = waves.new_zeros(*waves.shape[:-1], int(np.prod(self._counts)))
        full = full.index_copy(-1, self._kept, waves).unflatten(-1, self._counts)
        x, y, z = self._cosines
        return y @ torch.einsum("...ijk,zk->...zji", full, z) @ x.T

    def __call__(self, waves: Tensor) -> Tensor:
        return (self.fields(waves) * self._slopes).sum(-4)

    def transposed(self, volumes: Tensor) -> Tensor:
        x, y, z = self._cosines
        sums = y.T @ ((volumes.unsqueeze(-4) * self._slopes) @ x)
        return torch.einsum("...zji,zk->...ijk", sums, z).flatten(-3).index_select(-1, self._kept)

    def curvature(self, symbol: Tensor, shares: Tensor) -> Tensor:
        """Roughly that of the misfit in all waves, if AᵀA is `symbol` times a voxel's share."""
        shape, axes = self.image.shape, (1, 2, 3)
        spectra = torch.fft.rfftn(self._slopes, padded_shape(shape), axes) * symbol.sqrt()
        seen = torch.fft.irfftn(spectra, padded_shape(shape), axes)[:, *map(slice, shape)]
        pairs = itertools.combinations_with_replacement(range(3), 2)
        parts = {(a, b): self.products(seen[a] * seen[b] * shares) for a, b in pairs}
        return torch.cat(
            [torch.cat([parts[min(a, b), max(a, b)] for b in range(3)], 1) for a in range(3)]
        )

    def products(self, weights: Tensor) -> Tensor:
        """(wave, wave): the sums of each one times each other, and times the voxels' `weights`."""
        x, y, z = ((one[:, :, None] * one[:, None]).flatten(1) for one in self._cosines)
        sums = torch.einsum("zji,zk->ijk", y.T @ (weights @ x), z)
        sums = sums.reshape(*np.repeat(self._counts, 2)).permute(0, 2, 4, 1, 3, 5)
        return sums.flatten(3).flatten(0, 2).index_select(0, self._kept).index_select(1, self._kept)

    @cached_property
    def _slopes(self) -> Tensor:
        central = torch.gradient(self.image, spacing=self._voxel)
        # To fourth order, since the second misses a third of a sharp edge's slope.
        by_slice, by_row, by_column = (
            one - one.diff(2, axis, one.narrow(axis, 0, 1), one.narrow(axis, -1, 1)) / 6
            for axis, one in enumerate(central)
        )
        return torch.stack([-by_column, by_row, -by_slice])
