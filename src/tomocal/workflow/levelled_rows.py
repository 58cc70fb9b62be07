"""A scan's levelled rows, for the images."""

from dataclasses import dataclass, field

from torch import Tensor

from tomocal.calibration.direct import read_levelled
from tomocal.geometry import ScanGeometry
from tomocal.operators.resampling import source_rows
from tomocal.workflow.source import ScanSource

_BLOCK_VALUES = 2**25
_WASTEFUL = 8


@dataclass(eq=False)
class LevelledRows:
    """Under a slanted axis a few rows draw on many, so a thick block of them is kept."""

    source: ScanSource
    geometry: ScanGeometry
    _kept: tuple[slice, Tensor] | None = field(default=None, init=False)

    def __call__(self, rows: slice) -> Tensor:
        """(view, row, column)."""
        kept = self._kept
        if kept is None or not kept[0].start <= rows.start < rows.stop <= kept[0].stop:
            span, count = source_rows(self.geometry, rows), rows.stop - rows.start
            fitting = _BLOCK_VALUES // (self.geometry.views * self.geometry.columns)
            # A single row is a sample, and no more may follow.
            if span.stop - span.start < _WASTEFUL * count or count == 1 or fitting < 2 * count:
                return self._read(rows)
            self._kept = None
            block = slice(rows.start, min(rows.start + fitting, self.geometry.rows or 1))
            self._kept = kept = block, self._read(block)
        return kept[1][:, rows.start - kept[0].start : rows.stop - kept[0].start]

    def _read(self, rows: slice) -> Tensor:
        data = read_levelled(self.source, self.geometry, rows)
        # Beyond a view, a plate is taken to be as dense as it is on average.
        return data.values[0] * data.weights[0] if self.source.centred else data.values[0]
