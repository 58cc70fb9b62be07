"""Choosing among candidates for the axis."""

from collections.abc import Callable

from tomocal.calibration.direct.model.parameters import Parameters, Table
from tomocal.calibration.direct.model.unknowns import INDEX
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.start.trials import trial


def best_start(
    tables: list[Table],
    levels_for: Callable[[Table], list[Level]],
    parameters: Parameters,
    settings: DirectSettings,
) -> tuple[Table, float | None]:
    """The start whose centre fits best, and the column of a rival that fits as well."""
    if len(tables) == 1:
        return tables[0], None
    widest = max(map(levels_for, tables), key=lambda levels: levels[0].grid.width)
    level = widest[min(1, len(widest) - 1)]
    trials = [trial(level, parameters.geometry(table), ["centre"], settings) for table in tables]
    (best, winner), *rivals = sorted(((t.misfit(), t) for t in trials), key=lambda pair: pair[0])
    table = tables[0].copy()
    table[:, INDEX["centre"]] = winner.geometry.centre_px - parameters.nominal.centre_px
    for misfit, rival in rivals:
        centres = winner.geometry.centre_px, rival.geometry.centre_px
        if misfit < 1.05 * best and abs(centres[0] - centres[1]) > 4 * level.data.factor:
            return table, centres[1]
    return table, None
