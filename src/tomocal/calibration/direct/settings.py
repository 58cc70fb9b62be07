"""What a user may set in the direct method."""

from dataclasses import dataclass

from tomocal.geometry import checks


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
    mirrors: bool = True
    """Whether a Unet's answers to the mirror images of its input are averaged."""
    seed: int = 0
    """Picks the held-out pixels and the samples behind the error bars."""

    def __post_init__(self) -> None:
        for name in ("smoothing", "effort", "angle_prior_deg"):
            checks.positive(f"method.{name}", getattr(self, name))
        for name in ("nonnegative", "mirrors"):
            checks.flag(f"method.{name}", getattr(self, name))
        checks.seed("method.seed", self.seed)
