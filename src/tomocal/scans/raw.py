"""What a reader finds in a file, before any of it is interpreted."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.geometry import FanBeam, ScanGeometry
from tomocal.scans.frames import Frames


@dataclass(frozen=True)
class AxisAngle:
    """The tilt axis as IMOD counts it, and what states it."""

    degrees: float
    source: str


@dataclass(frozen=True, eq=False)
class Angles:
    """`unit` is as the source spells it. An .mdoc `may_be_reordered` relative to its stack.

    The values are `negated` if the scanner's maker counts the other way.
    """

    values: NDArray[np.float64]
    source: str
    unit: str | None = None
    may_be_reordered: bool = False
    pixel_size_angstrom: float | None = None
    axis_angle: AxisAngle | None = None
    negated: bool = False

    def counted_back(self) -> "Angles":
        return replace(self, values=0.0 - self.values, negated=True)


@dataclass(frozen=True, eq=False)
class Naming:
    """What the file names of a series say, with one value for each stored frame.

    `sort_keys` are the orders that they allow, by description; the frames are in the first.
    `doubt` is the warning to give if their `angles` are used.
    """

    sort_keys: dict[str, NDArray[np.float64]]
    angles: Angles | None = None
    doubt: str | None = None


@dataclass(eq=False)
class RawScan:
    """`signal` and `axis` are set where the format fixes them.

    `angles_problem` is the error to raise unless the user supplies the angles.
    `centres` are the columns that the file's axis position could mean, likeliest first.
    IMOD reads the rows of a `y_inverted` file in the opposite order. `pixel_aspect` is a pixel's
    height over its width. A helix has a `rise`, which is 0 if unknown. A `path` is the whole
    geometry, with the axis along its rows. A part of a scan may have its stage's `position`, and
    the whole has its `other_parts`. `acquired_deg` are the angles in the order of acquisition.
    """

    frames: Frames
    format: str
    angles: Angles | None = None
    angles_problem: str | None = None
    flat: Frames | None = None
    dark: Frames | None = None
    signal: str | None = None
    axis: str | None = None
    axis_angle: AxisAngle | None = None
    y_inverted: bool = False
    is_tilt_series: bool = False
    pixel_size: float | None = None
    length_unit: str | None = None
    fan: FanBeam | None = None
    pixel_is_at_axis: bool = False
    centres: list[float] = field(default_factory=list)
    naming: Naming | None = None
    channels: int = 1
    inputs: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    lean_deg: float = 0.0
    pixel_aspect: float = 1.0
    rise: float | None = None
    path: ScanGeometry | None = None
    position: float | None = None
    guessed: tuple[str, ...] = ()
    other_parts: list["RawScan"] = field(default_factory=list)
    acquired_deg: NDArray[np.float64] | None = None
