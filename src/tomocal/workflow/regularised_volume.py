"""The regularised volume where rays cross slices. A slab is solved with all that its rays meet."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.result import Calibration, Regularisation
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.rows import in_place
from tomocal.geometry.travel import views_of_a_slice
from tomocal.geometry.vectors import slice_count, slice_heights
from tomocal.operators.devices import slab_bytes
from tomocal.reconstructors.regularised import Problem
from tomocal.scans import PreparedScan
from tomocal.scans.preparation.rows import Values
from tomocal.workflow.fbp_slabs import in_steps
from tomocal.workflow.regularised import OVERLAP, Windows
from tomocal.workflow.source import ScanSource, joined

# The solver's bytes for each voxel and each measurement.
_PER_VOXEL, _PER_PIXEL = 60, 70
# Slabs are made thinner only while that saves this share of the memory.
_SAVING = 0.3
_THINNEST = 16
# Neighbouring views start on the same row, so that they can be read together.
_ROWS_TOGETHER = 4


class Window(NamedTuple):
    """Of each of the `views`, so many `rows` from its own entry of `firsts` on."""

    views: NDArray[np.intp]
    firsts: NDArray[np.intp]
    rows: int
    slices: range


class VolumeWindows(Windows):
    """Slices count as the result's do, and go on past both of its ends."""

    @cached_property
    def step(self) -> int:
        step, devices = slice_count(self.calibration.geometry), self.scan.devices
        while step >= 2 * _THINNEST:
            half, needed = _THINNEST * math.ceil(step / 2 / _THINNEST), self.bytes_needed(step)
            suits = needed <= slab_bytes(*devices) and len(self.slabs(step)) >= len(devices)
            if suits or self.bytes_needed(half) > needed * (1 - _SAVING):
                break
            step = half
        return step

    def slabs(self, step: int) -> list[slice]:
        return in_steps(slice_count(self.calibration.geometry), step)

    def bytes_needed(self, step: int) -> int:
        return max(
            _PER_VOXEL * len(one.slices) * self.chosen.size**2
            + _PER_PIXEL * one.rows * len(one.views) * self.calibration.geometry.columns
            for one in map(self.window, self.slabs(step))
        )

    def around(self, slab: slice) -> range:
        return self.window(slab).slices

    def window(self, slab: slice) -> Window:
        """The rows that show the object in `slab`, and all slices that those rows show."""
        geometry, views = self.calibration.geometry, np.flatnonzero(self.calibration.used)
        count, ends = geometry.rows or 1, [slab.start - OVERLAP, slab.stop + OVERLAP - 1]
        if ends[0] > self._slices[-1] or ends[1] < self._slices[0]:
            return Window(views[:0], views[:0], 0, range(0))
        lows, highs = self._shadows(np.clip(ends, *self._slices[[0, -1]]))
        firsts = np.floor(lows.min(1)).clip(0, count).astype(np.intp)
        stops = (np.ceil(highs.max(1)) + 1).clip(0, count).astype(np.intp)
        if not (sees := firsts < stops).any():
            return Window(views[:0], views[:0], 0, range(0))
        if not geometry.travels or geometry.lens:  # A lens has one centre for all views.
            firsts[:], stops[:] = firsts[sees].min(), stops[sees].max()
            sees |= not geometry.travels
        else:
            firsts -= firsts % _ROWS_TOGETHER
        rows = int((stops - firsts)[sees].max())
        firsts = firsts.clip(max=count - rows)
        lows, highs = (one[sees] - firsts[sees, None] for one in self._shadows(self._slices))
        met = self._slices[((highs > -2) & (lows < rows + 1)).any(0)]
        return Window(views[sees], firsts[sees], rows, range(met[0], met[-1] + 1))

    def nearest(self, row: int) -> slice:
        inside = int(np.clip(row, self._slices[0], self._slices[-1]))
        return slice(inside, inside + 1)

    def measured(self, slab: slice) -> Problem:
        found, (views, firsts, rows, slices) = self.calibration, self.window(slab)
        moved = firsts + (rows - (found.geometry.rows or 1)) / 2
        grid = VolumeGrid(
            self.chosen.size,
            found.grid.pixel_size,
            slices=len(slices),
            middle=float(self._heights(np.array(slices)).mean()),
            is_filled=self.chosen.filled,
        )
        source, cuts = ScanSource(self.scan), np.flatnonzero(np.diff(firsts)) + 1
        data = joined(
            source.read_views(slice(first[0], first[0] + rows), some)
            for first, some in zip(np.split(firsts, cuts), np.split(views, cuts), strict=True)
        )
        geometry = in_place(found.geometry.select_views(views), rows, moved)
        problem = self._problem_of(data, geometry, grid)
        overlap = views_of_a_slice(found.geometry.select_views(found.used))
        return replace(problem, in_view=min(1.0, overlap / len(views)))

    def _as_voxels(self, volume: Tensor) -> Tensor:
        """The solver undoes the blur of the projector's linear interpolation, and so rings.

        That blur's variance of 1/6 is put back. A trained network gives voxels already.
        """
        for axis in range(3 * (self.calibration.imaging.method != "unet")):
            changes = volume.diff(dim=axis).div_(12)
            volume.narrow(axis, 0, changes.shape[axis]).add_(changes)
            volume.narrow(axis, 1, changes.shape[axis]).sub_(changes)
        return volume

    def _headroom(self, slab: slice) -> Values | None:
        _, firsts, rows, _ = self.window(slab)
        headroom = self.scan.headroom(slice(firsts.min(), firsts.max() + rows))
        if headroom is None or not np.ptp(firsts):
            return headroom
        return headroom[firsts[:, None] - firsts.min() + np.arange(rows)]

    def _heights(self, slices: NDArray[np.number]) -> NDArray[np.float64]:
        found = self.calibration
        return slice_heights(found.geometry)[0] + slices * found.grid.pixel_size

    @cached_property
    def _slices(self) -> NDArray[np.int64]:
        """Those that hold the object."""
        ends = np.array([self.chosen.lowest, self.chosen.highest]) - self._heights(np.zeros(1, int))
        first, last = np.round(ends / self.calibration.grid.pixel_size).astype(int)
        return np.arange(first, last + 1)

    def _shadows(self, slices: NDArray[np.int64]) -> list[NDArray[np.float64]]:
        """The first and the last row on which each used view shows the `slices`; (view, slice)."""
        knots, ends = self._knots
        shares = np.stack([np.interp(slices, knots, one) for one in np.eye(len(knots))])
        return [end @ shares for end in ends]

    @cached_property
    def _knots(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        found, turn = self.calibration, np.linspace(0, 2 * np.pi, 32, endpoint=False)
        rim = self.chosen.size / 2 * found.grid.pixel_size * np.stack([np.cos(turn), np.sin(turn)])
        geometry, motion = found.geometry.select_views(found.used), found.geometry.motion
        geometry, reach = replace(geometry, motion=None), motion.reach[2] if motion else 0.0
        knots = np.linspace(self._slices[0] - 0.5, self._slices[-1] + 0.5, 17)
        ends = np.empty((2, geometry.views, len(knots)))
        for index, z in enumerate(self._heights(knots)):
            heights = np.repeat([z - reach, z + reach], len(turn))
            rows = pixels_of(geometry, np.vstack([np.tile(rim, 2), heights]))[:, 1]
            ends[..., index] = rows.min(1), rows.max(1)
        return knots, ends


def windows_of(scan: PreparedScan, found: Calibration, chosen: Regularisation) -> Windows:
    return (VolumeWindows if found.geometry.crosses_slices else Windows)(scan, found, chosen)
