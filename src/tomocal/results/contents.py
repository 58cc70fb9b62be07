"""The images of a result: computed from the scan on demand, or read from a saved folder."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from tomocal.record import Record
from tomocal.results.stacks import Slab, StackLayout, read_stack
from tomocal.scans import PreparedScan

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit


def reconstruction_layout(record: Record) -> StackLayout:
    geometry, grid = record.geometry, record.grid
    shape = (geometry.rows or 1, grid.size, grid.size)
    spacing = (geometry.pixel_size_at_axis, grid.pixel_size, grid.pixel_size)
    return StackLayout(shape, 0, geometry.rows is None, spacing, record.length_unit)


def corrected_layout(record: Record) -> StackLayout:
    """Each view keeps the orientation that it had in the input, so it is not mirrored."""
    geometry = record.geometry
    views, rows, columns = geometry.views, geometry.rows or 1, geometry.columns
    turned = record.axis == "horizontal"
    shape = (views, columns, rows) if turned else (views, rows, columns)
    spacing = (geometry.pixel_size,) * 3
    return StackLayout(
        shape, 2 if turned else 1, geometry.rows is None, spacing, record.length_unit
    )


class Contents(Protocol):
    """Slabs follow the layouts above. A part that a saved folder lacks is None."""

    @property
    def inputs(self) -> tuple[Path, ...]: ...

    def reconstruction(self, record: Record) -> Iterator[Slab]: ...

    def corrected(self, record: Record) -> Iterator[Slab] | None: ...

    def report(self, record: Record) -> str | None: ...


@dataclass(frozen=True)
class Computed:
    scan: PreparedScan
    fit: "ScanFit"

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self.scan.inputs

    def reconstruction(self, record: Record) -> Iterator[Slab]:
        from tomocal.workflow import reconstruct_slabs

        return reconstruct_slabs(self.scan, self.fit.calibration)

    def corrected(self, record: Record) -> Iterator[Slab]:
        from tomocal.workflow import corrected_slabs

        for slab in corrected_slabs(self.scan, self.fit.calibration):
            yield slab.swapaxes(1, 2) if record.axis == "horizontal" else slab

    def report(self, record: Record) -> str:
        from tomocal.reporting.scan.page import scan_report

        return scan_report(record, self.fit)


@dataclass(frozen=True)
class Saved:
    reconstruction_file: Path
    corrected_file: Path | None
    report_file: Path

    @property
    def inputs(self) -> tuple[Path, ...]:
        return (self.reconstruction_file,)

    def reconstruction(self, record: Record) -> Iterator[Slab]:
        return read_stack(self.reconstruction_file, reconstruction_layout(record))

    def corrected(self, record: Record) -> Iterator[Slab] | None:
        if self.corrected_file is None or not self.corrected_file.is_file():
            return None
        return read_stack(self.corrected_file, corrected_layout(record))

    def report(self, record: Record) -> str | None:
        return self.report_file.read_text("utf-8") if self.report_file.is_file() else None
