"""The images of a result: computed from the scan on demand, or read from a saved folder."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from tomocal.geometry.rows import corrected_rows
from tomocal.ownership import files_named
from tomocal.record import Record
from tomocal.reporting.scan.excerpts import excerpts_for
from tomocal.results.formats import SUFFIXES, files_of, stored_stack
from tomocal.results.levels import Levels
from tomocal.results.stacks import Slab, Stack, StackLayout
from tomocal.results.writing import Cuts
from tomocal.scans import PreparedScan

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit


def reconstruction_layout(record: Record) -> StackLayout:
    geometry, grid = record.binned_geometry, record.grid
    spacing = (geometry.pixel_size_at_axis, grid.pixel_size, grid.pixel_size)
    return StackLayout(record.voxels.shape, 0, geometry.rows is None, spacing, record.length_unit)


def file_layout(record: Record, suffix: str) -> StackLayout:
    """An MRC volume of limited depth is a tomogram: (z, y, x), as IMOD would make it."""
    layout = reconstruction_layout(record)
    if suffix != SUFFIXES["mrc"] or record.depth is None or layout.flat:
        return layout
    across, along = record.imod_frame.aligned_signs
    # Our y falls with its index, and IMOD's z grows.
    backwards = (*[0] * int(along < 0), 1 if across > 0 else 2)
    return replace(layout, order=(1, 0, 2), backwards=backwards)


def corrected_layout(record: Record) -> StackLayout:
    """Each view keeps the orientation that it had in the input, so it is not mirrored."""
    geometry = record.binned_geometry
    views, rows = geometry.views, corrected_rows(geometry)
    columns = geometry.columns + 2 * record.corrected_margin
    turned = record.axis == "horizontal"
    shape = (views, columns, rows) if turned else (views, rows, columns)
    spacing = (geometry.pixel_size,) * 3
    return StackLayout(
        shape, 2 if turned else 1, geometry.rows is None, spacing, record.length_unit
    )


class Contents(Protocol):
    """Stacks follow the layouts above. A part that a saved folder lacks is None."""

    @property
    def inputs(self) -> tuple[Path, ...]: ...

    @property
    def identity(self) -> str | None:
        """Equal only for the same scan, read in the same way."""

    def working(self, record: Record) -> AbstractContextManager[None]:
        """Keeps to the record's `threads` while stacks are made."""

    def reconstruction(self, record: Record) -> Stack: ...

    def corrected(self, record: Record) -> Stack | None: ...

    def report(self, record: Record, cuts: Cuts | None) -> str | None: ...

    @property
    def resolution(self) -> float | None: ...


@dataclass(frozen=True)
class Computed:
    scan: PreparedScan
    fit: "ScanFit"

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self.scan.inputs

    @property
    def identity(self) -> str | None:
        # A single slice is not worth taking over, and its image may come from the fit itself.
        return self.scan.identity if (self.scan.geometry.rows or 1) > 1 else None

    def working(self, record: Record) -> AbstractContextManager[None]:
        from tomocal.operators.cores import using_threads

        return using_threads(record.settings.get("threads"))

    def reconstruction(self, record: Record) -> Stack:
        from tomocal.workflow.slabs import Volume

        volume = Volume(self.scan, self.fit.calibration)
        excerpts = excerpts_for(record, self.fit) if record.voxels.shape[0] > 1 else None
        gpus = 0 if self.scan.device == "cpu" else len(self.scan.devices)
        return Stack(reconstruction_layout(record), volume.step, volume.slab, excerpts, gpus)

    def corrected(self, record: Record) -> Stack:
        from tomocal.workflow.slabs import Corrected, rows_at_once

        found = self.fit.calibration
        make = partial(_as_input, Corrected(self.scan, found, record.corrected_margin), record.axis)
        return Stack(corrected_layout(record), rows_at_once(found.geometry), make)

    def report(self, record: Record, cuts: Cuts | None) -> str:
        from tomocal.reporting.scan.page import scan_report

        return scan_report(record, self.fit, cuts)

    @property
    def resolution(self) -> float | None:
        return self.fit.resolution


def _as_input(corrected: Callable[[slice], Slab], axis: str, rows: slice) -> Slab:
    return corrected(rows).swapaxes(1, 2) if axis == "horizontal" else corrected(rows)


@dataclass(frozen=True)
class Saved:
    reconstruction_file: Path
    corrected_file: Path | None
    report_file: Path
    levels: Levels | None = None
    resolution: float | None = None
    identity: None = None

    @property
    def inputs(self) -> tuple[Path, ...]:
        file = self.reconstruction_file
        return tuple(files_named(file.parent, files_of(file.name, 1)))

    def working(self, record: Record) -> AbstractContextManager[None]:
        return nullcontext()

    def reconstruction(self, record: Record) -> Stack:
        stored = file_layout(record, self.reconstruction_file.suffix)
        stack = stored_stack(self.reconstruction_file, replace(stored, levels=self.levels))
        return replace(stack, layout=reconstruction_layout(record))

    def corrected(self, record: Record) -> Stack | None:
        if self.corrected_file is None or not self.corrected_file.exists():
            return None
        return stored_stack(self.corrected_file, corrected_layout(record))

    def report(self, record: Record, cuts: Cuts | None) -> str | None:
        return self.report_file.read_text("utf-8") if self.report_file.is_file() else None
