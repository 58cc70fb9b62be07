"""A lens as a linear map, from the views of a regular detector to those of the real one."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.geometry import ScanGeometry
from tomocal.operators.transfers import beside
from tomocal.operators.volume.facets import cubic_basis


class LensWarp:
    """The `ideal` detector has no lens, and reaches as far as the real one's pixels look."""

    def __init__(self, geometry: ScanGeometry) -> None:
        assert geometry.lens is not None
        _, rows, columns = geometry.shape
        pixels = np.meshgrid(np.arange(columns) + geometry.column_offsets_px, np.arange(rows))
        places = [*geometry.lens.undistorted(pixels[0], pixels[1], geometry.pixel_aspect)]
        self._shape, self._firsts = (rows, columns), [math.floor(one.min()) - 1 for one in places]
        places = [one.ravel() - first for one, first in zip(places, self._firsts, strict=True)]
        width, height = (int(one.max()) + 3 for one in places)
        self.ideal = replace(
            geometry,
            columns=width,
            rows=height,
            centre_px=geometry.centre_px - self._firsts[0],
            shift_v_px=geometry.shift_v_px + (rows - height) / 2 - self._firsts[1],
            column_offsets_px=np.zeros(width),
            lens=None,
        )
        (across, column), (down, row) = (
            ((one % 1)[:, None] ** np.arange(4) @ cubic_basis(0), one // 1 + np.c_[-1:3])
            for one in places
        )
        self._taps = (row[:, None] * width + column).reshape(16, -1)
        self._weights = (down.T[:, None] * across.T).reshape(16, -1, 1)
        self._copies: dict[tuple[torch.device, torch.dtype], list[tuple[Tensor, Tensor]]] = {}

    def __call__(self, views: Tensor) -> Tensor:
        by_pixel = _by_pixel(views)
        bent = views.new_zeros(math.prod(self._shape), by_pixel.shape[1])
        for taps, weights in self._beside(views):
            bent.addcmul_(by_pixel.index_select(0, taps), weights)
        return bent.T.contiguous().view(*views.shape[:-2], *self._shape)

    def transposed(self, views: Tensor) -> Tensor:
        by_pixel, shape = _by_pixel(views), self.ideal.shape[1:]
        ideal = views.new_zeros(math.prod(shape), by_pixel.shape[1])
        for taps, weights in self._beside(views):
            ideal.index_add_(0, taps, by_pixel * weights)
        return ideal.T.contiguous().view(*views.shape[:-2], *shape)

    def of_rays(self, rays: NDArray[np.float64]) -> NDArray[np.float64]:
        """`space_rays`, or changes of them, for the pixels of the ideal detector."""
        return rays @ np.array([[1, 0, self._firsts[0]], [0, 1, self._firsts[1]], [0, 0, 1]])

    def _beside(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        if (key := (like.device, like.dtype)) not in self._copies:
            both = beside(like, self._taps, torch.long), beside(like, self._weights)
            self._copies[key] = list(zip(*both, strict=True))
        return self._copies[key]


def _by_pixel(views: Tensor) -> Tensor:
    return views.reshape(-1, math.prod(views.shape[-2:])).T.contiguous()
