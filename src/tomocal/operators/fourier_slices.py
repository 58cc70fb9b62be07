"""An image's Fourier transform along each view's direction, by FINUFFT."""

import threading
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.geometry import ImageGrid

# A finer grid costs more in its FFT than it saves in a narrower kernel.
_UPSAMPLING = 1.25
# FINUFFT refuses a tolerance that float32 positions cannot keep across the image.
_ROUNDING = 1e-7


class FourierSlices:
    """gains[j, m] · Σ x·exp(−2πi·frequencies[m]·t), where a pixel falls at t on view j.

    t counts detector pixels of size `pitch`, and the axis falls at `axes[j]`. By the Fourier slice
    theorem these are the spectra of the views. The images are real.
    """

    def __init__(
        self,
        grid: ImageGrid,
        pitch: float,
        angles_deg: NDArray[np.float64],
        axes: NDArray[np.float64],
        frequencies: Tensor,
        gains: Tensor,
        tolerance: float,
    ) -> None:
        angles = np.deg2rad(angles_deg)
        down, across = grid.pixel_size / pitch * np.stack([-np.sin(angles), np.cos(angles)])
        # FINUFFT's origin is a pixel's centre, and an even grid's axis is a corner.
        origins = axes + (grid.size // 2 - (grid.size - 1) / 2) * (down + across)
        down_phase, across_phase, origin_phase = (
            torch.outer(torch.tensor(2 * np.pi * values, dtype=torch.float32), frequencies)
            for values in (down, across, origins)
        )
        self._conjugates = torch.complex(origin_phase.cos() * gains, origin_phase.sin() * gains)
        self._points = down_phase.flatten().numpy(), across_phase.flatten().numpy()
        self._size, self._tolerance = grid.size, max(tolerance, _ROUNDING * grid.size)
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
                upsampfac=_UPSAMPLING,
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

    def transpose(self, pieces: Iterable[tuple[tuple[slice, slice], Tensor]]) -> Tensor:
        """The real part of the adjoint of `of`, from the spectra's pieces and their places."""
        with self._in_use:
            values = self._scratch
            for place, piece in pieces:
                torch.mul(piece, self._conjugates[place], out=values[place])
            return torch.from_numpy(self._plan.execute_adjoint(values.flatten().numpy())).real
