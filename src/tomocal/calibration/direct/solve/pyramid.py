"""The resolutions of a fit, and how much work each one gets."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from tomocal.calibration.direct.data.extent import COARSEST_SIZE
from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import NoiseLaw
from tomocal.geometry import ImageGrid
from tomocal.geometry.grid import VolumeGrid

_FEWEST_COLUMNS, _ROWS_FOR_SHIFTS = 12, 4
# Up to this many ray samples per projection: Gauss–Newton steps, and CG iterations in each.
_SCHEDULE = ((6e5, 8, 12), (6e6, 6, 12), (4e7, 3, 12), (4e8, 2, 6), (math.inf, 1, 4))
# More views make every level dear, so that no cheap one is left to do the others' work.
_MOST_VIEWS_COUNTED = 20_000
_COLUMNS_TO_JUDGE = 24


@dataclass(frozen=True, eq=False)
class Level:
    data: Measurements
    grid: ImageGrid
    white_noise: float
    law: NoiseLaw

    @property
    def samples(self) -> float:
        """The cost of a projection; slices beyond the first few share the vector lanes."""
        scans, views, rows, _ = self.data.values.shape
        rows = self.grid.slices if isinstance(self.grid, VolumeGrid) else rows
        views = min(views, _MOST_VIEWS_COUNTED)
        return views * self.grid.size**2 * min(scans * rows, 4 + scans * rows / 3)

    @property
    def shows_shifts_along(self) -> bool:
        return self.data.values.shape[2] >= _ROWS_FOR_SHIFTS

    def schedule(self, effort: float) -> tuple[int, int]:
        steps, iterations = next(row[1:] for row in _SCHEDULE if self.samples <= row[0])
        return math.ceil(steps * effort), iterations


def coarsest_showing(levels: list[Level], unknowns: Collection[str]) -> int:
    """The first level on which each view's `unknowns` show. Binning flattens a thin stack."""
    if "shifts_along" not in unknowns:
        return 0
    return next((index for index, level in enumerate(levels) if level.shows_shifts_along), 0)


def coarsest_judging(levels: list[Level], unknowns: Collection[str]) -> int:
    """The first level that shows them, with rays to spare beyond each view's own unknowns."""
    narrow = sum(level.data.values.shape[-1] < _COLUMNS_TO_JUDGE for level in levels[:-1])
    return max(narrow, coarsest_showing(levels, unknowns))


def pyramid(data: Measurements, grid: ImageGrid, white_noise: float, law: NoiseLaw) -> list[Level]:
    """Coarsest first, each twice as fine as the last, ending with `data` on `grid`."""
    levels, factor = [Level(data, grid, white_noise, law)], 2
    while grid.size >= factor * COARSEST_SIZE and data.values.shape[-1] >= factor * _FEWEST_COLUMNS:
        if isinstance(grid, VolumeGrid) and data.values.shape[2] < factor * _ROWS_FOR_SHIFTS:
            break
        binned = data.softened(factor)
        binned = binned.without_rim() if isinstance(grid, VolumeGrid) else binned
        averaged = factor * max(1, data.values.shape[2] // binned.values.shape[2])
        levels.append(Level(binned, grid.coarser(factor), white_noise / averaged**0.5, law))
        factor *= 2
    return levels[::-1]
