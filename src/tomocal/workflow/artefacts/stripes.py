"""The offsets of one row's columns, told from the object by a geometry that is known.

Whatever is the same in all views could be matter that is round the axis. Narrow stripes are
trusted as far as the two sides of the axis differ. Wide ones are read off the image, where they
are rings and the object's edges are few.
"""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d as blurred

from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.reconstructors.faded_fbp import FadedFbp
from tomocal.workflow.artefacts.partial_stripes import PartialStripe, partial_stripes
from tomocal.workflow.artefacts.rebinning import Array, Rebinning, around_the_axis, reach_px
from tomocal.workflow.artefacts.ring_model import BLUR, RingModel, borne_out

_BLOCKS, _FINE_BLOCKS, _SECTORS, _SIDE = 384, 64, 12, 256
# Within this radius the sectors are too small to tell their own error.
_NEAR_AXIS = 24
# A slope as steep as the object's own edges is likely one of them, and is off by this share.
_STEEP = 0.25


class StripeFinder:
    def __init__(self, geometry: ScanGeometry, used: NDArray[np.bool_]) -> None:
        self._geometry, (self._order, angles) = geometry, around_the_axis(geometry, used)
        self._factor = math.ceil(2 * reach_px(geometry) / _SIDE)
        half = math.ceil(reach_px(geometry) / self._factor)
        self._radii = np.arange(-half, half + 1.0)
        angles, shifts = _blocks(np.stack([angles, geometry.shift_u_px[self._order]], 1), _BLOCKS).T
        self._rebinning = Rebinning(geometry, angles, shifts, self._factor * self._radii)
        self.times = np.zeros(geometry.views, np.intp)
        """For each view, the block of neighbours in angle to which it belongs."""
        run = _run(len(self._order), _BLOCKS) * _run(len(angles), _FINE_BLOCKS)
        self.times[self._order] = (np.arange(len(self._order)) // run).clip(
            max=len(self._order) // run - 1
        )
        first, arc = self._rebinning.arc_deg
        arc = max(arc, np.ptp(angles) / 2, 1.0)
        # In half a turn each column draws half a ring, so the two sides of the axis stay apart.
        self._span = min(arc, 180.0)
        self._starts = first + np.linspace(0, arc - self._span, math.ceil(arc / 190))
        self._steps = np.linspace(
            0, self._span, int(len(angles) * self._span / arc), endpoint=False
        )
        self._opposed = first + self._steps[self._steps < arc - 180]

    def __call__(
        self, sinogram: NDArray[np.float32], row: int
    ) -> tuple[Array, list[PartialStripe]]:
        """Each column's offset, and the stripes that last for only some of the `times`."""
        geometry = self._geometry
        height = row - ((geometry.rows or 1) - 1) / 2 - geometry.shift_v_px.mean()
        centre = geometry.centre_px + height * math.tan(math.radians(geometry.axis_tilt_deg))
        views = _blocks(sinogram[self._order], _BLOCKS)
        sectors = _blocks(views, _FINE_BLOCKS)
        if not np.ptp(sectors):
            return np.zeros(geometry.columns), []
        for stripe in (partial := partial_stripes(sectors)):
            sectors[:, stripe.columns] -= stripe.offsets(np.arange(len(sectors)))
            views[:, stripe.columns] -= stripe.offsets(
                np.arange(len(views)) // _run(len(views), _FINE_BLOCKS)
            )
        narrow = _narrow(sectors, centre, 1 + math.ceil(math.log2(self._factor)))
        return narrow + self._wide(views - narrow.astype("f4"), centre), partial

    def _wide(self, views: NDArray[np.float32], centre: float) -> Array:
        views, radii = blurred(views, BLUR * self._factor, mode="nearest"), self._radii
        halves = [self._rebinning(views, start + self._steps, centre) for start in self._starts]
        images = self._fbp(torch.from_numpy(np.stack(halves, 1)).float()).numpy()
        turns = np.deg2rad(self._steps)[:, None]
        places = radii[-1] + np.stack([-np.sin(turns) * radii, np.cos(turns) * radii])
        slopes = [
            np.diff(ndimage.map_coordinates(one, places, order=1, mode="nearest")) for one in images
        ]
        slope, variance = np.mean([_steady_part(one, blur=1.5) for one in slopes], axis=0)
        variance = (
            1.5 * blurred(variance, 2) * (1 + (_NEAR_AXIS / (np.abs(radii[1:] - 0.5) + 0.5)) ** 2)
        )
        # A slope as steep as the object's own edges is likely one of them, and never fits exactly.
        steepest = np.quantile(np.abs(slopes), 0.99) + 1e-30
        variance += blurred(
            (_STEEP * slope * np.minimum(np.abs(slope) / (0.6 * steepest), 1)) ** 2, 1.5
        )
        offsets = self._model.offsets(slope, np.sqrt(variance + (1e-4 * steepest) ** 2))
        if self._opposed.size:
            # Opposite rays meet the same matter, so whatever they differ by is the detector's.
            one, other = (self._rebinning(views, self._opposed + turn, centre) for turn in (0, 180))
            offsets = borne_out(offsets, (one - other[:, ::-1]).mean(axis=0))
        spline = CubicSpline(centre + self._rebinning.columns, offsets)
        return spline(np.arange(views.shape[1]).clip(spline.x[0], spline.x[-1]))

    @cached_property
    def _fbp(self) -> FadedFbp:
        return FadedFbp(ScanGeometry(self._steps, len(self._radii)), ImageGrid(len(self._radii)))

    @cached_property
    def _model(self) -> RingModel:
        return RingModel(self._radii, math.radians(self._span))


