"""How the consistency objective is weighted and minimised."""

from dataclasses import dataclass

from tomocal.errors import InputError
from tomocal.geometry import checks

OPTIMISERS = ("lbfgs", "adam")


@dataclass(frozen=True)
class FitSettings:
    """The settings of one fit. The defaults suit a representation that starts near the data.

    The fit ends after `max_steps`, or after `min_steps` once the loss changes by less than
    `tolerance` in a step. Only Adam uses the learning rates. The detector's positions move by a
    polynomial of `detector_degree` (0 shifts it, 1 also stretches it), or each by itself if that
    is None. The angles wait for `detector_head_start` steps, since they would otherwise bend to
    hide a displaced detector. `wrap_around` lets the angle axis close where the scan allows it.

    Minimised to the end, the consistency term teaches R to slip noise past G. With `refit`, a
    spline or separable field therefore finishes with λ = 0: its smoothed least-squares fit to the
    measurements at the learnt coordinates. `pin_rotation` first removes the angles' mean change.
    """

    consistency_weight: float = 4.0
    optimiser: str = "lbfgs"
    max_steps: int = 200
    min_steps: int = 20
    tolerance: float = 1e-11
    learning_rate: float = 1e-3
    angle_learning_rate_deg: float = 0.03
    detector_learning_rate_px: float = 0.03
    detector_degree: int | None = 1
    detector_head_start: int = 0
    wrap_around: bool = True
    refit: bool = True
    pin_rotation: bool = False

    def __post_init__(self) -> None:
        if self.optimiser not in OPTIMISERS:
            choices = " or ".join(OPTIMISERS)
            raise InputError(f"optimiser must be {choices}, not {self.optimiser!r}.")
        for name in ("max_steps", "min_steps"):
            checks.count(name, getattr(self, name))
        for name in ("learning_rate", "angle_learning_rate_deg", "detector_learning_rate_px"):
            checks.positive(name, getattr(self, name))
        for name in ("consistency_weight", "tolerance", "detector_head_start"):
            if checks.finite(name, getattr(self, name)) < 0:
                raise InputError(f"{name} cannot be negative, as {getattr(self, name)} is.")
        for name in ("wrap_around", "refit", "pin_rotation"):
            checks.flag(name, getattr(self, name))
        degree = self.detector_degree
        if degree is not None and (type(degree) is not int or degree < 0):
            raise InputError(f"detector_degree must be a whole number from 0, not {degree!r}.")
