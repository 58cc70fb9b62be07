"""The result of calibrating a scan."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.record import Record
from tomocal.results import astra_export, imod, odl_export, transfer
from tomocal.results.contents import Computed, Contents, corrected_layout, reconstruction_layout
from tomocal.results.folder import SUMMARY, check_destination, staging
from tomocal.results.record import geometry_json, summary_json
from tomocal.results.stacks import Slab, StackLayout, suffix_of, write_stack
from tomocal.results.table import geometry_csv
from tomocal.scans import PreparedScan
from tomocal.scans.files import PathLike

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Record):
    """A scan's calibrated `geometry`, its `uncertainty`, a `verdict`, and the reconstruction.

    Per-view arrays are in input order. `verdict` is "improved", "unchanged" or "unreliable",
    or None if the geometry was not judged on this scan.
    """

    _contents: Contents = field(repr=False)

    @classmethod
    def from_fit(
        cls, scan: PreparedScan, fit: "ScanFit", settings: dict[str, Any] | None = None
    ) -> "Result":
        calibration = fit.calibration
        return cls(
            geometry=calibration.geometry,
            nominal=calibration.nominal,
            uncertainty=calibration.uncertainty,
            used=calibration.used,
            grid=calibration.grid,
            verdict=calibration.verdict,
            evidence=calibration.evidence,
            warnings=tuple(dict.fromkeys((*scan.warnings, *calibration.warnings))),
            decisions=calibration.decisions,
            cause=calibration.cause,
            notes=scan.notes,
            settings=dict(settings or {}),
            scan=scan.name,
            length_unit=scan.length_unit,
            axis=scan.axis,
            first_row=scan.first_row,
            input_rows=scan.input_rows,
            _contents=Computed(scan, fit),
        )

    @cached_property
    def image(self) -> NDArray[np.float32]:
        """The slice (y, x), or the whole volume (row, y, x), in attenuation per unit length."""
        return _assembled(reconstruction_layout(self), self._contents.reconstruction(self))

    @cached_property
    def corrected(self) -> NDArray[np.float32]:
        """The line integrals with shifts and tilt undone and the axis in the middle."""
        slabs = self._contents.corrected(self)
        if slabs is None:
            raise InputError("This result was saved without its corrected projections.")
        return _assembled(corrected_layout(self), slabs)

    def save(
        self,
        folder: PathLike,
        *,
        format: str = "tiff",
        corrected: bool = True,
        overwrite: bool = False,
        progress: Callable[[float], None] | None = None,
    ) -> Path:
        """Write every output file into `folder`, which is returned. Stacks are streamed.

        `format` is "tiff", "hdf5" or "mrc". `progress` is called with the fraction written.
        """
        folder, suffix = Path(folder).expanduser(), suffix_of(format)
        stacks = {"reconstruction": (reconstruction_layout(self), self._reconstruction_slabs())}
        if corrected and (slabs := self._contents.corrected(self)) is not None:
            stacks["corrected"] = (corrected_layout(self), slabs)
        total = sum(layout.size_bytes for layout, _ in stacks.values())
        check_destination(folder, overwrite, self._contents.inputs, total)
        done = 0

        def counted(slabs: Iterator[Slab]) -> Iterator[Slab]:
            nonlocal done
            for slab in slabs:
                yield slab
                done += slab.nbytes
                if progress:
                    progress(done / total)

        with staging(folder, overwrite) as scratch:
            for name, (layout, slabs) in stacks.items():
                write_stack(scratch / (name + suffix), layout, counted(slabs))
            for name, text in self._texts({stack: stack + suffix for stack in stacks}).items():
                (scratch / name).write_text(text, "utf-8", errors="replace", newline="\n")
        return folder

    def apply(self, scan: Any, angles: Any = None, **settings: Any) -> "Result":
        """Reconstruct another scan, a file or an array, with this geometry and without a fit.

        The other arguments are those of `tomocal.scans.open_scan`.
        """
        prepared = transfer.open_like(self, scan, angles, **settings)
        return Result.from_fit(prepared, transfer.reuse(self, prepared), {"geometry": self.scan})

    def astra_vectors(self, kind: str | None = None) -> NDArray[np.float64]:
        """A row of ASTRA's `parallel_vec`, `fanflat_vec` or `parallel3d_vec` for each view."""
        return astra_export.astra_vectors(self, kind)

    def astra_geometry(self, kind: str | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
        """ASTRA's projection and volume geometries, for the uncorrected line integrals."""
        return astra_export.astra_geometry(self, kind)

    def odl_geometry(self) -> odl_export.OdlGeometry:
        """ODL's (space, geometry, views) for one row of the corrected projections."""
        return odl_export.odl_geometry(self)

    def imod_transforms(self) -> NDArray[np.float64]:
        """The rows of IMOD's .xf file, A11 A12 A21 A22 DX DY, one for each view."""
        return imod.imod_transforms(self)

    def _reconstruction_slabs(self) -> Iterator[Slab]:
        if "image" in vars(self):
            yield self.image.reshape(reconstruction_layout(self).shape)
        else:
            yield from self._contents.reconstruction(self)

    def _texts(self, files: dict[str, str]) -> dict[str, str]:
        texts = {
            "geometry.csv": geometry_csv(self),
            "geometry.json": geometry_json(self),
            "angles.tlt": imod.tlt_text(self),
            "alignment.xf": imod.xf_text(self),
            SUMMARY: summary_json(self, files),
        }
        for kind in astra_export.astra_kinds(self):
            texts[f"astra_{kind}.txt"] = astra_export.astra_text(self, kind)
        if (page := self._contents.report(self)) is not None:
            texts["report.html"] = page
        return texts


def _assembled(layout: StackLayout, slabs: Iterator[Slab]) -> NDArray[np.float32]:
    try:
        whole = np.empty(layout.stored_shape, np.float32)
    except MemoryError:
        raise InputError(
            f"This stack needs {layout.size_bytes / 1e9:,.0f} GB of memory. "
            "Use save(), which writes it a slab at a time."
        ) from None
    layout.fill(whole, slabs)
    return whole
