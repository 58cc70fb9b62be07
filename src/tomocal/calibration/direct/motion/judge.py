"""Whether a motion is real: it must predict data that its fit has not seen."""

import math
from dataclasses import dataclass

import numpy as np

from tomocal.calibration.result import Decision
from tomocal.model.block import Array

FEWEST_HIDDEN = 4
# An RMS displacement of less, in the fit's pixels, is not worth a correction.
LEAST_PX = 0.06
# The share of the error to remove, and in standard errors: six views of seven suffice.
_LEAST_SHARE, _SIGNIFICANT = 0.1, 1.8

NO_SIGN = Decision("motion", False, "What the fit leaves unexplained shows no sign of any.")
TOO_FEW_VIEWS = Decision("motion", False, "There are too few views to hold any out.")


@dataclass(frozen=True)
class ViewGain:
    """The share of a rival's squared error that is removed, and its `significance`.

    The pixels of a view share their errors, so only whole views count as samples. Few views may
    show a motion, and one beside a sudden slip cannot be predicted. So a gain counts both in all
    views together and in most of them.
    """

    share: float
    significance: float

    @classmethod
    def of(cls, errors: Array, rivals: Array) -> "ViewGain":
        logs = np.log(rivals / errors)
        by_size = logs.mean() / (logs.std(ddof=1) + 1e-30)
        significance = max(by_size, np.sign(logs).mean()) * math.sqrt(len(logs))
        pooled, usual = errors.sum() / rivals.sum(), np.median(errors / rivals)
        return cls(1 - float(min(pooled, usual)), float(significance))

    @property
    def is_clear(self) -> bool:
        return self.share > _LEAST_SHARE and self.significance > _SIGNIFICANT


def decided(gain: ViewGain, size_px: float) -> Decision:
    kept = gain.is_clear and size_px > LEAST_PX
    if kept:
        reason = f"It removes {gain.share:.0%} of the squared error in predicting held-out views."
    elif gain.is_clear:
        reason = "One was tried, and is too small to matter."
    else:
        reason = "One was tried, and predicts held-out views no better, or not clearly so."
    return Decision("motion", kept, reason)
