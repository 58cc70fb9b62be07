"""The direct fit in 3D, of a scan binned until it is small enough."""

import math
from collections.abc import Collection
from dataclasses import replace

from tomocal.calibration.direct.fit import Task, fit_geometry
from tomocal.calibration.direct.model.parameters import FEWEST_ROWS
from tomocal.calibration.direct.model.source import Source, read_binned
from tomocal.calibration.direct.start.direction import lead_of_reversal
from tomocal.calibration.result import Calibration, Decision
from tomocal.calibration.unbinning import unbinned
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry

# A projection of this many samples takes about half a second.
_MOST_SAMPLES, _FEWEST_COLUMNS = 1.5e9, 64
_CLEAR_LEAD = 0.02


def fit_volume(source: Source, estimate: Collection[str], task: Task) -> Calibration:
    """The image is empty."""
    nominal = source.geometry
    _check(nominal, estimate)
    factor = volume_factor(nominal, task)
    data, binned = read_binned(source, factor, soft=True), bin_geometry(nominal, factor, in_3d=True)
    decisions = []
    if nominal.crosses_slices and task.measured:
        decisions = [_direction(lead_of_reversal(data, binned, task.settings))]
        binned = replace(binned, angles_deg=binned.angles_deg * (-1 if decisions[0].kept else 1))
    found = unbinned(fit_geometry(data, binned, estimate, task), nominal, factor)
    is_reversed = any(one.kept for one in decisions)
    return replace(
        found,
        image=found.image[:0],
        verdict="improved" if is_reversed and found.verdict == "unchanged" else found.verdict,
        decisions=(*decisions, *found.decisions),
    )


def volume_factor(geometry: ScanGeometry, task: Task) -> int:
    return overview_factor(geometry, _MOST_SAMPLES * task.settings.effort)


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
    if "distance" in estimate and not nominal.is_cone:
        raise InputError("A parallel beam has no `distance`. Leave it out, or set operator=cone.")
    if "detector" in estimate:
        raise InputError("A fit in 3D has no `detector`. Leave it out of estimate.")


def _direction(lead: float) -> Decision:
    if abs(lead) < _CLEAR_LEAD:
        return Decision("direction", False, "The data hardly show it, so it stays as given.")
    if lead < 0:
        return Decision("direction", False, "The data show that the object turns as given.")
    return Decision("direction", True, "The object turns the other way, so the angles are negated.")
