"""A scan ready for calibration."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import listed
from tomocal.geometry import ScanGeometry
from tomocal.geometry.gaps import fill_invalid
from tomocal.geometry.imod_frame import ImodFrame
from tomocal.scans.frames import ALL, Views, as_slice
from tomocal.scans.preparation.background import Background
from tomocal.scans.preparation.rows import Block, Mask, RowReader, Values
from tomocal.scans.settings import ScanSettings

# How far to look for a valid row when a whole row is dead.
_ROW_REACH, _ROWS_FOR_MEANS = 4, 64
_MASKED = (
    ("measurement", "NaN, counts at or below the dark field, or bad detector pixels."),
    ("zinger", "spikes that the neighbouring views do not show (override: zingers=false)."),
    (
        "saturated measurement",
        "the detector was at the top of its range, so grey levels are off (override: "
        "saturation=false).",
    ),
)


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """Line integrals read on demand, with the nominal geometry and what was understood.

    A scan with a horizontal `axis` is transposed, so that columns always run across the axis.
    Row 0 is row `first_row` of the `input_rows` that the file has after that. `row_signal` says
    how much of the object each upright row holds. A scan from files has an `identity`, which
    changes with those files, with how they are read and with the code. `geometry` is that of what
    `read` gives, which is binned by `binning`. The fit and the images are computed on the torch
    `device`. The `specimen` is "compact" or a "plate", and `signal` is what the raw values are.
    If only some of the `input_columns` are read, these are the `picked_columns`.
    `fresnel_px` is the length of Paganin's filter at δ/β = 1, if the `settings` tell it.
    A scan that `is_helix` may not say how steep. Nobody has stated the blocks in `guessed`.
    A scan may consist of `parts`, whose stage may have stated its `position` along the axis.
    `times` say when each view was taken, from 0 to 1.
    """

    name: str
    geometry: ScanGeometry
    used: Mask
    notes: tuple[str, ...]
    length_unit: str | None
    axis: str
    first_row: int
    input_rows: int
    row_signal: NDArray[np.float64]
    inputs: tuple[Path, ...] = field(repr=False)
    _warnings: tuple[str, ...] = field(repr=False)
    _reader: RowReader = field(repr=False)
    _background: Background = field(repr=False)
    _masked: dict[int, NDArray[np.intp]] = field(repr=False)
    identity: str | None = field(default=None, repr=False)
    binning: int = 1
    device: str = "cpu"
    frame: ImodFrame = field(default_factory=ImodFrame, repr=False)
    specimen: str = "compact"
    is_tilt_series: bool = field(default=False, repr=False)
    specimen_is_set: bool = field(default=False, repr=False)
    _padding: Mask | None = field(default=None, repr=False)
    signal: str | None = field(default=None, repr=False)
    angles_negated: bool = field(default=False, repr=False)
    centre_row_is_set: bool = False
    picked_columns: range | None = None
    input_columns: int | None = None
    settings: ScanSettings = field(default_factory=ScanSettings, repr=False)
    fresnel_px: float | None = field(default=None, repr=False)
    other_devices: tuple[str, ...] = field(default=(), repr=False)
    is_helix: bool = field(default=False, repr=False)
    guessed: tuple[str, ...] = field(default=(), repr=False)
    parts: tuple["PreparedScan", ...] = field(default=(), repr=False)
    position: float | None = field(default=None, repr=False)
    times: NDArray[np.float64] | None = field(default=None, repr=False)

    @property
    def devices(self) -> tuple[str, ...]:
        """Those that share a volume's slabs."""
        return self.device, *self.other_devices

    @cached_property
    def derived(self) -> dict[Hashable, Any]:
        """What later stages have made of this very scan, and would rather not make again."""
        return {}

    @property
    def unbinned(self) -> "PreparedScan":
        return self

    @property
    def first_column(self) -> int:
        return self.picked_columns.start if self.picked_columns else 0

    def read(self, rows: slice = ALL, views: slice = ALL) -> tuple[Values, Mask]:
        """Line integrals and their validity, both (view, row, column) even for one sinogram.

        Invalid pixels are interpolated unless saturated, and unused views and vacuum are zero.
        """
        wanted = range(self.first_row, self.first_row + (self.geometry.rows or 1))[rows]
        chosen = np.arange(self.geometry.views)[views]
        if wanted.step < 0 or (chosen.size > 1 and chosen[0] > chosen[1]):
            values, valid = self.read(
                _forwards(rows, self.geometry.rows or 1), _forwards(views, self.geometry.views)
            )
            flip = tuple(slice(None, None, -1 if (s.step or 1) < 0 else 1) for s in (views, rows))
            return values[flip].copy(), valid[flip].copy()
        block, used = self._reader.read(as_slice(wanted), chosen), self.used[chosen]
        values, valid = block.values, block.valid
        if chosen.size == self.geometry.views:
            self._masked.update(count_masked(block, used, wanted))
        values -= self._background.of(chosen, values.shape[-1])
        empty = ~block.measured.any(axis=-1) & used[:, None]
        for index in np.flatnonzero(empty.any(axis=0)):
            values[empty[:, index], index] = self._between_rows(
                wanted[index], chosen[empty[:, index]]
            )
        values[~used], valid[~used] = 0, False
        return values, valid

    def headroom(self, rows: slice) -> Values | None:
        """(row, column): the most that a masked pixel without matter can have hidden."""
        wanted = range(self.first_row, self.first_row + (self.geometry.rows or 1))[rows]
        return self._reader.headroom(as_slice(wanted))

    def whole_view(self, view: int) -> Values:
        """All of the input's rows, with their defects: finding those takes many views."""
        values, valid = self._reader.conversion(self._reader.frames.read(np.array([view])), ALL)
        fill_invalid(values, valid)
        return (values - self._background.of(np.array([view]), values.shape[-1]))[0]

    @cached_property
    def view_means(self) -> Values:
        """Over a sample of the rows."""
        step = max(1, (self.geometry.rows or 1) // _ROWS_FOR_MEANS)
        return self.read(slice(step // 2, None, step))[0].mean(axis=(1, 2))

    @property
    def is_transmission(self) -> bool:
        """Whether the line integrals are known to be the logarithm of a transmitted beam."""
        return self._reader.conversion.logarithm

    @property
    def dark_level(self) -> float:
        """The usual raw value without a beam."""
        return float(np.nan_to_num(np.nanmedian(self._reader.conversion.dark[::8, ::8])))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the input. Pixel counts cover the rows that have been read so far."""
        rows = sorted(self._masked)
        total = self.geometry.rows or 1
        scope = "" if len(rows) == total else f" in the {len(rows)} of {total} rows examined"
        defects = self._reader.defects
        found = []
        examined = len(rows) * self.used.sum() * self.geometry.columns
        counts = np.sum(list(self._masked.values()), axis=0).tolist()
        dead = defects.dead[rows]
        if self._padding is not None:  # A note has told of it.
            counts[0] -= int(self._padding[rows].sum() * self.used.sum())
            dead = dead & ~self._padding[rows]
        for masked, (noun, why) in zip(counts, _MASKED, strict=True):
            if masked:
                amount = f"{masked:,} {noun}{'s' * (masked > 1)}{scope}"
                found.append(f"Masked {amount} ({100 * masked / examined:.2g}%): {why}")
        for action, pixels in (
            ("Masked {} dead or erratic detector pixel{}", dead),
            ("Corrected {} gain stripe{}", defects.striped[rows]),
        ):
            if count := int(pixels.sum()):
                columns = np.flatnonzero(pixels.any(axis=0)) + self.first_column
                across = "column" if self.axis == "vertical" else "image row"
                found.append(
                    f"{action.format(f'{count:,}', 's' * (count > 1))}{scope}, at "
                    f"{listed(across, columns)} (override: stripes=false)."
                )
        return (*self._warnings, *found)

    def _between_rows(self, row: int, views: Views) -> Values:
        """The mean of the nearest valid rows, or vacuum."""
        near = range(max(0, row - _ROW_REACH), min(self.input_rows, row + _ROW_REACH + 1))
        block = self._reader.read(as_slice(near), views)
        values = block.values - self._background.of(views, block.values.shape[-1])
        valid = block.measured
        distance = np.where(valid.any(axis=-1), np.abs(np.array(near) - row), np.inf)
        nearest = np.isfinite(distance) & (distance == distance.min(axis=1, keepdims=True))
        count = np.maximum(nearest.sum(axis=1, keepdims=True), 1)
        return ((values * nearest[..., None]).sum(axis=1) / count).astype("f4")


def count_masked(block: Block, used: Mask, rows: range) -> dict[int, NDArray[np.intp]]:
    """For each row, how many pixels were not measured, are zingers and are saturated."""
    masks = ~block.measured, block.zingers, block.saturated
    counts = np.stack([mask.sum(axis=-1)[used].sum(axis=0) for mask in masks], axis=1)
    return dict(zip(rows, counts, strict=True))


def _forwards(part: slice, size: int) -> slice:
    indices = range(size)[part]
    return as_slice(indices if indices.step > 0 else indices[::-1])
