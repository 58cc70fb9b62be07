"""Choosing among candidates for the axis, and doubting the one that was found."""

from collections.abc import Callable

from tomocal.calibration.direct.model.extent import is_contained
from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.calibration.direct.model.parameters import INDEX, Parameters, Table
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.start.mirror import contradicts
from tomocal.calibration.direct.start.trials import trial
from tomocal.geometry import ScanGeometry


def best_start(
    tables: list[Table],
    levels_for: Callable[[Table], list[Level]],
    parameters: Parameters,
    settings: DirectSettings,
) -> tuple[Table, list[str]]:
    """The start whose centre fits best, and a doubt if a rival fits as well."""
    if len(tables) == 1:
        return tables[0], []
    widest = max(map(levels_for, tables), key=lambda levels: levels[0].grid.width)
    level = widest[min(1, len(widest) - 1)]
    trials = [trial(level, parameters.geometry(table), True, settings) for table in tables]
    (best, winner), *rivals = sorted(((t.misfit(), t) for t in trials), key=lambda pair: pair[0])
    table = tables[0].copy()
    table[:, INDEX["centre"]] = winner.geometry.centre_px - parameters.nominal.centre_px
    for misfit, rival in rivals:
        centres = winner.geometry.centre_px, rival.geometry.centre_px
        if misfit < 1.05 * best and abs(centres[0] - centres[1]) > 4 * level.data.factor:
            doubt = (
                f"The axis fits column {centres[1]:.0f} about as well as column {centres[0]:.0f}. "
                "If you know it, give the centre and leave it out of `estimate`."
            )
            return table, [doubt]
    return table, []


def centre_doubts(data: Measurements, geometry: ScanGeometry, variances: Table) -> list[str]:
    """Reasons not to trust the centre that a fit ended with."""
    found = f"The axis came out at column {geometry.centre_px:.1f}"
    remedy = "If you know the axis, give the centre and leave it out of `estimate`."
    deviation = variances[0, INDEX["centre"]] ** 0.5
    if deviation > max(1.0, 0.005 * geometry.columns):
        return [f"{found}, but is uncertain by {deviation:.1f} pixels. {remedy}"]
    if is_contained(data):
        return []
    if not 0.15 < geometry.centre_px / (geometry.columns - 1) < 0.85:
        return [f"{found}, too near the detector's edge to check. {remedy}"]
    if contradicts(data, geometry):
        return [f"{found}, but opposite views do not mirror each other there. {remedy}"]
    return []
