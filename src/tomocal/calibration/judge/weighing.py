"""Which of a fit's corrections to report, and their variances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.judge.gain import Gain
from tomocal.calibration.judge.replicates import ViewErrors
from tomocal.calibration.judge.selection import SIGNIFICANT
from tomocal.calibration.judge.shrinkage import Shrunk, shrink
from tomocal.calibration.judge.verdict import of_shared
from tomocal.calibration.result import Decision
from tomocal.model.block import Array, RayBlock

_DOUBTFUL = 0.01
# As shares of the first prior's width: large errors are worth correcting roughly, but labels that
# are nearly right are not given up for corrections that are not precise.
_LARGE, _ROUGH, _PRECISE = 0.5, 0.7, 0.14
# Made-up corrections can remove this share of a misfit beyond the noise; large ones must do more.
_FAULTS_GAIN = 0.3
_LEAST_REALITY = 0.25


@dataclass(frozen=True, eq=False)
class Trial:
    """What a fit shows of one block, over the views that it used and in order of their angles.

    `reality` bounds the share of the fit's information on the block that is not the image's own
    noise. `unexplained` is the share of the squared misfit that is not noise. `prior` is the
    variance before any fit, and `finest` the smallest value worth a correction. `gain_over` sets
    the fit against one that holds the block at the values given. In an `interior` scan, the image
    is a guess outside the field of view. On a `free_path`, no stage's labels vouch for nominal.
    """

    fitted: Array
    errors: ViewErrors
    reality: tuple[float, float]
    unexplained: float
    prior: float
    finest: float
    gain_over: Callable[[Array], Gain]
    fails_to_close: bool = False
    far_off: NDArray[np.bool_] | None = None
    interior: bool = False
    free_path: bool = False


@dataclass(frozen=True, eq=False)
class Corrections:
    """Unless the block `stands`, only single views that are far off have `values`.

    `drift` is the RMS of what a fault might have made up.
    """

    values: Array
    variances: Array
    drift: float = 0.0
    stands: bool = True


def weigh_views(block: RayBlock, trial: Trial) -> Corrections:
    (shrunk, drift), least = _believed(block, trial), trial.reality[0]
    # Corrections that replicate rest on real detail, unless held-out pixels rule that out.
    real = max(least, min(0.5, trial.reality[1]), _LEAST_REALITY)
    variance = shrunk.variance / real
    # At worst, the image's own noise has misled the fit by as much as it has added.
    is_known = trial.free_path or variance / real < trial.prior * _ROUGH**2
    is_seen = is_real(trial.reality) and is_known

    if (
        is_seen
        and shrunk.chance_of_none < _DOUBTFUL
        and _is_worth_it(block, trial, shrunk.size, variance)
    ):
        # On a free path the blocks make up for each other, which shrinking each would undo.
        values = trial.fitted if trial.free_path else shrunk.values
        return Corrections(values, variance * trial.errors.profile, drift)
    withheld = np.mean(trial.errors.variances) / max(least, 1e-6) ** 2 + np.var(
        trial.fitted - shrunk.lone
    )
    lone = shrunk.lone * (is_seen or trial.far_off is not None)
    variances = np.full(len(lone), min(withheld, trial.prior))
    return Corrections(lone, variances, drift * trial.interior, stands=False)


def is_real(reality: tuple[float, float]) -> bool:
    return reality[1] > _LEAST_REALITY


def is_rough(variance: float, prior: float) -> bool:
    return variance > prior * _PRECISE**2


def _is_worth_it(block: RayBlock, trial: Trial, size: float, variance: float) -> bool:
    if size < trial.finest or trial.free_path or not is_rough(variance, trial.prior):
        return size > trial.finest
    gain = trial.gain_over(0 * trial.fitted)
    beyond_faults = (gain.share - _FAULTS_GAIN * trial.unexplained) / (gain.error + 1e-30)
    is_distinct = size**2 > block.least_size**2 * variance
    needed = 2 if is_distinct else 2 * SIGNIFICANT
    if size**2 * (1 + is_distinct) > _LARGE**2 * trial.prior:
        needed = -2  # Large ones need only not lose.
    return size**2 > variance and beyond_faults > needed


def _believed(block: RayBlock, trial: Trial) -> tuple[Shrunk, float]:
    """Faults of the model imitate a drift, so that has to predict held-out data better."""
    errors = trial.errors
    # The fit measures a turn's failure to close directly, and restoring would stretch it.
    drifting, steady = shrink(
        trial.fitted,
        errors.passed,
        errors.variances,
        errors.pinned,
        trial.far_off,
        restores=not trial.fails_to_close,
    )
    drift = float(np.std(drifting.values - steady.values))
    # A scanner that jitters may well drift too.
    jitters = steady.chance_of_none < _DOUBTFUL and steady.values.std() > drift / 2
    if drift**2 < drifting.variance / 4:
        return drifting if jitters else steady, 0.0
    if trial.reality[0] < 0.5:
        return steady, 0.0
    if trial.fails_to_close:
        return drifting, 0.0
    gain, worthwhile = trial.gain_over(steady.values), _FAULTS_GAIN / 2 * trial.unexplained
    needed = max(2 * gain.error, worthwhile)
    if jitters:
        needed = worthwhile if block.imitable else min(2 * gain.error, worthwhile / 2)
    if gain.share <= needed:
        return steady, 0.0
    # A drift that makes up for a wrong guess of the outside predicts better too.
    return steady if trial.interior and block.needs_outline else drifting, drift


def weigh_shared(
    blocks: Sequence[RayBlock], values: Array, variances: Array, links: Array, kept: Sequence[str]
) -> tuple[Array, Array, list[Decision]]:
    """The values and variances to report. `kept` are the blocks of each view that were.

    Where a group stays nominal the others make up for it, by `links`, the fit's own covariance.
    """
    decisions, held = [], np.zeros(len(blocks), bool)
    for group in dict.fromkeys(block.group for block in blocks):
        own = np.array([block.group == group for block in blocks])
        scaled = (values * np.sqrt(links.diagonal() / variances))[own]
        clear = (
            scaled @ np.linalg.solve(links[np.ix_(own, own)], scaled)
            > SIGNIFICANT**2 + own.sum() - 1
        )
        follows = any(block.mean_of in kept for block in blocks if block.group == group)
        decisions.append(of_shared(group, bool(clear), follows))
        held |= own & (not decisions[-1].kept)
    moves = links[:, held] @ np.linalg.solve(links[np.ix_(held, held)], values[held])
    return np.where(held, 0, values - moves), variances + moves**2, decisions
