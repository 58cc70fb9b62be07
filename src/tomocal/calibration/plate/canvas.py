"""The views resampled onto the plate, at one pixel size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, grid_sample, interpolate

from tomocal.calibration.plate.motion import PlateMotion
from tomocal.calibration.plate.unknowns import Array
from tomocal.operators.transfers import beside, is_on_host
from tomocal.registration.whitening import Whitened

# Steep views see further across the axis, but beyond this so few do that it is not worth the time.
_WIDEST = 1.45
_RIM, _FADE = 3, 9
# A motion is worked out at so many places along each side, and interpolated between them.
_NODES = 33


@dataclass(frozen=True, eq=False)
class Canvas:
    """`values` and `masks` are (view, across, along), in pixels of `pitch` input pixels."""

    values: Tensor
    masks: Tensor
    pitch: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[1:])

    @cached_property
    def insides(self) -> Tensor:
        """The masks, faded toward their edges. There a fibre that is cut pulls along its length."""
        masks = self.masks
        if is_on_host(masks):  # SciPy's running sums are faster there.
            blurred = ndimage.uniform_filter(masks.numpy(), _FADE, mode="constant", axes=(1, 2))
        else:
            blurred = avg_pool2d(masks, _FADE, 1, _FADE // 2)
        return masks * (2 * beside(masks, blurred) - 1).clamp(min=0) ** 2

    def mean(self) -> Tensor:
        return (self.values * self.masks).mean(0).T

    def places(self) -> list[Array]:
        """Across and along, in input pixels."""
        return [(np.arange(side) - (side - 1) / 2) * self.pitch for side in self.shape]

    def frequencies(self) -> tuple[Tensor, Tensor]:
        """Those of `rfft2`, in cycles per input pixel."""
        across, along = self.shape
        both = torch.fft.fftfreq(across, self.pitch)[:, None], torch.fft.rfftfreq(along, self.pitch)
        return beside(self.values, both[0]), beside(self.values, both[1])


class Resampler:
    """Its canvas keeps the size that `maps` call for."""

    def __init__(self, views: Whitened, pitch: float, maps: Array, device: torch.device) -> None:
        self.pitch, self._extent = pitch, np.array(views.shape[::-1])
        self._images = torch.from_numpy(views.at(pitch))[:, None].to(device)
        rows, columns = self._images.shape[2:]
        valid = adaptive_avg_pool2d(torch.from_numpy(views.valid).float(), (rows, columns))
        # Single bad pixels have been filled in, and would only slow the solver.
        masks = ndimage.uniform_filter(
            (valid > 0.5).numpy().astype("f4"), (1, 3, 3), mode="constant"
        )
        self._masks = (
            torch.from_numpy((masks * 2 - 1).clip(0) * 1.3).clamp(max=1)[:, None].to(device)
        )
        onto_plate = np.linalg.inv(maps[:, :, :2])
        reaches = np.abs(onto_plate) @ self._extent
        # The corners of a slanted view hold little.
        reaches = (reaches + np.linalg.norm(onto_plate * self._extent, axis=2)) / 2
        sides = np.minimum(reaches.max(0), _WIDEST * reaches.min(0)) + np.abs(maps[:, :, 2]).mean()
        self._shape = [next_fast_len(int(side / pitch) + 2 * _RIM, real=True) for side in sides]
        self.sides = reaches.min(0) / pitch
        self._last: tuple[tuple, Canvas] | None = None

    def canvas(self, maps: Array, used: NDArray[np.bool_], motion: PlateMotion | None) -> Canvas:
        key = maps.tobytes(), used.tobytes(), motion
        if self._last is None or self._last[0] != key:
            self._last = key, self._resampled(maps, used, motion)
        return self._last[1]

    def _resampled(
        self, maps: Array, used: NDArray[np.bool_], motion: PlateMotion | None
    ) -> Canvas:
        like = self._images
        across, along = (
            beside(like, (np.arange(n) - (n - 1) / 2) * self.pitch) for n in self._shape
        )
        unit = beside(like, 2 * maps / self._extent[:, None])[:, None, None]
        grid = (unit[..., 0] * across[:, None, None] + unit[..., 2]) + unit[..., 1] * along[:, None]
        if motion:
            nodes = (np.linspace(-1, 1, _NODES) * (n - 1) / 2 * self.pitch for n in self._shape)
            shifts = beside(like, motion.shifts(*nodes))
            shifts = interpolate(shifts, self._shape, mode="bilinear", align_corners=True)
            grid += unit[..., 0] * shifts[:, 0, ..., None] + unit[..., 1] * shifts[:, 1, ..., None]
        values = grid_sample(self._images, grid, "bicubic", "border", False)[:, 0]
        masks = grid_sample(self._masks, grid, "bilinear", "zeros", False)[:, 0]
        # The transform wraps around, so the canvas ends in a rim that no view covers.
        rims = [
            ((side.abs().max() - side.abs()) / self.pitch - _RIM + 2).div(2).clamp(0, 1)
            for side in (across, along)
        ]
        masks *= torch.outer(*rims)
        masks *= beside(like, used)[:, None, None]
        # Stretching crowds a view's power into fewer frequencies.
        values *= beside(like, np.abs(np.linalg.det(maps[:, :, :2])) ** 0.5)[:, None, None]
        return Canvas(values, masks, self.pitch)
