"""A calibrated scanner, for simulations."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from tomocal.errors import InputError
from tomocal.geometry.vectors import slice_heights
from tomocal.record import Record
from tomocal.results.loading import load

if TYPE_CHECKING:
    from tomocal.operators import Operator


@dataclass(frozen=True)
class ResultScanner:
    """The used views of the result in `folder`: one slice of them, unless they cross slices."""

    folder: str | Path
    size: int | None = None
    backend: str = "native"

    @property
    def views(self) -> int:
        return int(self._record.used.sum())

    def operator(self) -> "Operator":
        from tomocal.datasets.scanner import make_operator
        from tomocal.geometry.grid import VolumeGrid
        from tomocal.operators.resampling import levelled

        grid, geometry = self._record.grid, self._record.binned_geometry
        if self.size not in (None, grid.size):
            raise InputError(
                f"The result's images are {grid.size} pixels wide, not {self.size}. For smaller "
                "ones, calibrate with bin=."
            )
        geometry = replace(geometry, motion=None).select_views(self._record.used)
        if not geometry.crosses_slices:
            return make_operator(self.backend, levelled(geometry, None), grid)
        heights = slice_heights(geometry)
        volume = VolumeGrid(
            grid.size,
            grid.pixel_size,
            slices=len(heights),
            middle=heights.mean() * geometry.travels,
        )
        return make_operator(self.backend, geometry, volume)

    @cached_property
    def _record(self) -> Record:
        return load(str(self.folder))
