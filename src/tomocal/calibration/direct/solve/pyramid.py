"""The resolutions of a fit, and how much work each one gets."""

import math
from dataclasses import dataclass, field

from tomocal.calibration.direct.data.extent import COARSEST_SIZE
from tomocal.calibration.direct.data.measurements import BLURRED_NOISE, Measurements
from tomocal.calibration.direct.data.noise import NoiseLaw, noise_level
from tomocal.calibration.direct.projection import ROWS_FOR_SHIFTS, image_shape
from tomocal.geometry import ImageGrid
from tomocal.geometry.grid import VolumeGrid

_FEWEST_COLUMNS = 12
# Up to this many ray samples per projection: Gauss–Newton steps, and CG iterations in each.
_SCHEDULE = ((6e5, 8, 12), (6e6, 6, 12), (4e7, 3, 10), (4e8, 2, 6), (math.inf, 1, 4))
# More views make every level dear, so that no cheap one is left to do the others' work.
_MOST_VIEWS_COUNTED = 20_000
# A level needs so many columns to tell one start from another, and to judge each view's blocks.
TRIED_COLUMNS, JUDGED_COLUMNS = 24, 40


@dataclass(frozen=True, eq=False)
class Level:
    data: Measurements
    grid: ImageGrid
    white_noise: float
    law: NoiseLaw = field(default_factory=NoiseLaw)

    @classmethod
    def of(cls, data: Measurements, grid: ImageGrid) -> "Level":
        return cls(data, grid, noise_level(data.values, data.weights))

    @property
    def is_volume(self) -> bool:
        return isinstance(self.grid, VolumeGrid)

    @property
    def in_view(self) -> float:
        return self.grid.in_view if isinstance(self.grid, VolumeGrid) else 1.0

    @property
    def useful_views(self) -> int:
        """More than these show little else to its voxels."""
        return round(3 * self.grid.size_seen_by(self.data.values.shape[-1]) / self.in_view)

    def softened(self, factor: int) -> "Level":
        data = self.data.softened(factor)
        averaged = factor * max(1, self.data.values.shape[2] // data.values.shape[2])
        noise = self.white_noise * (BLURRED_NOISE if factor == 1 else averaged**-0.5)
        data = data.without_rim() if self.is_volume else data
        return Level(data, self.grid.coarser(factor), noise, self.law)

    @property
    def samples(self) -> float:
        """The cost of a projection; slices beyond the first few share the vector lanes."""
        scans, views, _, _ = self.data.values.shape
        rows = image_shape(self.data, self.grid)[0]
        counted = min(views, _MOST_VIEWS_COUNTED) * self.in_view
        return counted * self.grid.size**2 * min(scans * rows, 4 + scans * rows / 3)

    def schedule(self, effort: float) -> tuple[int, int]:
        steps, iterations = next(row[1:] for row in _SCHEDULE if self.samples <= row[0])
        return math.ceil(steps * effort), iterations


def coarsest_with(levels: list[Level], columns: int) -> int:
    """The first level with that many `columns` and with enough rows, or else the finest."""
    rows = min(levels[-1].data.values.shape[2], ROWS_FOR_SHIFTS)
    shapes = [level.data.values.shape for level in levels[:-1]]
    return sum(shape[3] < columns or shape[2] < rows for shape in shapes)


def pyramid(finest: Level, soft: bool = False) -> list[Level]:
    """Coarsest first, each twice as fine as the last. The finest is blurred only if `soft`."""
    levels, factor = [finest.softened(1) if soft else finest], 2
    rows, columns = finest.data.values.shape[2:]
    room = min(finest.grid.size / COARSEST_SIZE, columns / _FEWEST_COLUMNS)
    while factor <= (min(room, rows / ROWS_FOR_SHIFTS) if finest.is_volume else room):
        levels.append(finest.softened(factor))
        factor *= 2
    return levels[::-1]
