"""Large parallel-beam scans in O(N² log N), through the Fourier slice theorem."""

import math
import sys
from functools import cache, cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators import transfers
from tomocal.operators.base import Operator
from tomocal.operators.fourier_fbp import FourierFbp
from tomocal.operators.fourier_slices import FourierSlices, sinc
from tomocal.operators.gridding import fast_even
from tomocal.operators.native import NativeOperator

# The smallest grid and the fewest ray samples at which the transform wins. The native kernels
# take a stack's slices side by side.
_SLICE_WINS, _STACK_WINS, _STACK_ROWS = (128, 3e6), (256, 6e7), 8
# Below this size the native FBP takes a tenth of a second, and is the reference.
_FBP_WINS = 768


def fastest_operator(geometry: ScanGeometry, grid: ImageGrid) -> NativeOperator:
    """The Fourier operator where it applies and wins, else the native one."""
    size, samples = _STACK_WINS if (geometry.rows or 1) >= _STACK_ROWS else _SLICE_WINS
    wins = grid.size >= size and geometry.views * grid.size**2 >= samples
    return _fourier_if(wins, geometry, grid)


def fbp_operator(geometry: ScanGeometry, grid: ImageGrid) -> NativeOperator:
    """Like `fastest_operator`, for an operator that will only do FBP."""
    return _fourier_if(grid.size >= _FBP_WINS, geometry, grid)


def _fourier_if(wins: bool, geometry: ScanGeometry, grid: ImageGrid) -> NativeOperator:
    kind = FourierOperator if wins and not _obstacle(geometry, grid) else NativeOperator
    return kind(geometry, grid)


def _obstacle(geometry: ScanGeometry, grid: ImageGrid) -> str | None:
    if geometry.fan or geometry.column_offsets_px.any():
        return "a parallel beam on evenly spaced columns"
    if not 0.8 < grid.pixel_size / geometry.pixel_size < 1.25:
        return "image pixels about as large as the detector's"
    return None if _has_finufft() else "FINUFFT, which tomocal uses on x86-64 Linux and Windows"


@cache
def _has_finufft() -> bool:
    # On macOS its OpenMP runtime and torch's abort the process together.
    return sys.platform != "darwin" and find_spec("finufft") is not None


class FourierOperator(NativeOperator):
    """The native operator's model without what lies past the detector's Nyquist frequency.

    It serves float32 on the CPU. Other tensors, and gradients of FBP, take the native path.
    """

    def __init__(self, geometry: ScanGeometry, grid: ImageGrid) -> None:
        if needed := _obstacle(geometry, grid):
            raise InputError(f"The Fourier operator needs {needed}. Use NativeOperator.")
        super().__init__(geometry, grid)
        axes = geometry.centre_px + geometry.shift_u_px
        # The transform is periodic, and no copy of the grid's shadow may reach the detector.
        reach = grid.width / math.sqrt(2) / geometry.pixel_size + 2
        furthest = max(axes.max(), geometry.columns - axes.min()) + reach
        self._period = fast_even(max(furthest, geometry.columns))

    def __reduce__(self) -> tuple[Any, ...]:
        # FINUFFT's plan can be neither copied nor sent to another process.
        return FourierOperator, (self.geometry, self.grid)

    def with_geometry(self, geometry: ScanGeometry) -> Operator:
        if type(self) is FourierOperator and _obstacle(geometry, self.grid):
            return NativeOperator(geometry, self.grid)
        return super().with_geometry(geometry)

    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not transfers.suits_kernels(image):
            return super().derivatives(image)
        planes = torch.stack([self._derivatives(one) for one in self._flat_images(image.detach())])
        value, by_angle, by_shift = (self._as_projections(one, image) for one in planes.unbind(1))
        return value, by_angle, by_shift

    def _derivatives(self, image: Tensor) -> Tensor:
        size, pitch = self.grid.size, self.grid.pixel_size / self.geometry.pixel_size
        x = (torch.arange(size) - (size - 1) / 2) * pitch
        angles = torch.tensor(np.deg2rad(self.geometry.angles_deg), dtype=torch.float32)[:, None]
        # A turn moves each pixel across the detector by its depth along the ray.
        depth = self._slices.of(image * -x[:, None]).mul_(angles.cos())
        depth.addcmul_(self._slices.of(image * x), angles.sin(), value=-1)
        spectra, shift = self._slices.of(image), -2j * torch.pi * torch.fft.rfftfreq(self._period)
        planes = spectra, depth.mul_(shift * (np.pi / 180)), spectra * shift
        return torch.stack([self._views(plane) for plane in planes])

    def _walk(self, images: Tensor) -> Tensor:
        if not transfers.suits_kernels(images):
            return super()._walk(images)
        return torch.stack([self._views(self._slices.of(image)) for image in images.detach()])

    def _spread(self, sinograms: Tensor) -> Tensor:
        if not transfers.suits_kernels(sinograms):
            return super()._spread(sinograms)
        twice = torch.full((self._period // 2 + 1,), 2 / self._period)
        twice[[0, -1]] /= 2
        spectra = (torch.fft.rfft(one, self._period).mul_(twice) for one in sinograms.detach())
        return torch.stack([self._slices.transpose(one) for one in spectra])

    def _fbp(self, sinograms: Tensor) -> Tensor:
        if not transfers.suits_kernels(sinograms) or sinograms.requires_grad:
            return super()._fbp(sinograms)
        return self._fourier_fbp(sinograms)

    def _views(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft(spectra, self._period)[:, : self.geometry.columns]

    @cached_property
    def _slices(self) -> FourierSlices:
        geometry, pitch = self.geometry, self.grid.pixel_size
        angles, frequencies = np.deg2rad(geometry.angles_deg), torch.fft.rfftfreq(self._period)
        # Joseph's method interpolates linearly along the lines that a ray crosses.
        widths = np.maximum(abs(np.cos(angles)), abs(np.sin(angles))) * pitch / geometry.pixel_size
        blur = sinc(torch.outer(torch.tensor(widths, dtype=torch.float32), frequencies)).square_()
        gains = blur.mul_(pitch**2 / geometry.pixel_size)
        return FourierSlices(geometry, self.grid, frequencies, gains)

    @cached_property
    def _fourier_fbp(self) -> FourierFbp:
        return FourierFbp(self._filter, self.grid)
