"""Detector rows of a scan as line integrals, with each row's defects found on first use."""

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry.sampling import spread
from tomocal.scans.frames import ALL, Frames, Views
from tomocal.scans.preparation.defects import Defects, fill_invalid, find_defects
from tomocal.scans.preparation.signal import Conversion

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

_DEFECT_VIEWS = 192
_DEFECT_BLOCK_VALUES = 2**21


class RowReader:
    """Defects always come from the same sample of views, whichever views are asked for."""

    def __init__(self, frames: Frames, conversion: Conversion, used: Mask, stripes: bool) -> None:
        self.frames = frames
        self._conversion = conversion
        self._sample = np.flatnonzero(used)[spread(int(used.sum()), _DEFECT_VIEWS)]
        self.defects = Defects.none(frames.shape[1:])
        self._judged = np.full(frames.shape[1], not stripes)

    def read(self, rows: slice, views: Views | slice = ALL) -> tuple[Values, Mask]:
        values, valid = self._conversion(self.frames.read(views, rows), rows)
        if len(values) == self.frames.shape[0]:
            return self.correct(values, valid, rows)
        if not self._judged[rows].all():
            wanted = range(self.frames.shape[1])[rows]
            count = max(1, 16 * _DEFECT_BLOCK_VALUES // (self._sample.size * values.shape[-1]))
            for first in range(0, len(wanted), count):
                part = as_slice(wanted[first : first + count])
                self._judge(
                    *self._conversion(self.frames.read(self._sample, part), part), part, ALL
                )
        return self._apply(values, valid, rows)

    def correct(self, values: Values, valid: Mask, rows: slice) -> tuple[Values, Mask]:
        """Correct, in place, converted `rows` of every view."""
        self._judge(values, valid, rows, self._sample)
        return self._apply(values, valid, rows)

    def _judge(self, values: Values, valid: Mask, rows: slice, sample: Views | slice) -> None:
        indices = np.arange(self.frames.shape[1])[rows]
        new = np.flatnonzero(~self._judged[rows])
        count = max(1, _DEFECT_BLOCK_VALUES // (self._sample.size * values.shape[-1]))
        for first in range(0, new.size, count):
            part = new[first : first + count]
            found = find_defects(values[:, part][sample], valid[:, part][sample])
            self.defects.offset[indices[part]] = found.offset
            self.defects.striped[indices[part]] = found.striped
            self.defects.dead[indices[part]] = found.dead
        self._judged[rows] = True

    def _apply(self, values: Values, valid: Mask, rows: slice) -> tuple[Values, Mask]:
        values -= self.defects.offset[rows]
        valid &= ~self.defects.dead[rows]
        fill_invalid(values, valid)
        return values, valid


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop, indices.step)
