"""What a scanner's settings file says of its scan."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans.limits import MAX_VIEWS


@dataclass(frozen=True, eq=False, kw_only=True)
class Acquisition:
    """Lengths are in mm, and `pixel_size` is that of the stored images, on the detector.

    `other_pixel_size` follows from other entries, and agrees but for some binning. The images are
    numbered after their `prefix`, in the file's folder or its `subfolder`, and `white` is their
    open beam. Offsets and the sense of rotation are not read, since their signs cannot be checked.
    """

    vendor: str
    path: Path
    source_origin: float
    source_detector: float
    pixel_size: float
    other_pixel_size: float | None
    views: int
    first_deg: float = 0.0
    step_deg: float
    logged_deg: NDArray[np.float64] | None = None
    log: Path | None = None
    lean_deg: float = 0.0
    detector: tuple[int, int] | None = None
    prefix: str = ""
    subfolder: str = ""
    flat_prefix: str | None = None
    dark_prefix: str | None = None
    white: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.source_origin <= self.source_detector or not self.pixel_size > 0:
            raise InputError(
                f"{self.path} gives {self.source_origin:g} mm from source to axis, "
                f"{self.source_detector:g} mm to the detector and pixels of {self.pixel_size:g} "
                "mm, which no scanner has. Correct it, or name the images and set operator=cone."
            )
        if self.views > MAX_VIEWS:
            raise InputError(f"{self.path} claims more than the limit of {MAX_VIEWS:,} views.")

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
