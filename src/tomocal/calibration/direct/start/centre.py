"""Choosing among candidates for the axis."""

from collections.abc import Callable

import numpy as np

from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import TRIED_COLUMNS, Level, coarsest_with
from tomocal.calibration.direct.start.trials import cost, trial
from tomocal.model.model import Model, Table

_TRIED = "centre", "background_0", "background_1", "background_2"
_TIE = 0.05


def best_start(
    tables: list[Table],
    levels_for: Callable[[Table], list[Level]],
    model: Model,
    settings: DirectSettings,
) -> tuple[Table, float | None]:
    """The start whose centre fits best, and the column of a rival that fits as well."""
    if len(tables) == 1:
        return tables[0], None
    widest = max(map(levels_for, tables), key=lambda levels: levels[0].grid.width)
    level = widest[coarsest_with(widest, TRIED_COLUMNS)]
    free = [name for name in _TRIED if name in model.free]
    trials = [trial(level, model.geometry(table), free, settings) for table in tables]
    costs, centres = np.array([(cost(one), one.geometry.centre_px) for one in trials]).T
    best = int(costs.argmin())
    table = tables[best].copy()
    table[:, model.index["centre"]] = centres[best] - model.nominal.centre_px
    elsewhere = np.abs(centres - centres[best]) > 4 * level.data.factor
    rivals = centres[elsewhere & (costs < costs[best] + _TIE)]
    return table, float(rivals[0]) if rivals.size else None
