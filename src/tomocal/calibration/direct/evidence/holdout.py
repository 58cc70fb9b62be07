"""Pixels kept from the fit, and how well a fit predicts them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import noise_level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.geometry import ImageGrid
from tomocal.model.block import Array
from tomocal.model.model import Table

_ONE_IN = 12
# Blurred data say little about this many pixels at the detector's edge.
_RIM = 2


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

    def errors(self, solver: Solver) -> Array:
        """Measured less predicted at the hidden pixels; NaN where the image does not reach."""
        rim = 0
        if solver.level.is_volume:  # Its operator interpolates between any two.
            rim = _RIM * solver.data.factor
            solver = replace(solver, level=replace(solver.level, data=self.seen))
        elif solver.data.factor > 1:
            size = round(solver.grid.size * solver.data.factor)
            finer = ImageGrid(size, solver.grid.width / size)
            solver = solver.on_level(replace(solver.level, data=self.seen, grid=finer))
        sharp = predicted = solver.projection.on_detector(solver.predicted())
        if solver.data.is_blurred:  # Undo that, as far as it reaches.
            for _ in range(2):
                sharp = sharp + predicted - replace(self.seen, values=sharp).softened(1).values
            rim = _RIM
        if rim:
            sharp = pad(sharp[..., rim:-rim, rim:-rim], [rim] * 4, value=torch.nan)
        return self._missed(sharp)

    def spread(self) -> Array:
        """The errors of predicting each hidden pixel by the mean of its view."""
        means = (self.seen.values * self.seen.weights).sum((2, 3), keepdim=True)
        means = means / self.seen.weights.sum((2, 3), keepdim=True).clamp(min=1e-12)
        return self._missed(means)

    def _missed(self, predicted: Tensor) -> Array:
        return (self.data.values - predicted).take(self.hidden).double().cpu().numpy()

    def reality(self, solver: Solver, jiggle: Table, errors: Array) -> tuple[float, float]:
        """How much a `jiggle` spoils the fit's held-out `errors`, over how much it changes them.

        Noise gives even a round object's image features to lock on to, but those predict nothing.
        Returns the ratio less its standard error, and plus twice that.
        """
        sides = [replace(solver, table=solver.table + sign * jiggle) for sign in (1, -1)]
        changes = np.array([self.errors(side) - errors for side in sides])
        known = np.isfinite(changes).all(0)
        terms, changed = 2 * changes.sum(0)[known] * errors[known], np.sum(changes[:, known] ** 2)
        if not changed:
            return 0.0, 0.0
        ratio, error = 1 + terms.sum() / changed, np.linalg.norm(terms) / changed
        return float(np.clip(ratio - error, 0, 1)), float(ratio + 2 * error)
