"""A reason not to trust a fit."""

from dataclasses import dataclass

from tomocal.calibration.result import Cause


@dataclass(frozen=True)
class Doubt:
    """`message` gives the likely cause and a remedy in plain words."""

    cause: Cause
    message: str
