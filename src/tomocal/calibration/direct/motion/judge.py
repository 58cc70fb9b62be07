"""Whether a motion is real: it must predict data that its fit has not seen."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import subspace_angles
from torch import Tensor
from torch.nn.functional import avg_pool2d

from tomocal.calibration.result import Decision
from tomocal.model.block import Array
from tomocal.operators.transfers import download

FEWEST_HIDDEN = 4
# An RMS displacement of less, in the fit's pixels, is not worth a correction.
LEAST_PX = 0.06
# The share of the error to remove, and in standard errors: six views of seven suffice.
_LEAST_SHARE, _SIGNIFICANT = 0.1, 1.8
# Detail is what differs from the mean over a square of so many pixels a side.
_DETAIL = 5

NO_SIGN = Decision("motion", False, "What the fit leaves unexplained shows no sign of any.")
TOO_FEW_VIEWS = Decision("motion", False, "There are too few views to hold any out.")


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each hidden view's mean squared error after the `change` that suits its own unknowns to it.

    `detail` is that of the error's fine part.
    """

    errors: Array
    detail: Array
    change: Array

    @classmethod
    def of(cls, residual: Tensor, weights: Tensor, change: Array) -> "HeldOut":
        sums, areas = (
            avg_pool2d(one, _DETAIL, 1, _DETAIL // 2) for one in (weights * residual, weights)
        )
        errors, detail = download(
            *(
                (weights * one.square()).sum((1, 2)) / weights.sum((1, 2))
                for one in (residual, residual - sums / areas.clamp(min=1e-30))
            )
        )
        return cls(errors.clip(1e-30), detail.clip(1e-30), change)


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


def is_better(tried: HeldOut, rival: HeldOut) -> bool:
    """A field can imitate scatter or hardening in unseen views too, but that blurs the detail."""
    is_sharper = np.log(rival.detail / tried.detail).mean() > 0
    return ViewGain.of(tried.errors, rival.errors).is_clear and bool(is_sharper)


def decided(tried: HeldOut, rival: HeldOut, size_px: float) -> Decision:
    gain, kept = ViewGain.of(tried.errors, rival.errors), False
    if not gain.is_clear:
        reason = "One was tried, and predicts held-out views no better, or not clearly so."
    elif not is_better(tried, rival):
        reason = "One was tried, and predicts the fine detail of held-out views worse."
    elif kept := size_px > LEAST_PX:
        reason = f"It removes {gain.share:.0%} of the squared error in predicting held-out views."
    else:
        reason = "One was tried, and is too small to matter."
    return Decision("motion", kept, reason)


def goes_round(courses: Array, angles_deg: Array) -> bool:
    """Whether two fields turn with the views, as those do that imitate a cone or a lens."""
    for multiple in (1, 2):
        turned = multiple * np.deg2rad(angles_deg)
        circle = np.c_[np.cos(turned), np.sin(turned)]
        if (subspace_angles(circle - circle.mean(0), courses) < np.pi / 4).sum() == 2:
            return True
    return False
