"""An image's Fourier transform along each view's direction, by FINUFFT."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators.gridding import UPSAMPLING

_TOLERANCE = 2e-4
# FINUFFT refuses a tolerance that float32 positions cannot keep across the image.
_ROUNDING = 1e-7


def phase_steps(geometry: ScanGeometry, grid: ImageGrid) -> NDArray[np.float64]:
    """(3, view): the columns that a step down and a step across the image move, and its origin's.

    FINUFFT's origin is a pixel's centre, and an even grid's axis is a corner.
    """
    angles, pitch = np.deg2rad(geometry.angles_deg), grid.pixel_size / geometry.pixel_size
    down, across = pitch * np.stack([-np.sin(angles), np.cos(angles)])
    off_axis = (grid.size // 2 - (grid.size - 1) / 2) * (down + across)
    return np.stack([down, across, geometry.centre_px + geometry.shift_u_px + off_axis])


def sinc(values: Tensor) -> Tensor:
    """Of values that are not negative. torch.sinc is not vectorised."""
    phases = (torch.pi * values).clamp_(min=1e-9)
    return phases.sin().div_(phases)


class FourierSlices:
    """gains[j, m] · Σ x·exp(−2πi·frequencies[m]·t), where a pixel falls at column t on view j.

    By the Fourier slice theorem these are the spectra of the views. The images are real.
    """

    def __init__(
        self, geometry: ScanGeometry, grid: ImageGrid, frequencies: Tensor, gains: Tensor
    ) -> None:
        down_phase, across_phase, origin_phase = (
            torch.outer(torch.tensor(2 * np.pi * values, dtype=torch.float32), frequencies)
            for values in phase_steps(geometry, grid)
        )
        self._conjugates = torch.complex(origin_phase.cos() * gains, origin_phase.sin() * gains)
        self._points = down_phase.flatten().numpy(), across_phase.flatten().numpy()
        self._size, self._tolerance = grid.size, max(_TOLERANCE, _ROUNDING * grid.size)
        self._planned: tuple[int, Any] = 0, None
        self._in_use = threading.Lock()  # A Dask worker's threads share one operator.

    @cached_property
    def _factors(self) -> Tensor:
        return self._conjugates.conj_physical()

    @cached_property
    def _scratch(self) -> Tensor:
        """Fresh memory of this size costs more than filling it."""
        return torch.empty_like(self._conjugates)

    @property
    def _plan(self) -> Any:
        """A plan keeps its number of threads, and torch's may change."""
        import finufft

        if self._planned[0] != (threads := torch.get_num_threads()):
            plan = finufft.Plan(
                2,
                (self._size, self._size),
                eps=self._tolerance,
                dtype="complex64",
                upsampfac=UPSAMPLING,
                nthreads=threads,
            )
            plan.setpts(*self._points)
            self._planned = threads, plan
        return self._planned[1]

    def of(self, image: Tensor) -> Tensor:
        """(size, size) → (view, frequency)."""
        with self._in_use:
            values = self._plan.execute(image.to(torch.complex64).contiguous().numpy())
        return torch.from_numpy(values).view_as(self._conjugates).mul_(self._factors)

    def transpose(self, spectra: Tensor) -> Tensor:
        """The real part of the adjoint of `of`."""
        with self._in_use:
            values = torch.mul(spectra, self._conjugates, out=self._scratch)
            return torch.from_numpy(self._plan.execute_adjoint(values.flatten().numpy())).real
