"""Weak zingers, which stand out only once the readings around them have predicted the object."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.calibration.direct import telling_rows
from tomocal.calibration.result import Calibration
from tomocal.scans import PreparedScan
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.workflow.artefacts.corrected import CorrectedScan

_ROWS, _VIEWS, _FEWEST = 3, 256, 24
# The error's usual size is taken over this many views and columns on each side.
_REACH = 4
_TIMES_USUAL = 3.7
# Spots add counts. They must be this many times as common as what goes the other way.
_COMMONER, _LEAST_SHARE = 3.0, 3e-4
# (views, columns) from a reading to each kind of neighbour that predicts it.
_NEIGHBOURS = (0, 1), (0, 2), (1, 0), (1, 1), (1, 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class WithoutSpots(CorrectedScan):
    """`value` is a spot's least height, in multiples of the prediction's usual error."""

    setting = "zingers"

    @classmethod
    def described(cls, scan: PreparedScan, value: float) -> str:
        return f"Readings that are brighter than predicted by {value:g} standard errors are masked"

    @classmethod
    def sought(cls, scan: PreparedScan, found: Calibration) -> tuple[float, str] | None:
        if min(found.geometry.views, found.geometry.columns) < _FEWEST or scan.is_tilt_series:
            return None
        trial = cls.of(scan, found, _TIMES_USUAL)
        errors = trial._errors(trial._sample[0])
        bright, dark = (
            int((_spots(way * errors, _TIMES_USUAL) & trial._sample[1]).sum()) for way in (1, -1)
        )
        if bright < _COMMONER * dark + _FEWEST + _LEAST_SHARE * errors.size:
            return None
        return (
            _TIMES_USUAL,
            f"They are {bright / errors.size:.2%} of all, and {dark / errors.size:.2%} are as dark",
        )

    def _read(self, rows: slice, views: slice) -> tuple[Values, Mask]:
        wanted = np.arange(self.geometry.views)[views]
        first = max(0, wanted.min() - _REACH - 1)
        values, valid = self.inner.read(rows, slice(first, wanted.max() + _REACH + 2))
        is_whole = ndimage.minimum_filter1d(self.used, 3)[first : first + len(values), None, None]
        for row in range(values.shape[1]):
            own = slice(row, row + 1)
            errors = self._errors(values[:, own])
            spots = _spots(errors, self.value) & is_whole
            values[:, own] -= self._sign * errors * spots
            valid[:, own] &= ~spots
        return values[wanted - first], valid[wanted - first]

    @property
    def _sign(self) -> int:
        """Of the change in a line integral when counts are added."""
        return 1 if self.signal == "emission" else -1

    def _errors(self, values: Values) -> Values:
        """By how much each reading is brighter than its neighbours predict."""
        return self._sign * (values - ndimage.correlate(values, self._predictor, mode="mirror"))

    @cached_property
    def _sample(self) -> tuple[Values, Mask]:
        rows = telling_rows(self.row_signal, self.found.geometry, _ROWS)
        parts = [self.inner.read(slice(row, row + 1), slice(_VIEWS)) for row in rows]
        values, valid = (np.concatenate(same, axis=1) for same in zip(*parts, strict=True))
        return values, ndimage.minimum_filter(valid, (3, 1, 5))

    @cached_property
    def _predictor(self) -> NDArray[np.float64]:
        """The least-squares one for this scan's noise and detail. It is exact on a slope."""
        kernels = np.zeros((len(_NEIGHBOURS), 3, 1, 5))
        for kernel, (views, columns) in zip(kernels, _NEIGHBOURS, strict=True):
            kernel[np.ix_([1 - views, 1 + views], [0], [2 - columns, 2 + columns])] = 1
        kernels /= kernels.sum(axis=(1, 2, 3), keepdims=True)
        values, valid = self._sample
        means = np.array([ndimage.correlate(values, one, mode="mirror")[valid] for one in kernels])
        others, rest = (means[1:] - means[0]).astype(float), values[valid] - means[0]
        shares = np.linalg.lstsq(others @ others.T, others @ rest, rcond=None)[0]
        return kernels[0] + np.tensordot(shares, kernels[1:] - kernels[0], 1)


def _spots(errors: Values, times: float) -> Mask:
    sizes, side = np.abs(errors), 2 * _REACH + 1
    wide, near = (
        n * n * ndimage.uniform_filter(sizes, (n, 1, n), mode="mirror") for n in (side, 3)
    )
    # An edge that moves along a line is mispredicted all along it.
    beside = ndimage.maximum_filter(
        sizes, footprint=np.arange(9).reshape(3, 1, 3) != 4, mode="mirror"
    )
    return errors > np.maximum(times * 1.25 * (wide - near) / (side**2 - 9), 1.5 * beside)
