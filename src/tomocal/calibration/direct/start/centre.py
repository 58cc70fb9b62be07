"""Choosing among candidates for the axis."""

from collections.abc import Callable

import numpy as np

from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.pyramid import TRIED_COLUMNS, Level, coarsest_with
from tomocal.calibration.direct.start.trials import cost, trial
from tomocal.model.model import Model, Table

_TRIED = "centre", "background_0", "background_1", "background_2"
# Costs this close are a tie. What no start explains could favour any, and widens it.
_TIE, _TIE_BY_FAULTS = 0.05, 0.1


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
    unexplained = 1 - min(1.0, level.white_noise / (trials[best].misfit() + 1e-30)) ** 2
    rivals = centres[elsewhere & (costs < costs[best] + _TIE + _TIE_BY_FAULTS * unexplained)]
    return table, float(rivals[0]) if rivals.size else None
