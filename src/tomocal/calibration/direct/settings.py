"""What a user may set in the direct method."""

from dataclasses import dataclass

from tomocal.errors import InputError
from tomocal.geometry import checks

K = dict(tv=0.7, eps=0.15, neg=3.0, pd=0.7, edge=20, known=1, added=1)


@dataclass(frozen=True)
class DirectSettings:
    smoothing: float = 1.0
    """Multiplies the strength of the image prior, which is otherwise set from the noise."""
    nonnegative: bool = True
    """Whether negative image values are penalised. Turn it off for signed contrast."""
    effort: float = 1.0
    """Multiplies the number of Gauss–Newton steps."""
    angle_prior_deg: float = 2.0
    """The angle error assumed until the data show its size; the error bar if they never do."""
    seed: int = 0
    """Picks the held-out pixels and the samples behind the error bars."""

    def __post_init__(self) -> None:
        for name in ("smoothing", "effort", "angle_prior_deg"):
            checks.positive(f"method.{name}", getattr(self, name))
        if not isinstance(self.nonnegative, bool):
            raise InputError(f"method.nonnegative must be true or false, not {self.nonnegative!r}.")
        if isinstance(self.seed, bool) or not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"method.seed must be a whole number from 0 up, not {self.seed!r}.")
