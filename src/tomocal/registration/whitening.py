"""Views in which every scale of detail is equally strong, at any pixel size."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from tomocal.geometry.sampling import views_by_angle

Images = NDArray[np.float32]

BAND = 0.42
"""The finest detail of a resampled view, in cycles per pixel; interpolation keeps it."""
_ROLL_OFF = 0.06
_RING_RATIO, _FIRST_RING_VALUES, _ENOUGH = 1.25, 24, 200
_EVIDENT = 4.0


@dataclass(frozen=True, eq=False)
class Whitened:
    """Each view's cosine transform over its `amplitudes`, which are given at `frequencies`.

    That takes out the beam's profile, the dose and the size of the contrast.
    """

    coefficients: Images
    valid: NDArray[np.bool_]
    frequencies: NDArray[np.float64]
    amplitudes: NDArray[np.float64]

    @classmethod
    def of(cls, views: Images, valid: NDArray[np.bool_] | None = None) -> "Whitened":
        coefficients = fft.dctn(
            views - views.mean((1, 2), keepdims=True), axes=(1, 2), norm="ortho"
        )
        radii, rings = _radii(views.shape[1:]), _rings(views.shape[1:])
        counts = np.bincount(rings.ravel())
        middles = np.bincount(rings.ravel(), radii.ravel()) / counts
        logs = np.log(_ring_sums(np.square(coefficients), rings) / counts + 1e-30) / 2
        # A ring of few values borrows from its neighbours.
        logs = np.where(counts < _ENOUGH, ndimage.convolve1d(logs, [0.25, 0.5, 0.25]), logs)
        for view, amplitudes in zip(coefficients, logs, strict=True):
            view /= np.exp(np.interp(radii, middles, amplitudes)).astype("f4")
        coefficients *= radii > 0.75 * middles[0]
        valid = np.ones(views.shape, bool) if valid is None else valid
        return cls(coefficients, valid, middles, np.exp(logs))

    def without_fixed_pattern(
        self, angles_deg: NDArray[np.float64], used: NDArray[np.bool_]
    ) -> "Whitened":
        """A camera's own pattern matches at no shift. It is what far apart views still share."""
        order, rings = views_by_angle(angles_deg, used), _rings(self.shape)
        outer, third = len(order) // 4, len(order) // 3
        ends = np.r_[order[: max(outer, 1)], order[-max(outer, 1) :]]
        steep, flat, mean = (
            self.coefficients[one].mean(0)
            for one in (ends, order[third : len(order) - third], order)
        )
        shared, spread, whole = _ring_sums(
            np.stack([steep * flat, (steep * flat) ** 2, mean**2]), rings
        )
        evident = shared > _EVIDENT * np.sqrt(spread)
        # No more is taken than makes those views unrelated, or they would repel each other.
        taken = 1 - np.sqrt(1 - (evident * shared / (whole + 1e-30)).clip(0, 1))
        return replace(self, coefficients=self.coefficients - taken.astype("f4")[rings] * mean)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    def at(self, pitch: float) -> Images:
        """The same field of view in pixels of about `pitch`, with unit power up to `BAND`."""
        rows, columns = (max(2, min(side, round(side / pitch))) for side in self.shape)
        radii = _radii(self.shape)[:rows, :columns] * pitch
        kept = np.sin(np.pi / 2 * np.clip((BAND - radii) / _ROLL_OFF + 1, 0, 1)).astype("f4")
        return fft.idctn(self.coefficients[:, :rows, :columns] * kept, axes=(1, 2), norm="ortho")


def _rings(shape: tuple[int, ...]) -> NDArray[np.intp]:
    first = np.sqrt(_FIRST_RING_VALUES / (np.pi * np.prod(shape)))
    steps = np.floor(np.log(np.maximum(_radii(shape) / first, 0.9)) / np.log(_RING_RATIO))
    return np.searchsorted(np.unique(steps), steps)


def _ring_sums(planes: Images, rings: NDArray[np.intp]) -> NDArray[np.float64]:
    return np.stack([np.bincount(rings.ravel(), plane.ravel()) for plane in planes])


def _radii(shape: tuple[int, ...]) -> NDArray[np.float64]:
    down, across = (np.arange(side) / (2 * side) for side in shape)
    return np.hypot(down[:, None], across)
