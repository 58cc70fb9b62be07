"""Which artefacts the user wants corrected. docs/artefacts.md describes each field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry, checks
from tomocal.scans import units

_KEV_ANGSTROM = 12.39842


@dataclass(frozen=True, kw_only=True)
class ArtefactSettings:
    rings: str | float = "auto"
    hardening: str | float | Sequence[float] = "auto"
    phase: str | float = "auto"
    metal: str | float = "auto"
    energy_kev: float | None = None
    propagation_mm: float | None = None
    delta_beta: float | None = None

    def __post_init__(self) -> None:
        for name in ("rings", "hardening", "phase", "metal"):
            value = getattr(self, name)
            if value is False or (isinstance(value, str) and value in ("auto", "off")):
                value = value or "off"  # YAML reads a bare off as false.
            elif name == "hardening":
                value = _rising_curve(value)
            else:
                value = checks.positive(f"{name}, if it is neither auto nor off,", value)
            object.__setattr__(self, name, value)
        for name in ("energy_kev", "propagation_mm", "delta_beta"):
            if (value := getattr(self, name)) is not None:
                checks.positive(name, value)
        known = [value is not None for value in (self.energy_kev, self.propagation_mm)]
        if not all(known) and (any(known) or self.delta_beta):
            raise InputError("Paganin's filter needs both energy_kev and propagation_mm.")
        if self.delta_beta and self.phase != "auto":
            raise InputError("phase and delta_beta both set Paganin's filter. Give only one.")

    def fresnel_px(self, geometry: ScanGeometry, unit: str | None) -> float | None:
        """The length of Paganin's filter at δ/β = 1, if the beam has been described."""
        if self.energy_kev is None or self.propagation_mm is None:
            return None
        if unit is None:
            raise InputError("energy_kev and propagation_mm need the pixel size. Set pixel_size.")
        wavelength = units.convert(_KEV_ANGSTROM / self.energy_kev, "angstrom", unit)
        # A divergent beam acts like a parallel one over a distance that is shorter by this factor.
        magnification = geometry.fan.magnification if geometry.fan else 1.0
        distance = units.convert(self.propagation_mm, "mm", unit) / magnification
        return math.sqrt(wavelength * distance / (4 * math.pi)) / geometry.pixel_size_at_axis


def _rising_curve(value: object) -> tuple[float, float]:
    given = list(value) if np.iterable(value) and not isinstance(value, str) else [value, 0.0]
    name = "hardening, if it is neither auto nor off,"
    if len(given) != 2:
        raise InputError(f"{name} is a number A or a pair [A,B], not {value!r}.")
    square, cube = (checks.finite(name, one) for one in given)
    if square < 0 and square**2 >= 3 * cube:
        raise InputError(f"With hardening={value!r}, more matter would absorb less. Raise it.")
    return square, cube
