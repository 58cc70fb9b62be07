"""The strength at which an image best predicts views that it has not seen."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from tomocal.reconstructors.regularised.primal_dual import PrimalDual, Problem, solved

FEWEST_VIEWS = 3
_ONE_IN = 8
_FIRST, _MOST_DOUBLINGS = 1.0, 6


@dataclass(frozen=True)
class Trial:
    """`gain` is the error that `strength` removes from FBP, as a share of the image's RMS.

    `contrast` is the image's RMS, in noises per pixel length.
    """

    strength: float
    contrast: float
    gain: float


def held_out(problem: Problem, one_in: int = _ONE_IN, later: int = 0) -> NDArray[np.bool_]:
    """Whole views are held out, because neighbouring pixels of a real detector share noise."""
    order = np.argsort(problem.geometry.angles_deg, kind="stable")[1:-1]
    first = (min(_ONE_IN, len(order)) // 2 + later) % one_in
    return np.isin(np.arange(problem.geometry.views), order[first::one_in])


def predicts_better(
    predict: Callable[[Tensor], Tensor], problem: Problem, strength: float, contrast: float
) -> bool:
    """Whether `predict`, from views to views, beats the regularised image on held-out ones.

    A network needs all of its views, so its rival's predictions stand in for the hidden ones.
    """
    hidden = held_out(problem)
    rival = solved(problem, strength, contrast, ~hidden)
    views, filled = np.flatnonzero(hidden).tolist(), problem.values.clone()
    filled[views] = rival.predicted()[views]
    return rival.error(views, predict(filled)) < rival.error(views)


def choose_strength(problem: Problem) -> Trial:
    unseen = held_out(problem)
    hidden, solver = np.flatnonzero(unseen).tolist(), PrimalDual(problem, ~unseen)
    of_fbp, iterations = solver.error(hidden), problem.effort[1]
    errors: dict[int, float] = {}

    def tried(doublings: int, contrast: float) -> float:
        share = 0.4 if errors else 0.8
        solver.advance(_FIRST * 2.0**doublings, contrast, round(share * min(iterations, 20)))
        return errors.setdefault(doublings, solver.error(hidden))

    best, least = 0, tried(0, _contrast(solver))
    contrast = _contrast(solver)
    for way in (-1, 1):
        while best + way not in errors and abs(best) < _MOST_DOUBLINGS:
            if (error := tried(best + way, contrast)) < least:
                best, least = best + way, error
    below, above = (errors.get(best + way, least) - least for way in (-1, 1))
    vertex = (below - above) / (2 * (below + above)) if below and above else 0.0
    gain = math.sqrt(max(of_fbp - least, 0.0) / (solver.energy(hidden) or 1.0))
    return Trial(_FIRST * 2 ** (best + vertex), contrast, gain)


def _contrast(solver: PrimalDual) -> float:
    return float(solver.image.square().mean().sqrt())
