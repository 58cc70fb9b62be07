"""Cross-validation: how much better one fit predicts held-out data than another."""

from dataclasses import dataclass

import numpy as np

from tomocal.calibration.judge.selection import SIGNIFICANT
from tomocal.model.block import Array

_WORST_ERROR = 10.0


@dataclass(frozen=True)
class Gain:
    """The share of a rival's squared error that a prediction removes, and its standard error."""

    share: float
    error: float

    @classmethod
    def of(cls, errors: Array, rivals: Array) -> "Gain":
        """NaN stands for data that a fit does not predict."""
        both = np.stack([errors, rivals])[:, np.isfinite(errors + rivals)]
        # One spike must not decide the contest.
        limit = _WORST_ERROR * np.abs(both).max(0).sum() / max(1, both.shape[1])
        errors, rivals = both.clip(-limit, limit)
        total = rivals @ rivals + 1e-30
        # The gain is Σ d² + 2 d·e for the predictions' difference d; only the second term varies.
        return cls(
            1 - errors @ errors / total, 2 * np.linalg.norm((rivals - errors) * errors) / total
        )

    @property
    def is_clear(self) -> bool:
        return bool(self.share > SIGNIFICANT * self.error and self.error)


def rms(errors: Array) -> float:
    return float(np.nanmean(np.square(errors)) ** 0.5)