def _narrow(sectors: NDArray[np.float32], centre: float, octaves: int) -> Array:
    """Wiener's estimate in each of the finest octaves."""
    mirrors = 2 * centre - np.arange(sectors.shape[1])
    paired = (mirrors >= 0) & (mirrors <= len(mirrors) - 1)
    offsets, finer = np.zeros(len(mirrors)), sectors
    for width in (2**octave for octave in range(octaves if paired.any() else 0)):
        coarser = blurred(sectors, 1.2 * width, mode="nearest")
        # The object's coarser detail is nowhere calm.
        steady, error = _steady_part(finer - coarser, rounds=3 * (width == 1))
        error, power = blurred(np.stack([error, steady**2]), 2 * width + 1, mode="nearest")
        uneven = (steady - ndimage.map_coordinates(steady, [mirrors], mode="nearest"))[paired]
        variance = max(0.0, np.median(uneven**2) / 0.91 - np.median(error))
        offsets += steady * variance / np.maximum(np.maximum(variance + error, power / 2), 1e-30)
        finer = coarser
    return offsets


def _steady_part(values: NDArray[np.floating], rounds: int = 3, blur: float = 0.0) -> Array:
    """The mean over the first axis where that is calm, and its variance from the sectors' scatter.

    With a `blur`, the variance is that of white noise which would disturb as much under it.
    """
    mean = np.median(values, axis=0) if rounds else values.mean(axis=0)
    weights = np.full(1, 1 / len(values), values.dtype)
    for _ in range(rounds):
        unrest = ndimage.gaussian_filter((values - mean) ** 2, 1, truncate=2.5)
        weights = 1 / (
            unrest / (0.3 * np.median(unrest[::3, ::3]) + 1e-3 * unrest.mean() + 1e-30) + 1
        )
        weights *= np.sqrt(weights)
        weights /= weights.sum(axis=0)
        mean = (weights * values).sum(axis=0)
    firsts = np.arange(_SECTORS) * len(values) // _SECTORS
    scatter = np.add.reduceat(weights * (values - mean), firsts)
    scatter = blurred(scatter, blur) * math.sqrt(3.5 * blur) if blur else scatter
    return np.stack([mean, np.square(scatter).sum(axis=0)], dtype=float)


def _run(count: int, most: int) -> int:
    return math.ceil(count / most)


def _blocks(values: NDArray[np.floating], most: int) -> NDArray[np.floating]:
    """The means of up to `most` runs of neighbours."""
    size = _run(len(values), most)
    whole = len(values) // size * size
    return values[:whole].reshape(-1, size, values.shape[1]).mean(axis=1)
