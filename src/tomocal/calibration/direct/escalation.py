"""A parallel stack is fitted slice by slice, and in 3D only if what is left calls for it."""

from collections.abc import Collection
from dataclasses import replace

from tomocal.calibration.direct.data.source import Source
from tomocal.calibration.direct.fit import Task
from tomocal.calibration.direct.projection import needs_volume
from tomocal.calibration.direct.screening import screen
from tomocal.calibration.direct.stages import fit_in_3d, fit_source
from tomocal.calibration.direct.volume_stage import is_affordable
from tomocal.calibration.result import Calibration, Decision
from tomocal.model.blocks.scanner import FEWEST_ROWS
from tomocal.model.model import Model

_POSE = "roll", "nod", "scale"
# No pose mends the other causes.
_OPEN_CAUSES = None, "unexplained", "axis_uncertain", "not_line_integrals"
_CONE = (
    "This looks like a cone-beam scan: detail is magnified on one side of the axis and shrunk on "
    "the other. As a parallel beam it is blurred and distorted. Set operator=cone, with "
    "operator.source_origin, operator.source_detector and operator.pixel_size."
)
_TOO_WIDE = (
    "The views seem to wobble, but a stack this wide and thin is too slow to fit in 3D unasked. "
    "Set estimate=[centre,angles,shifts,tilt,pose], or give more rows."
)
_NODS = (
    "The views nod, which only the reconstruction, geometry.csv and ASTRA's vectors take in. The "
    "corrected projections and the files for IMOD and AreTomo cannot."
)


def fit_and_screen(
    source: Source, estimate: Collection[str], task: Task, tries_pose: bool
) -> Calibration:
    found, nominal = fit_source(source, estimate, task), source.geometry
    is_sliced = not (nominal.fan or needs_volume(Model.asked_for(nominal, estimate)))
    if is_sliced and (nominal.rows or 1) >= FEWEST_ROWS and found.cause in _OPEN_CAUSES:
        signs = screen(source, found, task.settings, bool({"shifts", "tilt"} & set(estimate)))
        if signs.diverges:
            return _warned(found, _CONE)
        if tries_pose and not signs.wobbles:
            reason = "What the fit leaves unexplained shows no sign of them."
            return _decided(found, [Decision(name, False, reason) for name in _POSE])
        if tries_pose:
            found = _with_pose(found, source, set(estimate), task)
    nods = found.geometry.nod_deg.any() and not nominal.crosses_slices
    return _warned(found, _NODS) if nods else found


def _with_pose(sliced: Calibration, source: Source, asked: set[str], task: Task) -> Calibration:
    """The fit in 3D if its judge keeps a pose. Otherwise the other is the finer one."""
    if not is_affordable(source.geometry, task):
        return _warned(sliced, _TOO_WIDE)
    posed = fit_in_3d(source, asked | {"pose"}, task, sliced.geometry)
    decisions = [one for one in posed.decisions if one.unknown in _POSE]
    if posed.verdict == "unreliable":
        decisions = [Decision(name, False, "A fit with them is unreliable.") for name in _POSE]
    if not any(one.kept for one in decisions):
        return _decided(sliced, decisions)
    return replace(posed, steps=sliced.steps + posed.steps)


def _decided(found: Calibration, decisions: list[Decision]) -> Calibration:
    return replace(found, decisions=(*found.decisions, *decisions))


def _warned(found: Calibration, warning: str) -> Calibration:
    return replace(found, warnings=(*found.warnings, warning))
