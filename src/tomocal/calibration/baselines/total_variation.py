"""Alternating minimisation with total variation."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomocal.calibration.baselines.alternation import Alternation, Imager
from tomocal.calibration.direct import noise_level
from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.operators import Operator
from tomocal.operators.likeness import gives_line_integrals
from tomocal.reconstructors import Reconstructor
from tomocal.reconstructors.regularised import Problem, choose_strength, regularised


@dataclass(frozen=True, kw_only=True)
class AlternatingTvMethod(Alternation):
    """The prior's strength falls evenly on a log scale from `first_strength` to `last_strength`.

    A weak one would let the image absorb the geometry's errors. The final image has the strength
    that held-out views choose. G gives only the grid.
    """

    rounds: int = 60
    relaxation: float = 1.5
    sharpness: float = 0.0
    first_strength: float = 16.0
    last_strength: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("first_strength", "last_strength"):
            checks.positive(f"method.{name}", getattr(self, name))

    def _imager(self, scans: Tensor, operator: Operator, reconstructor: Reconstructor) -> Imager:
        if not gives_line_integrals(operator, scans.device):
            raise InputError("Total variation is solved for line integrals, not for this operator.")
        geometry = operator.geometry
        stacks = scans.reshape(len(scans), geometry.views, -1, geometry.columns)
        grid = operator.volume if geometry.crosses_slices else operator.grid
        weights = torch.ones_like(stacks[0])
        noises = [noise_level(values[None], weights[None]) for values in stacks]

        def problems(operator: Operator) -> list[Problem]:
            rays = replace(operator.geometry, rows=stacks.shape[2])
            pairs = zip(stacks, noises, strict=True)
            return [Problem(one, weights, rays, grid, noise) for one, noise in pairs]

        first_trials = [choose_strength(problem) for problem in problems(operator)]

        def images(operator: Operator, done: float) -> Tensor:
            strength, found = self.first_strength ** (1 - done) * self.last_strength**done, []
            for problem, trial in zip(problems(operator), first_trials, strict=True):
                if done == 1:
                    trial = choose_strength(problem)
                    strength = trial.strength
                found.append(regularised(problem, strength, trial.contrast))
            return torch.stack(found).reshape(-1, *operator.image_shape)

        return images
