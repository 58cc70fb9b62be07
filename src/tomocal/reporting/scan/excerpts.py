"""What a report shows of a volume, taken from each slab while it is saved."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tomocal.record import Record
from tomocal.reporting.pictures import Values
from tomocal.scans.preparation.overview import binned

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit

_SIDE, _PIXELS = 512, 3e6


@dataclass(frozen=True)
class Excerpts:
    """The cuts at `y` and at `x`, and a small copy whose planes across `axis` are stepped through.

    That copy has every `factors[0]`th slice, binned in y and x by the other two.
    """

    y: int
    x: int
    axis: int
    factors: tuple[int, int, int]

    def __call__(self, slab: Values, first: int) -> tuple[Values, ...]:
        """Of the slab that starts at slice `first`. Those of all slabs join along axis 0."""
        every, *bins = self.factors
        small = binned(slab[-first % every :: every], *bins)
        return slab[:, self.y].copy(), slab[:, :, self.x].copy(), small


def excerpts_for(record: Record, fit: "ScanFit") -> Excerpts:
    """A plate's planes lie parallel to it."""
    shape, axis = record.voxels.shape, int(record.plate is not None)
    sides = shape[1 - axis], shape[2]
    factor = math.ceil(max(sides) / _SIDE)
    factors = [min(factor, side) for side in shape]
    factors[axis] = math.ceil(shape[axis] * math.prod(sides) / factor**2 / _PIXELS)
    return Excerpts(*fit.middle, axis, (factors[0], factors[1], factors[2]))
