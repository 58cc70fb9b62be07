"""The result of calibrating a scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.unbinning import unbinned, uncropped
from tomocal.errors import InputError
from tomocal.record import Record
from tomocal.results import astra_export, imod, odl_export, transfer
from tomocal.results.cluster import check_cluster, workers_of
from tomocal.results.computing import Computing
from tomocal.results.contents import Computed, Contents, file_layout
from tomocal.results.exports import REPORT, exports
from tomocal.results.folder import check_destination, publish
from tomocal.results.formats import files_of, stack_names
from tomocal.results.levels import check_levels
from tomocal.results.record import SUMMARY, summary_json
from tomocal.results.stacks import Stack
from tomocal.results.unfinished import scratch_in
from tomocal.results.writing import round_stack, write_stacks
from tomocal.scans import PreparedScan
from tomocal.scans.files import PathLike

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit

UNKNOWN_HAND = (
    "The hand is unknown, so the volume may be the specimen's mirror image: no data can tell the "
    "tilt axis from the one 180° away. Give its angle with axis_angle_deg."
)
_PREVIEW_ROWS = 256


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
        calibration, settings = fit.calibration, dict(settings or {})
        # The other settings may be the caller's own, under any name.
        width = settings.get("corrected_width", Computing.corrected_width)
        margin = Computing(corrected_width=width).corrected_margin(calibration.geometry)
        if scan.binning > 1:
            calibration = unbinned(calibration, scan.unbinned.geometry, scan.binning)
        if scan.picked_columns and scan.input_columns:
            calibration = uncropped(calibration, scan.picked_columns, scan.input_columns)
        cause = calibration.warnings[:1] if calibration.verdict == "unreliable" else ()
        hand = [UNKNOWN_HAND] * (scan.is_tilt_series and not scan.frame.known_hand)
        return cls(
            geometry=calibration.geometry,
            nominal=calibration.nominal,
            uncertainty=calibration.uncertainty,
            used=calibration.used,
            grid=calibration.grid,
            verdict=calibration.verdict,
            evidence=calibration.evidence,
            warnings=tuple(dict.fromkeys((*cause, *scan.warnings, *calibration.warnings, *hand))),
            decisions=calibration.decisions,
            cause=calibration.cause,
            notes=scan.notes,
            settings=settings,
            imaging=calibration.imaging,
            binning=scan.binning,
            corrected_margin=margin,
            scan=scan.name,
            length_unit=scan.length_unit,
            axis=scan.axis,
            first_row=scan.first_row,
            input_rows=scan.input_rows,
            depth=calibration.depth,
            box=calibration.box,
            picked_columns=scan.picked_columns,
            plate=calibration.plate,
            y_inverted=scan.frame.y_inverted,
            known_hand=scan.frame.known_hand,
            signal=scan.signal,
            dark_level=scan.dark_level,
            angles_negated=scan.angles_negated,
            fingerprint=scan.identity,
            leftover=calibration.leftover,
            blocks=calibration.blocks,
            _contents=Computed(scan, fit),
        )

    @cached_property
    def image(self) -> NDArray[np.float32]:
        """The slice (y, x), or the whole volume (row, y, x), in attenuation per unit length."""
        with self._contents.working(self):
            return self._contents.reconstruction(self).whole()

    @cached_property
    def corrected(self) -> NDArray[np.float32]:
        """The line integrals with shifts and tilt undone and the axis in the middle."""
        if (stack := self._contents.corrected(self)) is None:
            raise InputError("This result was saved without its corrected projections.")
        with self._contents.working(self):
            return stack.whole()

    @property
    def resolution(self) -> float | None:
        """The finest period that two halves of the views agree on, in the unit of length."""
        with self._contents.working(self):
            return self._contents.resolution

    def preview(self) -> NDArray[np.float32]:
        """The middle slice, or for a plate a few planes through its middle, from some rows."""
        stack = self._reconstruction()
        rows, depth, width = stack.layout.shape
        with self._contents.working(self):
            if self.plate is None:
                return stack.make(slice(rows // 2, rows // 2 + 1))[0]
            step, reach = max(1, rows // _PREVIEW_ROWS), max(1, width // 64)
            planes = slice(max(0, depth // 2 - reach), depth // 2 + reach)
            lines = [stack.make(slice(row, row + 1))[0, planes] for row in range(0, rows, step)]
        return (
            np.mean(lines, axis=1)[:, : width // step * step].reshape(len(lines), -1, step).mean(2)
        )

    def save(
        self,
        folder: PathLike,
        *,
        format: str = "tiff",
        corrected: bool = True,
        overwrite: bool = False,
        progress: Callable[[float], None] | None = None,
        cluster: Any = None,
        dtype: str = "float32",
        window: Sequence[float] | None = None,
    ) -> Path:
        """Write every output file into `folder`, which is returned. Stacks are streamed.

        `format` is "tiff", "hdf5", "mrc", "zarr" or "slices". `progress` is called with the
        fraction written. `cluster` is "local", a Dask scheduler's address, or a Dask client or
        cluster. With the `dtype` "uint8" or "uint16", the image's whole numbers span the values
        in `window`, by default all of them.
        """
        folder, files = Path(folder).expanduser(), stack_names(format)
        check_cluster(cluster, format)
        check_levels(dtype, window)
        image = files["reconstruction"]
        layout = file_layout(self, suffix := Path(image).suffix)
        floats = image if dtype == "float32" else f"unrounded{suffix}"
        stacks = {floats: replace(self._reconstruction(), layout=layout)}
        if corrected and (stack := self._contents.corrected(self)) is not None:
            stacks[files["corrected"]] = stack
        else:
            del files["corrected"]
        total = sum(stack.layout.size_bytes for stack in stacks.values())
        total += layout.size_bytes // 4 * np.dtype(dtype).itemsize * (floats != image)
        makers = exports(self.geometry, self.nominal, self.scan, self.length_unit)
        names = [one for name in files.values() for one in files_of(name, layout.shape[0])]
        check_destination(
            folder, overwrite, self._contents.inputs, total, [*names, *makers, REPORT]
        )
        # An image that has been handed out may have been edited.
        identity = None if "image" in vars(self) else self._contents.identity
        with self._contents.working(self), scratch_in(folder, self, identity) as scratch:
            with workers_of(cluster, stacks[floats].gpus) as workers:
                cuts = write_stacks(stacks, scratch.files, scratch.receipts, workers, progress)
            levels = None
            if floats != image:
                paths = scratch.files / floats, scratch.files / image
                levels = round_stack(*paths, layout, scratch.receipts, dtype, window)
            texts = {name: make(self) for name, make in makers.items()}
            if (page := self._contents.report(self, cuts)) is not None:
                texts[REPORT] = page
            texts[SUMMARY] = summary_json(self, files, [*names, *texts], levels, self.resolution)
            for name, text in texts.items():
                (scratch.files / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch.files / name).write_text(text, "utf-8", errors="replace", newline="\n")
            publish(scratch, overwrite)
        return folder

    def apply(
        self,
        scan: Any,
        angles: Any = None,
        *,
        reconstruction: str = "auto",
        corrected_width: str = "detector",
        device: Any = "cpu",
        threads: int | None = None,
        thickness: float | str | None = None,
        strength: float | None = None,
        filter: str | None = None,
        box: Sequence[int] | None = None,
        unet: bool | PathLike = True,
        network: Any = None,
        **settings: Any,
    ) -> "Result":
        """Reconstruct another scan, a file or an array, with this geometry and without a fit.

        The other arguments are those of `tomocal.calibrate` and `tomocal.scans.open_scan`.
        """
        image = reconstruction, thickness, strength, filter, box
        asked = Computing(*image, corrected_width, device, threads, unet=unet, network=network)
        prepared = asked.placed(transfer.open_like(self, scan, angles, **settings))
        fit = transfer.reuse(self, prepared, asked)
        return Result.from_fit(prepared, fit, {"geometry": self.scan} | asked.changed)

    def astra_vectors(self, kind: str | None = None) -> NDArray[np.float64]:
        """Each view as ASTRA's `parallel_vec`, `fanflat_vec`, `parallel3d_vec` or `cone_vec`."""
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

    def _reconstruction(self) -> Stack:
        stack = self._contents.reconstruction(self)
        if "image" in vars(self):
            return replace(stack, make=partial(stack.layout.get, self.image))
        return stack
