"""Everything about a calibrated scan except its images: what files and pages are made from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.result import Cause, Decision, Evidence, Uncertainty, Verdict
from tomocal.geometry import ImageGrid, ScanGeometry


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """`geometry` covers rows `first_row` onwards of the scan's `input_rows`."""

    geometry: ScanGeometry = field(repr=False)
    nominal: ScanGeometry = field(repr=False)
    uncertainty: Uncertainty = field(repr=False)
    used: NDArray[np.bool_] = field(repr=False)
    grid: ImageGrid
    verdict: Verdict | None
    evidence: Evidence | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    scan: str
    length_unit: str | None
    axis: str
    first_row: int = field(repr=False)
    input_rows: int = field(repr=False)
    decisions: tuple[Decision, ...] = field(default=(), repr=False)
    cause: Cause | None = None

    @property
    def kept(self) -> tuple[str, ...]:
        """The groups of unknowns whose corrections were kept."""
        return tuple(decision.unknown for decision in self.decisions if decision.kept)
