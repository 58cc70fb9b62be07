"""The direct fit in 3D, of a scan binned until it is small enough."""

import math
from collections.abc import Collection
from dataclasses import replace

from tomocal.calibration.direct.data.extent import covering_volume, without_sparse_ends
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.source import Source, read_binned
from tomocal.calibration.direct.fit import Head, Task, fit_geometry
from tomocal.calibration.direct.start.rise import steady_rise
from tomocal.calibration.direct.start.survey import Survey
from tomocal.calibration.judge.verdict import judged
from tomocal.calibration.result import Calibration, Decision
from tomocal.calibration.unbinning import unbinned
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.travel import is_free_path, rise_of, rising, unwound
from tomocal.model.blocks.scanner import FEWEST_ROWS
from tomocal.model.blocks.slant import slanted

# The most ray samples in a projection. Binned to so few, a fit takes about a minute.
_MOST_SAMPLES, _FEWEST_COLUMNS = 1e9, 64
_CLEAR_LEAD, _OVERDRAFT = 0.02, 3
_SIGNS = "direction", "lean_sign"
_FLAT = (
    "It fits far better than one square to the rays. Such a detector shows neither the source's "
    "distance nor the sign of the laminography angle, so both stay as stated."
)


def fit_volume(
    source: Source, estimate: Collection[str], task: Task, head: ScanGeometry | None
) -> Calibration:
    """The image is empty. `head` is a geometry known to be close."""
    found = _fitted(source, estimate, task, head, tries_signs=True)
    if not (found.geometry.motion and any(d.kept for d in found.decisions if d.unknown in _SIGNS)):
        return found
    # A motion can mislead the first, rigid fits, and more fields then imitate the perspective.
    given = _fitted(source, estimate, task, head, tries_signs=False)
    assert found.evidence and given.evidence
    lead = math.log(given.evidence.calibrated_rms / found.evidence.calibrated_rms)
    return found if lead > _CLEAR_LEAD or _fields(given) > _fields(found) else given


def _fields(found: Calibration) -> int:
    return len(found.geometry.motion.sizes) if found.geometry.motion else 0


def _fitted(
    source: Source,
    estimate: Collection[str],
    task: Task,
    head: ScanGeometry | None,
    tries_signs: bool,
) -> Calibration:
    nominal = source.geometry
    _check(nominal, estimate)
    factor = volume_factor(nominal, task)
    data = read_binned(source, factor)
    binned = bin_geometry(nominal, factor, in_3d=True)
    decisions: list[Decision] = []
    task = replace(task, covering=covering_volume, soft=True)
    looks = "helix" in estimate or (task.may_add and nominal.is_cone and not nominal.lean_deg)
    if looks and "helix" not in task.start and (rise := _other_rise(data, binned, task)):
        task, estimate = replace(task, start={"helix": rise * factor}), {*estimate, "helix"}
    task = replace(task, start={name: pixels / factor for name, pixels in task.start.items()})
    labels = binned
    binned = unwound(binned) if "helix" in estimate else binned
    begun = rising(binned, task.start.get("helix", 0.0) * binned.pixel_size_at_axis)
    data = without_sparse_ends(data, begun)
    if nominal.crosses_slices:
        given = Survey.of_nominal(data, begun, task.settings)
        survey, decisions = (
            _best_signs(given) if tries_signs else (given, [_direction(False, shows=False)])
        )
        if "slant" in estimate and nominal.lean_deg and nominal.is_cone and not nominal.is_slanted:
            survey, decisions = _flat_if_better(given, survey, decisions)
        binned = binned.turning_like(survey.geometry)
        binned = replace(binned, detector_axes=survey.geometry.detector_axes)
        if nominal.lean_deg:
            task = replace(task, covering=lambda data, geometry: survey.volume)
    whole_turns, start = binned.angles_deg - labels.turning_like(binned).angles_deg, None
    if head:
        head = bin_geometry(head.turning_like(binned), factor, in_3d=True)
        start = Head(replace(head, angles_deg=head.angles_deg + whole_turns))
    fitted = fit_geometry(data, binned, estimate, task, start)
    geometry = replace(fitted.geometry, angles_deg=fitted.geometry.angles_deg - whole_turns)
    found = unbinned(replace(fitted, geometry=geometry), nominal, factor, in_3d=True)
    return judged(replace(found, image=found.image[:0]), decisions)


def _other_rise(data: Measurements, nominal: ScanGeometry, task: Task) -> float:
    """How many pixels more than stated the object rises in a turn, if that fits better."""
    stated, voxel = rise_of(nominal), nominal.pixel_size_at_axis
    if is_free_path(nominal) or not (rows := steady_rise(data, nominal)):
        return 0.0
    more = rows * nominal.flips[1] * nominal.pixel_aspect * voxel - stated
    given, other = (rising(unwound(nominal), rise) for rise in (0.0, more))
    misfits = [Survey.of_nominal(data, one, task.settings).misfit for one in (given, other)]
    return more / voxel * (misfits[1] < misfits[0])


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
            "A cone beam, laminography, `pose`, `helix`, `distortion` and `motion` need "
            f"at least {FEWEST_ROWS} detector rows. "
            "For a cone's central rows, set operator=fan."
        )
    if nominal.fan and not nominal.is_cone:
        raise InputError(
            "`pose`, `lean`, `distance`, `helix`, `distortion` and `motion` are not for a fan. "
            "Set operator=cone."
        )
    if "detector" in estimate:
        raise InputError("A fit in 3D has no `detector`. Leave it out of estimate.")


def _best_signs(given: Survey) -> tuple[Survey, list[Decision]]:
    """Negating both the angles and the lean mirrors the object, but for a cone's perspective."""
    negated = given.negated()
    best = _clearly_better(given, negated)
    shows = best is negated or _clearly_better(negated, given) is given
    if not (given.geometry.lean_deg and given.geometry.is_cone) or given.geometry.is_slanted:
        return best, [_direction(best is negated, shows)]
    mirrored = best.negated(lean_too=True)
    if _clearly_better(best, mirrored) is best:
        return best, [_direction(best is negated, shows)]
    leaning = Decision("lean_sign", True, "The rays lean the other way.")
    return mirrored, [_direction(best is given, shows=True), leaning]


def _flat_if_better(
    given: Survey, best: Survey, decisions: list[Decision]
) -> tuple[Survey, list[Decision]]:
    """Circuit-board scanners hold their detector parallel to the plate."""

    def flat(square: Survey) -> Survey:
        lean = square.geometry.lean_deg
        return replace(square, geometry=slanted(square.geometry, 0, lean - math.copysign(90, lean)))

    if _clearly_better(best, flat(best)) is best:
        return best, decisions
    best, decisions = _best_signs(flat(given))
    return best, [*decisions, Decision("flat_detector", True, _FLAT)]


def _clearly_better(incumbent: Survey, rival: Survey) -> Survey:
    return rival if incumbent.cost - rival.cost >= _CLEAR_LEAD else incumbent


def _direction(is_negated: bool, shows: bool) -> Decision:
    if not shows:
        return Decision("direction", False, "The data hardly show it, so it stays as given.")
    if not is_negated:
        return Decision("direction", False, "The data show that the object turns as given.")
    return Decision("direction", True, "The object turns the other way, so the angles are negated.")
