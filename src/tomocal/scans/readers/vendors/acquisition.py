"""What a scanner's settings file says of its scan."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans.limits import MAX_VIEWS

MOST_PARTS = 100
BY_HAND = "Name the images themselves, with their angles and operator=helical, or with vectors."
# In mm. Both lie far beyond any laboratory scanner.
_SMALLEST_VOXEL, _LONGEST_BEAM = 1e-7, 1e6


@dataclass(frozen=True)
class ImageNames:
    """A scanner writes the scan's name, the `separator`, and a counter that starts at `first`.

    `names` are what the scan may be called, likeliest first, and `digits` the counter's possible
    widths. Unless it `is_named`, the settings file does not say which of them is right.
    """

    names: tuple[str, ...] = ()
    separator: str = ""
    digits: tuple[int, ...] = ()
    first: int = 0
    is_named: bool = True

    @property
    def prefixes(self) -> list[str]:
        return [name + self.separator for name in self.names if name]


@dataclass(frozen=True, eq=False, kw_only=True)
class Acquisition:
    """Lengths are in mm, and `pixel_size` is that of the stored images, on the detector.

    `other_pixel_size` follows from other entries, and agrees but for some binning. The `images`
    lie in the file's folder or its `subfolder`, and `white` is their open beam. Angles are as the
    maker counts them, which is against our way if it `turns_back`. A tall object may have been
    scanned in several `parts`, of which this is the one at the stage's `position`. A helix has a
    `rise` in each turn, which is 0 if the file does not tell it.
    """

    vendor: str
    path: Path
    source_origin: float
    source_detector: float
    pixel_size: float
    other_pixel_size: float | None
    pixel_aspect: float = 1.0
    views: int
    first_deg: float = 0.0
    step_deg: float
    logged_deg: NDArray[np.float64] | None = None
    log: Path | None = None
    turns_back: bool = False
    lean_deg: float = 0.0
    detector: tuple[int, int] | None = None
    images: ImageNames
    subfolder: str = ""
    flat_prefix: str | None = None
    dark_prefix: str | None = None
    white: float | None = None
    parts: tuple[str, ...] = ()
    position: float | None = None
    rise: float | None = None

    def __post_init__(self) -> None:
        is_ordered = 0 < self.source_origin <= self.source_detector < _LONGEST_BEAM
        if not (is_ordered and _SMALLEST_VOXEL < self.voxel_size < self.source_origin):
            raise InputError(
                f"{self.path} gives {self.source_origin:g} mm from source to axis, "
                f"{self.source_detector:g} mm to the detector and pixels of {self.pixel_size:g} "
                "mm, which no scanner has. Correct it, or name the images and set operator=cone."
            )
        if self.views > MAX_VIEWS:
            raise InputError(f"{self.path} claims more than the limit of {MAX_VIEWS:,} views.")
        if not abs(self.step_deg) < 360:
            raise InputError(f"{self.path} gives steps of {self.step_deg:g}°. Correct it.")

    @property
    def prefix(self) -> str:
        """Of the images' names, if the file states it."""
        return next(iter(self.images.prefixes), "") if self.images.is_named else ""

    @property
    def voxel_size(self) -> float:
        return self.pixel_size * self.source_origin / self.source_detector

    @property
    def angles_deg(self) -> NDArray[np.float64]:
        return self.angles_and_source[0]

    @property
    def angles_and_source(self) -> tuple[NDArray[np.float64], Path]:
        """Of the `views`. Many scanners take one more at the end, which they do not count."""
        if self.log and self.logged_deg is not None and len(self.logged_deg) >= self.views:
            return self.logged_deg[: self.views], self.log
        return self.first_deg + self.step_deg * np.arange(self.views), self.path
