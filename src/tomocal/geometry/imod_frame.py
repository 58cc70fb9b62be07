"""How our (u, v) relate to the images and the axis angle as IMOD sees them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class ImodFrame:
    """Our columns are the image's rows if `transposed`. IMOD reads a `y_inverted` file bottom up.

    With a `known_hand`, v runs the way that the stated axis does. Otherwise it keeps close to the
    images' own order, and so does IMOD's aligned Y.
    """

    transposed: bool = False
    y_inverted: bool = False
    known_hand: bool = False

    @property
    def from_raw(self) -> NDArray[np.float64]:
        """From IMOD's raw (X, Y) to our (column, row)."""
        matrix = np.diag([1.0, -1.0 if self.y_inverted else 1.0])
        return matrix[::-1] if self.transposed else matrix

    @property
    def aligned_signs(self) -> NDArray[np.float64]:
        """IMOD's aligned (X, Y) are (u, v) times these, so that its images are never mirrored."""
        along = -1.0 if self.y_inverted and not self.known_hand else 1.0
        return np.array([along * round(np.linalg.det(self.from_raw)), along])

    def tilt_deg(self, axis_angle_deg: float) -> float:
        """`ScanGeometry`'s tilt for an axis that lies this far counterclockwise from +Y.

        >>> round(ImodFrame(transposed=True, known_hand=True).tilt_deg(-85), 6)
        5.0
        """
        angle = np.deg2rad(axis_angle_deg)
        column, row = self.aligned_signs[1] * self.from_raw @ [-np.sin(angle), np.cos(angle)]
        return round(float(np.rad2deg(np.arctan2(column, row))), 9) + 0.0

    def axis_angle_deg(self, tilt_deg: float) -> float:
        """The inverse of `tilt_deg`."""
        tilt = np.deg2rad(tilt_deg)
        x, y = self.aligned_signs[1] * self.from_raw.T @ [np.sin(tilt), np.cos(tilt)]
        return round(float(np.rad2deg(np.arctan2(-x, y))), 9) + 0.0
