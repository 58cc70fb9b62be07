"""Standard deviations: the model's own, or how far the plate's parts disagree if that is more."""

from dataclasses import dataclass

import numpy as np
from torch.nn.functional import adaptive_avg_pool2d

from tomocal.calibration.plate.parabola import Parabola
from tomocal.calibration.plate.prior import Prior
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.unknowns import Array
from tomocal.geometry.sampling import views_by_angle

_BLOCKS = 12
# A large feature fills several blocks, all at one height.
_SHARED_HEIGHTS = 2.5


@dataclass(frozen=True, eq=False)
class Errors:
    """Square roots of two covariances of the unknowns, each (unknown, any)."""

    modelled: Array
    replicated: Array

    @classmethod
    def of(cls, parabola: Parabola, prior: Prior) -> "Errors":
        covariance = parabola.lowest(prior)[1]
        values, vectors = np.linalg.eigh(covariance)
        slopes = parabola.slopes - parabola.slopes.mean(0)
        scatter = np.hstack([prior.basis.T @ slopes.T, np.eye(len(covariance))])
        modelled = prior.basis @ (vectors * np.sqrt(values.clip(0)))
        return cls(modelled, prior.basis @ covariance @ scatter)

    def sd(self, combinations: Array) -> Array:
        """Of each row of `combinations` times the unknowns."""
        roots = self.modelled, self.replicated
        return np.max([np.linalg.norm(combinations @ root, axis=-1) for root in roots], axis=0)


def independent_features(solver: PlateFit) -> float:
    """How many features, each at a height of its own, the plate's detail amounts to."""
    canvas, order = solver.canvas(), views_by_angle(solver.tilts, solver.used)
    middle = int(np.abs(solver.tilts[order]).argmin())
    views = (canvas.values * canvas.masks)[order[max(0, middle - 4) : middle + 5].tolist()]
    blocks = np.ceil(_BLOCKS * np.divide(canvas.shape, np.sqrt(solver.resampler.sides.prod())))
    shared = (views[1:] * views[:-1]).sum(0, keepdim=True)
    energies = adaptive_avg_pool2d(shared, tuple(blocks.astype(int).tolist())).clamp(min=0)
    count = float(energies.sum() ** 2 / (energies.square().sum() + 1e-30))
    return max(count / _SHARED_HEIGHTS, 2.0)
