"""The shifts of a plate's views, each matched to the less tilted ones before it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.signal.windows import tukey

from tomocal.registration.whitening import Images, Whitened

Array = NDArray[np.float64]

CHANCE = 5.5
"""The best match of two unrelated views seldom stands more standard deviations high."""
_STEEPEST_DEG, _USUAL_PRETILT_DEG = 82.0, 25.0
# As shares of the view: how far apart two views may lie, and a plate's usual thickness.
_REACH, _THICKNESS = 0.28, 0.25
_WIDEST, _REMEMBERED, _SMOOTHING = 1.8, 4, 0.3


def plate_tilts(degrees: Array) -> Array:
    """In radians from the normal, and short of edge-on."""
    return np.deg2rad(np.clip((degrees + 180) % 360 - 180, -_STEEPEST_DEG, _STEEPEST_DEG))


def rough_pretilt_deg(angles_deg: Array) -> float:
    """None, unless the angles are counted from somewhere else than the plate's normal."""
    middle = float(np.rad2deg(np.angle(np.exp(1j * np.deg2rad(angles_deg)).mean())))
    return -round(middle) if abs(middle) > _USUAL_PRETILT_DEG else 0.0


@dataclass(frozen=True, eq=False)
class Chain:
    """Each view's shift (across, along), and its match's height over chance.

    A view that matches no better than `CHANCE` stays unshifted. `information` is the mean of the
    matches'.
    """

    shifts: Array
    heights: Array
    information: float


class Match(NamedTuple):
    """`information` is −log(1 − r²) for the correlation r. Stripes lower only the `height`."""

    lag: Array
    height: float
    information: float


class Overlay:
    """Views stretched onto the plate, as (view, across, along), and how to match them there.

    `tilts` are in radians from the plate's normal. `sides` (across, along) are an untilted view's.
    `weights` gives a view's weight for frequencies across and along the plate.
    """

    def __init__(
        self,
        views: Images,
        tilts: Array,
        sides: Array,
        thickness: float,
        weights: Callable[[int, Images, Images], Images],
    ) -> None:
        self._shape, self._tilts, self._sides = views.shape[1:], tilts, sides
        self._across = fft.fftfreq(self._shape[0]).astype("f4")[:, None]
        self._along = fft.rfftfreq(self._shape[1]).astype("f4")
        self._spectra, self._repeats = fft.rfft2(views), 1 + (self._along > 0).astype("f4")
        for view, spectrum in enumerate(self._spectra):
            spectrum *= weights(view, self._across, self._along)
        self._depths = thickness * np.tan(tilts)

    def chain(self, views: Sequence[int], least_lag: float = 0.0) -> Chain:
        """Moves `views` into place, from the least tilted outward. Smaller lags count as none."""
        shifts, heights = np.zeros((len(self._tilts), 2)), np.zeros(len(self._tilts))
        informations = []
        order = sorted(views, key=lambda view: abs(self._tilts[view]))
        for done, view in enumerate(order[1:], start=1):
            lag, heights[view], information = self.match(view, order[:done])
            informations.append(information)
            if heights[view] > CHANCE and np.hypot(*lag) > least_lag:
                shifts[view] = lag
                self._spectra[view] *= np.exp(2j * np.pi * lag[0] * self._across).astype("c8")
                self._spectra[view] *= np.exp(2j * np.pi * lag[1] * self._along).astype("c8")
        heights[order[0]] = heights[order[1]]
        shifts[:, 0] *= np.cos(self._tilts)
        return Chain(shifts, heights, float(np.mean(informations)))

    def match(self, view: int, others: Sequence[int]) -> Match:
        """Of `view` with the nearest `others`."""
        apart = {one: float(abs(self._depths[view] - self._depths[one])) for one in others}
        nearest = sorted(apart.keys() - {view}, key=apart.__getitem__)[:_REMEMBERED]
        # Layers at other heights slide past, which spoils fine detail across the axis.
        fades = [np.exp(-((np.pi * apart[one] * self._across) ** 2) / 6) for one in nearest]
        reference = sum(self._spectra[one] * fade for one, fade in zip(nearest, fades, strict=True))
        scores = fft.irfft2(self._spectra[view] * np.conj(reference), self._shape)
        energies = (
            (self._repeats * np.abs(spectrum) ** 2 * weight).sum() / scores.size
            for spectrum, weight in (
                (self._spectra[view], fades[0]),
                (reference, 1 / (fades[0] + 1e-6)),
            )
        )
        sides = self._sides / [np.cos(self._tilts[view]), 1]
        across, along = (np.abs(fft.fftfreq(length, 1 / length)) for length in self._shape)

        near = np.outer(across <= _REACH * sides[0], along <= _REACH * sides[1])
        spread = 1.4826 * np.median(np.abs(scores[near][::3]))
        lag, top = _peak(scores, near)
        correlation = min(top / (math.sqrt(math.prod(energies)) + 1e-30), 0.999)
        return Match(lag, top / (float(spread) + 1e-30), -math.log(1 - correlation**2))


class Matcher:
    """Matches views that are resampled to about `pitch` of their pixels."""

    def __init__(self, views: Whitened, pitch: float) -> None:
        images = views.at(pitch)
        rows, columns = images.shape[1:]
        window = np.outer(tukey(rows + 2, 0.2), tukey(columns + 2, 0.2))[1:-1, 1:-1]
        self._images = images * window.astype("f4")
        self._pitch, self._pitches = pitch, np.divide(views.shape, (rows, columns))
        self._sides = np.array(views.shape) / pitch

    def chain(self, tilts_deg: Array, axis_deg: float, views: Sequence[int]) -> Chain:
        """For tilts from the plate's normal, about an axis as `ScanGeometry` counts it."""
        tilts = plate_tilts(tilts_deg)
        cos, sin = np.cos(turn := np.deg2rad(axis_deg)), np.sin(turn)
        sides = np.sqrt(np.array([[sin, cos], [cos, sin]]) ** 2 @ self._sides**2)
        shape = [fft.next_fast_len(int(side), real=True) for side in sides * [_WIDEST, 1 + _REACH]]
        stretched = np.zeros((len(tilts), *shape), "f4")
        squeezes = np.cos(tilts).tolist()
        for view in views:
            matrix = np.array([[-sin * squeezes[view], cos], [cos * squeezes[view], sin]])
            matrix *= self._pitch / self._pitches[:, None]
            image = self._images[view]
            offset = (np.array(image.shape) - 1) / 2 - matrix @ (np.array(shape) - 1) / 2
            ndimage.affine_transform(image, matrix, offset, output=stretched[view], order=1)

        def smoothing(view: int, across: Images, along: Images) -> Images:
            return np.exp(-((across / squeezes[view]) ** 2 + along**2) / (2 * _SMOOTHING**2))

        overlay = Overlay(stretched, tilts, sides, _THICKNESS * self._sides.max(), smoothing)
        found = overlay.chain(views)
        return replace(found, shifts=found.shifts * self._pitch)


def _peak(scores: Images, near: NDArray[np.bool_]) -> tuple[Array, float]:
    place = np.unravel_index(np.where(near, scores, -np.inf).argmax(), scores.shape)
    lag = np.zeros(2)
    for axis, line in enumerate((scores[:, place[1]], scores[place[0]])):
        left, top, right = line.take(place[axis] + np.arange(-1, 2), mode="wrap")
        fraction = np.clip((right - left) / (2 * (2 * top - left - right) + 1e-30), -0.5, 0.5)
        lag[axis] = (place[axis] + len(line) // 2) % len(line) - len(line) // 2 + fraction
    return lag, float(scores[place])
