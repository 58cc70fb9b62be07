"""What a Unet was trained for."""

from dataclasses import dataclass

import numpy as np

from tomocal.operators import Operator

_PITCH_TOLERANCE = 0.05
_ANGLE_TOLERANCE_DEG = 5.0
_NOISE_TOLERANCE_DB = 0.5
_FAN_TOLERANCE_DEG, _PHOTON_FACTOR = 2.0, 2.0


@dataclass(frozen=True)
class Scope:
    """A geometry, and a range of measurement SNRs or else a count of `photons`.

    `pitch` is the detector's pixel size over the image's. The views cover `span_deg` around
    `middle_deg`. The image's width subtends `fan_deg` at the source, and the rays of a cone or
    of laminography cross slices. A `perturbed` Unet was trained on wrong angles.
    """

    dimensions: int
    size: int
    views: int
    middle_deg: float
    span_deg: float
    pitch: float
    lowest_snr: float
    highest_snr: float
    fan_deg: float = 0.0
    lean_deg: float = 0.0
    crosses_slices: bool = False
    photons: float | None = None
    perturbed: bool = False

    @classmethod
    def of(cls, operator: Operator, lowest_snr: float, highest_snr: float) -> "Scope":
        geometry = operator.geometry
        fan = geometry.fan and 2 * np.arctan(operator.grid.width / 2 / geometry.fan.source_origin)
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
            fan_deg=round(float(np.rad2deg(fan or 0.0)), 6),
            lean_deg=float(geometry.lean_deg),
            crosses_slices=bool(geometry.crosses_slices),
        )

    def mismatches(
        self, operator: Operator, measurement_snr: float | None = None, photons: float | None = None
    ) -> list[str]:
        """How a use departs from this scope; empty if it fits. Unknown noise is not checked."""
        used = Scope.of(operator, self.lowest_snr, self.highest_snr)
        # Where a half turn starts does not matter; where a missing wedge lies does.
        has_wedge = self.span_deg < 180 - _ANGLE_TOLERANCE_DEG
        turned = abs((used.middle_deg - self.middle_deg + 90) % 180 - 90) * has_wedge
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
            f"{self._beam}, not {used._beam}": (
                used.crosses_slices != self.crosses_slices
                or bool(used.fan_deg) != bool(self.fan_deg)
                or abs(used.fan_deg - self.fan_deg) > _FAN_TOLERANCE_DEG
                or abs(used.lean_deg - self.lean_deg) > _ANGLE_TOLERANCE_DEG
            ),
        }
        found = [text for text, departs in departures.items() if departs]
        return found + self._noise_mismatch(measurement_snr, photons)

    def _noise_mismatch(self, snr: float | None, photons: float | None) -> list[str]:
        own = f"a measurement SNR of {self.lowest_snr:g} to {self.highest_snr:g} dB"
        if self.photons is not None:
            own = f"{self.photons:g} photons"
        if photons is not None:
            fits = 1 / _PHOTON_FACTOR <= (self.photons or 0) / photons <= _PHOTON_FACTOR
            return [] if fits else [f"{own}, not {photons:g} photons"]
        if snr is None:
            return []
        beyond = max(self.lowest_snr - snr, snr - self.highest_snr)
        fits = self.photons is None and beyond <= _NOISE_TOLERANCE_DB
        return [] if fits else [f"{own}, not {snr:.3g} dB"]

    @property
    def _beam(self) -> str:
        kind = "cone" if self.crosses_slices else "fan"
        beam = f"{kind} beam of {self.fan_deg:.0f}°" if self.fan_deg else "parallel beam"
        return f"{beam} that leans by {self.lean_deg:.0f}°" if self.lean_deg else beam

    @property
    def _angles(self) -> str:
        half = self.span_deg / 2
        return f"{self.middle_deg - half:.0f}° to {self.middle_deg + half:.0f}°"
