"""A real image from scattered samples of its spectrum, with FINUFFT's spreading."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor

# A finer grid costs more in its FFT than it saves in a narrower kernel.
UPSAMPLING = 1.25
_TOLERANCE = 1e-2
_KERNEL_PLACES, _APART = 16, 16
_LINES_IN_CACHE = 32


def fast_even(length: float) -> int:
    return 2 * next_fast_len(math.ceil(length / 2), real=True)


class Gridding:
    """image[m, n] = Re Σ values·exp(i(m·down + n·across)), with m and n counted from `size` // 2.

    FINUFFT's own transform is complex throughout, and so takes twice as long over its FFT.
    """

    def __init__(self, size: int, down: Tensor, across: Tensor) -> None:
        self._size, self._cells = size, fast_even(max(UPSAMPLING * size, _APART))
        self._points = [(phases - torch.pi).numpy() for phases in (across, down)]
        self._grid = np.empty((self._cells, self._cells), np.complex64)
        self._lines = torch.empty(size, self._cells // 2 + 1, dtype=torch.complex64)
        self._gains = torch.tensor(1 / _kernel_spectrum(size, self._cells), dtype=torch.float32)
        self._planned: tuple[int, Any] = 0, None

    def __call__(self, values: Tensor, out: Tensor) -> None:
        # A plan keeps its number of threads, and torch's may change.
        if self._planned[0] != (threads := torch.get_num_threads()):
            self._planned = threads, _spreader(self._grid.shape, self._points, threads)
        grid = torch.from_numpy(self._planned[1].execute(values.numpy(), out=self._grid))
        for lines in _parts(self._cells // 2 + 1):
            # The spectrum of the real part.
            folded, opposite = grid[lines], grid[-torch.arange(lines.start, lines.stop)]
            folded.add_(opposite.flip(1).roll(1, 1).conj())
            self._lines[:, lines] = self._kept(torch.fft.ifft(folded, norm="forward")).T
        for rows in _parts(self._size):
            image = self._kept(torch.fft.irfft(self._lines[rows], norm="forward"))
            torch.mul(image, self._gains[rows, None] / 2 * self._gains, out=out[rows])

    def _kept(self, lines: Tensor) -> Tensor:
        before = self._size // 2
        return torch.cat([lines[:, self._cells - before :], lines[:, : self._size - before]], 1)


def _parts(count: int) -> list[slice]:
    firsts = range(0, count, _LINES_IN_CACHE)
    return [slice(first, min(first + _LINES_IN_CACHE, count)) for first in firsts]


def _spreader(shape: tuple[int, ...], points: list[NDArray[np.float32]], threads: int) -> Any:
    """Its grid starts at −π."""
    import finufft

    options: dict[str, Any] = {"upsampfac": UPSAMPLING, "nthreads": threads, "spreadinterponly": 1}
    plan = finufft.Plan(1, shape, eps=_TOLERANCE, dtype="complex64", **options)
    plan.setpts(*points)
    return plan


def _kernel_spectrum(size: int, cells: int) -> NDArray[np.float64]:
    """What spreading does to each pixel along one side, read off a few spread points."""
    length, steps = _KERNEL_PLACES * _APART, np.arange(_KERNEL_PLACES)
    places = (steps + 0.5) * _APART + steps / _KERNEL_PLACES
    plan = _spreader((length,), [(2 * np.pi * places / length - np.pi).astype("f4")], 1)
    kernel = plan.execute(np.ones(_KERNEL_PLACES, np.complex64)).real
    distances = np.arange(length) - places.repeat(_APART)
    waves = np.outer(2 * np.pi * (np.arange(size) - size // 2) / cells, distances)
    return np.cos(waves) @ kernel / _KERNEL_PLACES
