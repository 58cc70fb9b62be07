"""How a Unet is trained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tomocal.errors import InputError
from tomocal.geometry import checks

_WARM_UP = 0.04
_CHOICES = {"loss": ("mse", "snr"), "schedule": ("constant", "one_cycle")}


@dataclass(frozen=True)
class Recipe:
    """The settings of a training run; conf/recipe/default.yaml explains each."""

    epochs: int = 16
    batch_size: int = 2
    learning_rate: float = 1.5e-3
    schedule: str = "one_cycle"
    loss: str = "snr"
    augment: bool = True
    disc_fraction: float = 0.0
    fine_fraction: float = 0.0
    frozen_norm_fraction: float = 0.0
    slab: int | None = None

    def __post_init__(self) -> None:
        checks.count("recipe.epochs", self.epochs)
        checks.count("recipe.batch_size", self.batch_size)
        checks.positive("recipe.learning_rate", self.learning_rate)
        if self.slab is not None:
            checks.count("recipe.slab", self.slab)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"recipe.{name} must be {' or '.join(choices)}, not {value!r}.")
        for name in ("disc_fraction", "fine_fraction", "frozen_norm_fraction"):
            if not 0 <= (share := checks.finite(f"recipe.{name}", getattr(self, name))) <= 1:
                raise InputError(f"recipe.{name} must lie between 0 and 1, not {share}.")

    def rate_factor(self, step: int, total_steps: int) -> float:
        """The share of `learning_rate` to use at `step`."""
        if self.schedule == "constant":
            return 1.0
        warm_up = min(1.0, (step + 1) / (_WARM_UP * total_steps))
        return warm_up * (1 + math.cos(math.pi * min(step / total_steps, 1))) / 2


def snr_range(
    measurement_snr: float | Sequence[float], name: str = "noise.measurement_snr"
) -> tuple[float, float]:
    """(lowest, highest) from one SNR or a pair."""
    values = measurement_snr if isinstance(measurement_snr, list | tuple) else [measurement_snr]
    if len(values) not in (1, 2):
        raise InputError(f"{name} must be one SNR or [low,high], not {values}.")
    snrs = [checks.finite(name, value) for value in values]
    return min(snrs), max(snrs)
