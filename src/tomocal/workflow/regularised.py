"""A regularised volume in slabs that overlap, so that no seam shows."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from tomocal.calibration.direct import Measurements, read_levelled
from tomocal.calibration.direct.data.noise import NoiseLaw
from tomocal.calibration.result import Calibration, Regularisation
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators.resampling import levelled
from tomocal.reconstructors.regularised import Problem, regularised
from tomocal.scans import PreparedScan
from tomocal.scans.preparation.rows import Values
from tomocal.workflow.source import READING, imaged_source

# The prior's pull has died away after this many slices.
OVERLAP = 4
# No value weighs less than a usual one by more than e to this power.
_DARKEST = 2.0
# A saturated reading is taken to be zero, to within its bound over this.
_AIR = 4.0
# Up to so many values in a slice, so many are solved together: the kernels take 16 at a time.
_WINDOWS = ((4e5, 32), (1.1e6, 16))


@dataclass(frozen=True, eq=False)
class Windows:
    """Each slab is solved together with the slices around it. Here a row shows one slice."""

    scan: PreparedScan
    calibration: Calibration
    chosen: Regularisation

    @property
    def step(self) -> int:
        """How many slices a slab has; 1 if they are so large that each is solved by itself."""
        geometry = self.calibration.geometry
        values = max(self.chosen.size**2, geometry.views * geometry.columns)
        window = next((rows for most, rows in _WINDOWS if values <= most), 0)
        return window if (geometry.rows or 1) <= window else max(1, window - 2 * OVERLAP)

    def around(self, slab: slice) -> range:
        """The slices that are solved for `slab`."""
        count, overlap = self.calibration.geometry.rows or 1, OVERLAP * (self.step > 1)
        # At the stack's ends the window is no thinner.
        first = max(0, min(slab.start - overlap, count - 2 * overlap - 1))
        return range(first, min(count, max(slab.stop + overlap, 2 * overlap + 1)))

    def nearest(self, row: int) -> slice:
        """One slice of the object."""
        return slice(row, row + 1)

    def problem(self, slab: slice) -> Problem:
        return self.weighted(self.measured(slab), slab, self.chosen)

    def measured(self, slab: slice) -> Problem:
        """With the same weight on every valid value, so that their noise can be read off."""
        found, rows = self.calibration, self.around(slab)
        source, views = imaged_source(self.scan, found), np.flatnonzero(found.used)
        data = read_levelled(source, found.geometry, slice(rows.start, rows.stop))
        geometry = levelled(found.geometry, len(rows)).select_views(views)
        grid = ImageGrid(self.chosen.size, found.grid.pixel_size)
        return self._problem_of(data.select_views(views), geometry, grid)

    def weighted(self, measured: Problem, slab: slice, chosen: Regularisation) -> Problem:
        """With the `chosen` noise, weights that follow the counts, and bounds for saturation."""
        problem = _by_counts(replace(measured, noise=chosen.noise), chosen)
        with READING:
            headroom = self._headroom(slab)
        return (
            problem if headroom is None else _bounded(problem, problem.values.new_tensor(headroom))
        )

    def __call__(self, slab: slice) -> Tensor:
        grid, slices, chosen = self.calibration.grid, self.around(slab), self.chosen
        result = torch.zeros(slab.stop - slab.start, grid.size, grid.size, device=self.scan.device)
        first, stop = max(slab.start, slices.start), min(slab.stop, slices.stop)
        if first < stop:
            if network := self.calibration.imaging.network:
                volume = network(self.problem(slab), chosen)
            else:
                volume = regularised(self.problem(slab), chosen.strength, chosen.contrast)
            volume = self._as_voxels(volume)
            inner = ImageGrid(chosen.size).middle_rows(grid.size)
            wanted = volume[first - slices.start : stop - slices.start, inner, inner]
            result[first - slab.start : stop - slab.start] = wanted
        return result[:, *self.calibration.voxels[1:]].contiguous()

    def _as_voxels(self, volume: Tensor) -> Tensor:
        return volume

    def _problem_of(self, data: Measurements, geometry: ScanGeometry, grid: ImageGrid) -> Problem:
        kind = self.chosen.noise, self.chosen.signed, self.chosen.truncated
        return Problem(data.values[0], data.weights[0], geometry, grid, *kind)

    def _headroom(self, slab: slice) -> Values | None:
        rows = self.around(slab)
        return self.scan.headroom(slice(rows.start, rows.stop))


def _by_counts(problem: Problem, chosen: Regularisation) -> Problem:
    if not (rate := chosen.noise_rate):
        return problem
    law = NoiseLaw(rate, chosen.noise_pivot, chosen.noise_pivot + _DARKEST / rate)
    # Weights that followed each value's own noise would bias the image.
    smooth = avg_pool1d(problem.values, 5, 1, 2, count_include_pad=False)
    return replace(problem, precision=1 / law.variance(smooth))


def _bounded(problem: Problem, headroom: Tensor) -> Problem:
    """Most of what is burnt out is air. A bound alone would let the object's rim spread."""
    is_open = (problem.weights == 0) & (problem.values <= problem.noise)
    weights = torch.where(
        is_open, 1 / (1 + (headroom / (_AIR * problem.noise)) ** 2), problem.weights
    )
    return replace(problem, weights=weights, highest=torch.where(is_open, headroom, torch.inf))
