"""Published methods to compare with. See docs/baselines.md."""

from tomocal.calibration.baselines.adaptation import AdaptationMethod
from tomocal.calibration.baselines.perturbed_unet import PerturbedUnetMethod
from tomocal.calibration.baselines.total_variation import AlternatingTvMethod

__all__ = ["AdaptationMethod", "AlternatingTvMethod", "PerturbedUnetMethod"]
