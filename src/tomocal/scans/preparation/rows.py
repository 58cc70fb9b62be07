"""Detector rows of a scan as line integrals, with each row's defects found on first use."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.gaps import fill_invalid
from tomocal.geometry.sampling import spread_views
from tomocal.scans.frames import ALL, Frames, Views, as_slice
from tomocal.scans.preparation.defects import Defects, find_defects, has_glaring_pixels
from tomocal.scans.preparation.signal import Conversion
from tomocal.scans.preparation.zingers import (
    BEAD_REACH,
    angular_neighbours,
    are_round,
    find_zingers,
)

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

_DEFECT_VIEWS = 192
_DEFECT_BLOCK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Block:
    """Line integrals, (view, row, column), filled in where they are not `measured` or are zingers.

    A `saturated` pixel's reading is only a bound. In transmission it is taken to show no matter.
    """

    values: Values
    measured: Mask
    zingers: Mask
    saturated: Mask

    @property
    def valid(self) -> Mask:
        return self.measured & ~self.zingers & ~self.saturated


@dataclass(frozen=True, eq=False)
class Screening:
    """What to look for in the rows. `degrees` put the views in order.

    `contrast` is the scan's, or None to leave zingers be. Raw values saturate at `ceiling`.
    With `only_glaring`, defects are sought only in rows whose mean over the views has a spike.
    A scan that `has_beads` may have small ones, which jump from view to view as zingers do.
    """

    degrees: NDArray[np.float64]
    stripes: bool
    contrast: float | None
    ceiling: float
    only_glaring: bool = False
    has_beads: bool = False


class RowReader:
    """A pixel's fate does not depend on which views are asked for.

    Defects always come from the same sample of views, and zingers from each view's neighbours.
    """

    def __init__(
        self, frames: Frames, conversion: Conversion, used: Mask, screening: Screening
    ) -> None:
        self.frames, self.conversion, self._screening = frames, conversion, screening
        self._neighbours = angular_neighbours(screening.degrees, used)
        self._sample = spread_views(screening.degrees, used, _DEFECT_VIEWS)
        self.defects = Defects.none(frames.shape[1:])
        self._judged = np.full(frames.shape[1], not screening.stripes)

    def read(self, rows: slice, views: Views | slice = ALL) -> Block:
        wanted = needed = np.arange(self.frames.shape[0])[views]
        if (contrast := self._screening.contrast) is not None:
            needed = np.union1d(wanted, self._neighbours[wanted])
        raw = self.frames.read(needed, rows)
        clips = self._screening.ceiling < np.inf
        saturated = raw >= self._screening.ceiling if clips else np.zeros(raw.shape, bool)
        values, valid = self.conversion(raw, rows)
        if clips and self.conversion.logarithm:
            np.minimum(values, 0, out=values, where=saturated)
        if len(values) == self.frames.shape[0]:
            self._judge(values, valid, rows, self._sample)
        else:
            self._judge_from_file(rows)
        values -= self.defects.offset[rows]
        valid &= ~self.defects.dead[rows]
        fill_invalid(values, valid)
        if contrast is None:
            return Block(values, valid, np.zeros_like(valid), saturated & valid)
        places = np.searchsorted(needed, wanted)
        beside = np.searchsorted(needed, self._neighbours[wanted])
        zingers = find_zingers(values, places, beside, contrast)
        if not np.array_equal(needed, wanted):
            values, valid, saturated = values[places], valid[places], saturated[places]
        zingers &= valid
        if self._screening.has_beads and zingers.any():
            zingers[zingers] = ~self._are_beads(zingers, wanted, rows)
        if zingers.any():
            fill_invalid(values, valid & ~zingers)
        return Block(values, valid, zingers, saturated & valid & ~zingers)

    def _are_beads(self, spikes: Mask, views: Views, rows: slice) -> Mask:
        view, row, column = spikes.nonzero()
        row = np.arange(self.frames.shape[1])[rows][row]
        around = slice(max(0, row.min() - BEAD_REACH), row.max() + BEAD_REACH + 1)
        some, view = np.unique(view, return_inverse=True)
        values = self.conversion(self.frames.read(views[some], around), around)[0]
        return are_round(values, view, row - around.start, column)

    def headroom(self, rows: slice) -> Values | None:
        """(row, column): the line integral up to which a transmitted beam saturates, if it does."""
        if not self.conversion.logarithm or self._screening.ceiling == np.inf:
            return None
        top = np.full((1, *self.defects.dead[rows].shape), self._screening.ceiling, np.float32)
        return self.conversion(top, rows)[0][0].clip(0)

    def _judge_from_file(self, rows: slice) -> None:
        if not self._judged[rows].all():
            wanted = range(self.frames.shape[1])[rows]
            count = max(1, 16 * _DEFECT_BLOCK_VALUES // (self._sample.size * self.frames.shape[2]))
            for first in range(0, len(wanted), count):
                part = as_slice(wanted[first : first + count])
                self._judge(*self.conversion(self.frames.read(self._sample, part), part), part, ALL)

    def _judge(self, values: Values, valid: Mask, rows: slice, sample: Views | slice) -> None:
        indices = np.arange(self.frames.shape[1])[rows]
        new = np.flatnonzero(~self._judged[rows])
        if new.size and self._screening.only_glaring:
            new = new[has_glaring_pixels(values[sample], valid[sample])[new]]
        count = max(1, _DEFECT_BLOCK_VALUES // (self._sample.size * values.shape[-1]))
        for first in range(0, new.size, count):
            part = new[first : first + count]
            found = find_defects(values[:, part][sample], valid[:, part][sample])
            self.defects.offset[indices[part]] = found.offset
            self.defects.striped[indices[part]] = found.striped
            self.defects.dead[indices[part]] = found.dead
        self._judged[rows] = True
