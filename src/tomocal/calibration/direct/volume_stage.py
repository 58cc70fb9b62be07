"""The direct fit in 3D, of a scan binned until it is small enough."""

import math
from collections.abc import Collection
from dataclasses import replace

from tomocal.calibration.direct.data.extent import covering_volume
from tomocal.calibration.direct.data.source import Source, read_binned
from tomocal.calibration.direct.fit import Head, Task, fit_geometry
from tomocal.calibration.direct.start.survey import Survey
from tomocal.calibration.judge.verdict import judged
from tomocal.calibration.result import Calibration, Decision
from tomocal.calibration.unbinning import unbinned
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.model.blocks.scanner import FEWEST_ROWS

# The most ray samples in a projection. Binned to so few, a fit takes about a minute.
_MOST_SAMPLES, _FEWEST_COLUMNS = 1e9, 64
_CLEAR_LEAD, _OVERDRAFT = 0.02, 3


def fit_volume(
    source: Source, estimate: Collection[str], task: Task, head: ScanGeometry | None
) -> Calibration:
    """The image is empty. `head` is a geometry known to be close."""
    nominal = source.geometry
    _check(nominal, estimate)
    factor = volume_factor(nominal, task)
    data = read_binned(source, factor)
    binned = bin_geometry(nominal, factor, in_3d=True)
    decisions: list[Decision] = []
    task = replace(task, covering=covering_volume, soft=True)
    if nominal.crosses_slices:
        survey, decisions = _best_signs(Survey.of_nominal(data, binned, task.settings))
        binned = binned.turning_like(survey.geometry)
        if nominal.lean_deg:
            task = replace(task, covering=lambda data, geometry: survey.volume)
    start = Head(bin_geometry(head, factor, in_3d=True)) if head else None
    fitted = fit_geometry(data, binned, estimate, task, start)
    found = unbinned(fitted, nominal, factor, in_3d=True)
    return judged(replace(found, image=found.image[:0]), decisions)


def volume_factor(geometry: ScanGeometry, task: Task) -> int:
    """A given grid is fitted as it is."""
    return 1 if task.grid else overview_factor(geometry, _MOST_SAMPLES * task.settings.effort)


def is_affordable(geometry: ScanGeometry, task: Task) -> bool:
    """A wide stack of few rows cannot be binned far enough."""
    samples = math.prod(geometry.shape) * geometry.columns / volume_factor(geometry, task) ** 3
    return samples <= _OVERDRAFT * _MOST_SAMPLES * task.settings.effort


def overview_factor(geometry: ScanGeometry, most_samples: float) -> int:
    """The binning at which a projection takes no more, as far as the detector allows."""
    rows = geometry.rows or 1
    wanted = math.ceil((geometry.views * rows * geometry.columns**2 / most_samples) ** (1 / 3))
    return max(1, min(wanted, geometry.columns // _FEWEST_COLUMNS, rows // FEWEST_ROWS))


def _check(nominal: ScanGeometry, estimate: Collection[str]) -> None:
    if (nominal.rows or 1) < FEWEST_ROWS:
        raise InputError(
            f"A cone beam, laminography and `pose` need at least {FEWEST_ROWS} detector rows. "
            "For a cone's central rows, set operator=fan."
        )
    if nominal.fan and not nominal.is_cone:
        raise InputError("`pose`, `lean` and `distance` are not for a fan. Set operator=cone.")
    if "detector" in estimate:
        raise InputError("A fit in 3D has no `detector`. Leave it out of estimate.")


def _best_signs(given: Survey) -> tuple[Survey, list[Decision]]:
    """Negating both the angles and the lean mirrors the object, but for a cone's perspective."""
    negated = given.negated()
    best = _clearly_better(given, negated)
    shows = best is negated or _clearly_better(negated, given) is given
    if not (given.geometry.lean_deg and given.geometry.is_cone):
        return best, [_direction(best is negated, shows)]
    mirrored = best.negated(lean_too=True)
    if _clearly_better(best, mirrored) is best:
        return best, [_direction(best is negated, shows)]
    leaning = Decision("lean_sign", True, "The rays lean the other way.")
    return mirrored, [_direction(best is given, shows=True), leaning]


def _clearly_better(incumbent: Survey, rival: Survey) -> Survey:
    return rival if incumbent.cost - rival.cost >= _CLEAR_LEAD else incumbent


def _direction(is_negated: bool, shows: bool) -> Decision:
    if not shows:
        return Decision("direction", False, "The data hardly show it, so it stays as given.")
    if not is_negated:
        return Decision("direction", False, "The data show that the object turns as given.")
    return Decision("direction", True, "The object turns the other way, so the angles are negated.")
