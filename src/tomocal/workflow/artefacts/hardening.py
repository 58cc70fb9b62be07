"""Beam hardening, and the curve that makes the line integrals linear again."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from scipy import ndimage, optimize

from tomocal.calibration.direct import is_contained, read_bands, telling_rows
from tomocal.calibration.result import Calibration
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.sampling import spread
from tomocal.geometry.travel import in_one_plane
from tomocal.operators import NativeOperator
from tomocal.operators.resampling import levelled
from tomocal.scans import PreparedScan
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.workflow.artefacts.corrected import CorrectedScan, absorbs, rounded
from tomocal.workflow.artefacts.rebinning import Array, Rebinning, around_the_axis, reach_px
from tomocal.workflow.source import ScanSource

_ROWS, _VIEWS, _COLUMNS, _MOMENTS = 3, 192, 140, 7
_LEAST_ARC_DEG, _FEWEST_VIEWS = 160.0, 24
# How many independent errors the moments and the image's grey levels are each worth.
_IN_MOMENTS, _IN_IMAGE = 50, 16
# Sampling alone breaks the moments by this share of the peak.
_FLOOR = 3e-4
# The prior's widths, for the square and the cube of the line integrals over their peak.
_WIDTHS = np.array([1.0, 0.3])
# Twice the log of the likelihood ratio, and how much more the thickest path must absorb.
_CLEAR, _LEAST_RISE = 20.0, 0.04


def linearised(values: Values, square: float, cube: float) -> Values:
    """p + square·p² + cube·p³. It goes on straight below zero, and where it would flatten again."""
    p = values.clip(0, -square / (3 * cube) if cube < 0 else None)
    slope = p * (2 * square + 3 * cube * p)
    return values + p * p * (square + cube * p) + slope * (values - p)


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearised(CorrectedScan):
    """`value` holds the coefficients of the square and the cube."""

    setting = "hardening"

    @classmethod
    def described(cls, scan: PreparedScan, value: tuple[float, float]) -> str:
        return "Each line integral p becomes p + A·p² + B·p³, with [A,B] = [{:g},{:g}]".format(
            *value
        )

    @classmethod
    def sought(
        cls, scan: PreparedScan, found: Calibration
    ) -> tuple[tuple[float, float], str] | None:
        if not absorbs(scan) or found.geometry.lean_deg or not (sample := _sample(scan, found)):
            return None
        sinograms, directions = sample
        peak = float(np.quantile(sinograms, 0.999))
        if peak <= 0:
            return None
        (square, cube), gains = _fitted(sinograms / peak, directions)
        if gains.sum() < _CLEAR or square + cube < _LEAST_RISE:
            return None
        told = "makes the views agree" if gains[0] > gains[1] else "takes the cupping out"
        value = rounded(square / peak), rounded(cube / peak**2)
        return value, f"That adds {square + cube:.0%} to the thickest path, and {told}"

    def _read(self, rows: slice, views: slice) -> tuple[Values, Mask]:
        values, valid = self.inner.read(rows, views)
        for some in np.array_split(values, max(1, min(len(values), values.size >> 16))):
            some[:] = linearised(some, *self.value)
        return values, valid


def _sample(scan: PreparedScan, found: Calibration) -> tuple[Array, Array] | None:
    """A few slices as (slice, view, column) in parallel beam, if all of each one is in view."""
    geometry = found.geometry
    middle = [(geometry.rows or 1) // 2]  # Levelled, it is the plane of a cone's source.
    rows = middle if geometry.is_cone else telling_rows(scan.row_signal, geometry, _ROWS)
    if (views := in_one_plane(scan.geometry, geometry, found.used)).sum() < _FEWEST_VIEWS:
        return None
    order, angles = around_the_axis(geometry, views)
    data = read_bands(ScanSource(scan), geometry, [slice(row, row + 1) for row in rows])
    some, level = spread(len(order), 4 * _VIEWS), levelled(geometry, len(rows))
    data, half = data.select_views(order[some]), int(reach_px(level))
    places = np.arange(-half, half + 1.0)
    rebinning = Rebinning(level, angles[some], level.shift_u_px[order[some]], places)
    first, arc = rebinning.arc_deg
    if arc < _LEAST_ARC_DEG or not is_contained(data):
        return None
    directions = first + np.linspace(0, arc, min(len(order), _VIEWS), endpoint=False)
    slices = data.values[0].cpu().numpy().swapaxes(0, 1)
    return np.array([rebinning(one, directions, level.centre_px) for one in slices]), directions


def _fitted(heights: Array, directions: Array) -> tuple[Array, Array]:
    """The two coefficients, and what the moments, the image and the prior each gain by them.

    The moments of true line integrals obey Helgason and Ludwig's conditions. A round object obeys
    them under any curve, so its main material is also asked to have one grey level.
    """
    powers = _coarse(np.stack([heights, heights**2, heights**3]))
    columns = powers.shape[-1]
    places = np.arange(columns) - (columns - 1) / 2
    radius = np.abs(places[powers[0].max((0, 1)) > 0.1]).max(initial=0) + 3
    operator = NativeOperator(ScanGeometry(directions, columns), ImageGrid(columns))
    images = operator.fbp(torch.from_numpy(powers).float())
    images *= torch.from_numpy(np.hypot(places, places[:, None]) <= radius)
    consistent, breaches = operator(images).double().numpy(), _Breaches(directions, places / radius)
    material = images.double().numpy()[:, _main_material(images[0].numpy())]
    measured, found, line = breaches(powers), np.zeros(2), np.linspace(-0.2, 1.3, 200)
    is_seen = material.shape[1] > columns
    spreads, means = (np.cov(material), material.mean(1)) if is_seen else (np.eye(3), np.ones(3))

    def costs(curve: Array) -> Array:
        weights = np.r_[1, curve]
        broken = np.square(rest + curve @ effects).sum() + _FLOOR**2
        uneven = weights @ spreads @ weights / (weights @ means) ** 2
        prior = np.square(curve / _WIDTHS).sum()
        return np.array(
            [
                _IN_MOMENTS * math.log(broken),
                is_seen * _IN_IMAGE * math.log(uneven + _FLOOR**2),
                prior,
            ]
        )

    for _ in range(3):
        # The effects come from views that an image explains. In the measured ones, a curve could
        # cancel other faults, such as a flickering source.
        weights = np.r_[1, found]
        curve = np.maximum.accumulate(weights @ [line, line**2, line**3])
        expected = np.interp(np.tensordot(weights, consistent, 1), curve, line)
        effects = breaches(np.stack([expected**2, expected**3]))
        rest = weights @ measured - found @ effects
        steps = {"initial_simplex": found + 0.2 * np.eye(3, 2)}
        bounds = [(-0.5, 4)] * 2
        found = optimize.minimize(
            lambda c: costs(c).sum(), found, method="Nelder-Mead", bounds=bounds, options=steps
        ).x
    return found, costs(np.zeros(2)) - costs(found)


def _coarse(values: Array) -> Array:
    """Columns are dropped at both ends, so that the axis stays in the middle."""
    factor = max(1, round(values.shape[-1] / _COLUMNS))
    middle = values.shape[-1] // 2
    return ndimage.gaussian_filter1d(values, 0.85 * factor, mode="nearest")[
        ..., middle % factor :: factor
    ]


def _main_material(images: Values) -> Mask:
    matter = images > 0.3 * np.percentile(images, 99.5)
    level = np.median(images[matter]) if matter.any() else np.inf
    return ndimage.binary_erosion(images > 0.55 * level, np.ones((1, 3, 3)), iterations=2)


class _Breaches:
    """How far moment n of the views is from a trigonometric polynomial of degree n."""

    def __init__(self, directions: Array, places: Array) -> None:
        inside, degrees = np.abs(places) <= 1, np.arange(_MOMENTS)
        polynomials = legvander(places, _MOMENTS - 1) * np.sqrt(2 * degrees + 1)
        self._moments = polynomials * inside[:, None] / inside.sum()
        rests = []
        for degree in degrees:
            phases = np.outer(np.deg2rad(directions), np.arange(degree % 2, degree + 1, 2))
            # The constant allows for stripes.
            allowed = np.column_stack([np.cos(phases), np.sin(phases), np.ones(len(phases))])
            rests.append(np.eye(len(phases)) - allowed @ np.linalg.pinv(allowed))
        self._rests = ndimage.gaussian_filter1d(np.array(rests), len(directions) / 60, axis=1)

    def __call__(self, sinograms: Array) -> Array:
        """From (any, slice, view, column) to (any, breach), whose norm is an RMS."""
        rests = np.einsum("nuv,asvn->asun", self._rests, sinograms @ self._moments, optimize=True)
        return rests.reshape(len(sinograms), -1) / math.sqrt(math.prod(sinograms.shape[1:3]))
