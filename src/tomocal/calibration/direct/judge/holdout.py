"""Pixels kept from the fit, and how well a fit predicts them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import noise_level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry import ImageGrid
from tomocal.geometry.grid import VolumeGrid
from tomocal.operators.transfers import floats

_ONE_IN = 12
_SIGNIFICANT = 3.0
_WORST_ERROR = 10.0


@dataclass(frozen=True, eq=False)
class Holdout:
    """`seen` is `data` with every 12th pixel of each row overwritten by its neighbours' mean."""

    data: Measurements
    seen: Measurements
    hidden: Tensor
    """The places of those pixels in the flattened data."""

    @classmethod
    def draw(cls, data: Measurements, generator: np.random.Generator) -> "Holdout":
        values, columns = data.values, data.values.shape[-1]
        phases = torch.from_numpy(generator.integers(_ONE_IN, size=(*values.shape[:-1], 1)))
        places = torch.arange(columns, device=values.device)
        hidden = (places % _ONE_IN == phases.to(values.device)) & (data.weights > 0)
        hidden[..., [0, -1]] = False
        neighbours = (values.roll(1, -1) + values.roll(-1, -1)) / 2
        seen = replace(
            data, values=torch.where(hidden, neighbours, values), weights=data.weights * ~hidden
        )
        return cls(data, seen, hidden.flatten().nonzero()[:, 0])

    @cached_property
    def noise(self) -> float:
        return noise_level(self.data.values, self.data.weights)

    def errors(self, solver: Solver) -> Tensor:
        """Measured less predicted at the hidden pixels; NaN where the image does not reach."""
        if isinstance(solver.grid, VolumeGrid):  # Its operator interpolates between any two.
            solver = replace(solver, level=replace(solver.level, data=self.seen))
        elif solver.data.factor > 1:
            finer = ImageGrid(round(solver.grid.size * solver.data.factor), 1.0)
            finer = replace(finer, pixel_size=solver.grid.width / finer.size)
            solver = solver.on_level(replace(solver.level, data=self.seen, grid=finer))
        return (self.data.values - on_detector(solver)).take(self.hidden)

    def spread(self) -> Tensor:
        """The errors of predicting each hidden pixel by the mean of its view."""
        means = (self.seen.values * self.seen.weights).sum((2, 3), keepdim=True)
        means = means / self.seen.weights.sum((2, 3), keepdim=True).clamp(min=1e-12)
        return (self.data.values - means).take(self.hidden)


@dataclass(frozen=True)
class Gain:
    """The share of a rival's squared error that a prediction removes, and how much is luck."""

    share: float
    luck: float

    @property
    def is_clear(self) -> bool:
        return self.share > _SIGNIFICANT * self.luck


def gain(errors: Tensor, rivals: Tensor) -> Gain:
    both = errors.isfinite() & rivals.isfinite()
    errors, rivals = errors.double().where(both, 0), rivals.double().where(both, 0)
    # One spike must not decide the contest.
    limit = _WORST_ERROR * torch.maximum(errors.abs(), rivals.abs()).sum() / both.sum().clamp(min=1)
    errors, rivals = errors.clamp(-limit, limit), rivals.clamp(-limit, limit)
    total = rivals.square().sum().clamp(min=1e-30)
    # The gain is Σ d² + 2 d·e for the predictions' difference d; only the second term is luck.
    luck = 2 * ((rivals - errors) * errors).norm()
    return Gain(*floats((rivals.square() - errors.square()).sum() / total, luck / total))


def rms(errors: Tensor) -> float:
    return float(errors.double().square().nanmean().sqrt())


def on_detector(solver: Solver) -> Tensor:
    """The prediction of the measured pixels themselves, which no interpolation has smoothed."""
    return solver.projection.on_detector(solver.predicted())
