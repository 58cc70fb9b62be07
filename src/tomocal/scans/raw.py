"""What a reader finds in a file, before any of it is interpreted."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry import FanBeam
from tomocal.scans.frames import Frames


@dataclass(frozen=True, eq=False)
class Angles:
    """`unit` is as the source spells it. An .mdoc `may_be_reordered` relative to its stack."""

    values: NDArray[np.float64]
    source: str
    unit: str | None = None
    may_be_reordered: bool = False
    pixel_size_angstrom: float | None = None
    axis_hint: str | None = None


@dataclass(eq=False)
class RawScan:
    """`signal` and `axis` are set where the format fixes them.

    `angles_problem` is the error to raise unless the user supplies the angles.
    """

    frames: Frames
    format: str
    angles: Angles | None = None
    angles_problem: str | None = None
    flat: Frames | None = None
    dark: Frames | None = None
    signal: str | None = None
    axis: str | None = None
    axis_hint: str | None = None
    is_tilt_series: bool = False
    pixel_size: float | None = None
    length_unit: str | None = None
    fan: FanBeam | None = None
    inputs: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
