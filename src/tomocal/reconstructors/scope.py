"""What a Unet was trained for."""

from dataclasses import dataclass

import numpy as np

from tomocal.errors import InputError
from tomocal.operators import Operator

_PITCH_TOLERANCE = 0.05
_ANGLE_TOLERANCE_DEG = 5.0
_NOISE_TOLERANCE_DB = 0.5


@dataclass(frozen=True)
class Scope:
    """A parallel-beam geometry and a range of measurement SNRs.

    `pitch` is the detector's pixel size over the image's. The views cover `span_deg` around
    `middle_deg`.
    """

    dimensions: int
    size: int
    views: int
    middle_deg: float
    span_deg: float
    pitch: float
    lowest_snr: float
    highest_snr: float

    @classmethod
    def of(cls, operator: Operator, lowest_snr: float, highest_snr: float) -> "Scope":
        geometry = operator.geometry
        if geometry.crosses_slices:
            raise InputError(
                "There are no Unets for a cone beam or laminography. "
                "Evaluate those with reconstructor=fbp or reconstructor=least_squares."
            )
        angles = geometry.angles_deg
        return cls(
            dimensions=len(operator.image_shape),
            size=operator.grid.size,
            views=geometry.views,
            middle_deg=round(float(angles.min() + angles.max()) / 2, 6),
            span_deg=round(float(np.ptp(angles)) * angles.size / max(angles.size - 1, 1), 6),
            pitch=round(geometry.pixel_size_at_axis / operator.grid.pixel_size, 6),
            lowest_snr=float(lowest_snr),
            highest_snr=float(highest_snr),
        )

    def mismatches(self, operator: Operator, measurement_snr: float | None = None) -> list[str]:
        """How a use departs from this scope; empty if it fits. An unknown SNR is not checked."""
        used = Scope.of(operator, self.lowest_snr, self.highest_snr)
        # Where a half turn starts does not matter; where a missing wedge lies does.
        has_wedge = self.span_deg < 180 - _ANGLE_TOLERANCE_DEG
        turned = abs((used.middle_deg - self.middle_deg + 90) % 180 - 90) * has_wedge
        snr = self.lowest_snr if measurement_snr is None else measurement_snr
        departures = {
            f"{self.dimensions}D, not {used.dimensions}D": used.dimensions != self.dimensions,
            f"images {self.size} pixels wide, not {used.size}": used.size != self.size,
            f"{self.views} views, not {used.views}": used.views != self.views,
            f"views over {self._angles}, not {used._angles}": (
                max(abs(used.span_deg - self.span_deg), turned) > _ANGLE_TOLERANCE_DEG
            ),
            f"detector pixels of {self.pitch:.2f} image pixels, not {used.pitch:.2f}": (
                abs(used.pitch / self.pitch - 1) > _PITCH_TOLERANCE
            ),
            "parallel beam, not fan beam": operator.geometry.fan is not None,
            f"a measurement SNR of {self.lowest_snr:g} to {self.highest_snr:g} dB, not {snr:.3g}": (
                max(self.lowest_snr - snr, snr - self.highest_snr) > _NOISE_TOLERANCE_DB
            ),
        }
        return [text for text, departs in departures.items() if departs]

    @property
    def _angles(self) -> str:
        half = self.span_deg / 2
        return f"{self.middle_deg - half:.0f}° to {self.middle_deg + half:.0f}°"
