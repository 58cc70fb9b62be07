"""The projections of an image, and the derivatives that the unknowns are built from."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor
from torch.nn.functional import pad

from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.geometry import ScanGeometry


@lru_cache(maxsize=64)
def _binned_legendre(
    degree: int, columns: int, factor: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    shape = legendre.Legendre.basis(degree)(np.linspace(-1, 1, columns))
    binned = shape[: columns - columns % factor].reshape(-1, factor).mean(1)
    return torch.tensor(binned, dtype=dtype, device=device)


@dataclass(frozen=True, eq=False)
class Projected:
    """Line integrals, (view, slice, column), on `level` of the unbinned `geometry`.

    `peak` is the height of the measured ones.
    """

    values: Tensor
    level: Measurements
    geometry: ScanGeometry
    peak: float

    def polynomial(self, degree: int) -> Tensor:
        """A Legendre polynomial over the detector's columns."""
        values, columns = self.values, self.geometry.columns
        shape = _binned_legendre(degree, columns, self.level.factor, values.dtype, values.device)
        return shape[: values.shape[-1]].expand_as(values)

    @cached_property
    def height(self) -> Tensor:
        """The values as a share of the peak. Curves in it go on straight beyond its range."""
        return (self.values / self.peak).clamp(0, 1.25)


@dataclass(frozen=True, eq=False)
class VolumeSlopes(Projected):
    """With their derivatives in some fields of the geometry, in the units of the fit's table."""

    by_field: dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Slopes(Projected):
    """With their derivatives per degree of each view's angle, and per unbinned pixel across."""

    by_angle: Tensor
    across: Tensor

    @property
    def by_turn(self) -> Tensor:
        """`by_angle` without its finest detail, which is mostly the image's noise and its pixels.

        Those would hold the views of a nearly round object in place.
        """
        smooth = self.by_angle
        for _ in range(2):
            padded = pad(smooth, (1, 1), mode="replicate")
            smooth = (padded[..., :-2] + padded[..., 2:]) / 4 + smooth / 2
        return smooth

    @cached_property
    def along(self) -> Tensor:
        rows = self.level.values.shape[2]
        if self.level.heights is not None or rows < 2:
            return torch.zeros_like(self.values)
        by_row = torch.gradient(self.values.unflatten(1, (-1, rows)), dim=2)[0]
        return -by_row.flatten(1, 2) / self.level.factor

    @cached_property
    def by_column(self) -> Tensor:
        """For a move along the detector's rows, which a tilted axis does not cross squarely."""
        if not self._tilt or self.level.heights is not None:
            return self.across
        return np.cos(self._tilt) * self.across + np.sin(self._tilt) * self.along

    @property
    def by_row(self) -> Tensor:
        return np.cos(self._tilt) * self.along - np.sin(self._tilt) * self.across

    @property
    def by_tilt(self) -> Tensor:
        flat, scans = self.level.on_detector(self.geometry), len(self.level.values)
        u = self.values.new_tensor(flat.detector_coordinates() / flat.pixel_size)[:, None]
        v = self.values.new_tensor(np.tile(self.level.row_heights(), scans))[:, None]
        return (v * self.across - u * self.along) * np.deg2rad(self.level.factor)

    @property
    def _tilt(self) -> float:
        return float(np.deg2rad(self.geometry.axis_tilt_deg))
