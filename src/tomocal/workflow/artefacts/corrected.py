"""A scan that is read through one correction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from tomocal.calibration.result import Artefact, Calibration
from tomocal.scans import PreparedScan
from tomocal.scans.frames import ALL
from tomocal.scans.preparation.rows import Mask, Values


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectedScan(PreparedScan, ABC):
    """`value` is the correction's setting. The rest follows from `inner` and the geometry `found`.

    So a saved value gives the same image again, and any rows or views can be read alone.
    """

    setting: ClassVar[str]
    inner: PreparedScan = field(repr=False)
    found: Calibration = field(repr=False)
    value: Any

    @classmethod
    def of(cls, scan: PreparedScan, found: Calibration, value: Any) -> Self:
        key = cls, value, found.geometry, found.used.tobytes()
        if key not in scan.derived:
            same = {one.name: getattr(scan, one.name) for one in fields(PreparedScan)}
            scan.derived[key] = cls(**same, inner=scan, found=found, value=value)
        return scan.derived[key]

    @classmethod
    def chosen(cls, scan: PreparedScan, found: Calibration, setting: Any) -> Artefact | None:
        if setting == "off":
            return None
        if setting != "auto":
            return Artefact(setting, f"{cls.described(scan, setting)}, as set.")
        # A wrong geometry passes for any artefact, and no view of a plate shows the open beam.
        if found.verdict == "unreliable" or found.plate or not (seen := cls.sought(scan, found)):
            return None
        value, evidence = seen
        words = f"{cls.described(scan, value)}. {evidence} (override: {cls.setting})."
        return Artefact(value, words)

    @classmethod
    @abstractmethod
    def sought(cls, scan: PreparedScan, found: Calibration) -> tuple[Any, str] | None:
        """The value and, in words, the evidence for it, if there is enough."""

    @classmethod
    @abstractmethod
    def described(cls, scan: PreparedScan, value: Any) -> str: ...

    @abstractmethod
    def _read(self, rows: slice, views: slice) -> tuple[Values, Mask]:
        """Of neighbouring `rows`, whose slice has both ends."""

    def read(self, rows: slice = ALL, views: slice = ALL) -> tuple[Values, Mask]:
        wanted = range(self.geometry.rows or 1)[rows]
        if wanted.step == 1:
            return self._read(slice(wanted.start, wanted.stop), views)
        values, valid = zip(
            *(self._read(slice(row, row + 1), views) for row in wanted), strict=True
        )
        return np.concatenate(values, axis=1), np.concatenate(valid, axis=1)

    def headroom(self, rows: slice) -> Values | None:
        return self.inner.headroom(rows)

    @property
    def unbinned(self) -> PreparedScan:
        return self.inner.unbinned

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.inner.warnings


def absorbs(scan: PreparedScan) -> bool:
    """Whether the line integrals may be those of a transmitted beam."""
    return scan.is_transmission or scan.signal == "line_integrals"


def rounded(value: float, digits: int = 3) -> float:
    """So that the words give the very value, and the number of threads does not show in it."""
    return float(f"{value:.{digits}g}")
