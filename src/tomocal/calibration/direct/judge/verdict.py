"""The verdict on a fit, from errors on held-out pixels."""

import math
from dataclasses import dataclass

from torch import Tensor

from tomocal.calibration.result import Evidence, Verdict

_SIGNIFICANT = 3.0
# A gain smaller than this share of the squared error is not worth a changed geometry.
_WORTHWHILE = 0.01
_MOST_UNEXPLAINED = 0.04


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    evidence: Evidence
    keep_fit: bool
    warnings: tuple[str, ...] = ()


def judge(nominal: Tensor, calibrated: Tensor, spread: Tensor, noise: float) -> Judgement:
    """Compare the errors of the two geometries, and of a featureless prediction (`spread`)."""
    both = nominal.isfinite() & calibrated.isfinite()
    before, after, blank = (errors[both].double() for errors in (nominal, calibrated, spread))
    evidence = Evidence(_rms(before), _rms(after), noise)
    if not _clearly_lower(after, blank):
        reason = (
            "No object stands out: the reconstruction predicts unseen measurements no better "
            "than a blank image does. The geometry was left as it was."
        )
        return Judgement("unreliable", evidence, False, (reason,))
    better = _clearly_lower(after, before)
    left = _rms(after if better else before) ** 2
    unexplained = (left - noise**2) / max(_rms(blank) ** 2 - noise**2, 1e-30)
    if left > 2 * noise**2 and unexplained > _MOST_UNEXPLAINED:
        reason = (
            f"No geometry was found that makes the views agree: {math.sqrt(unexplained):.0%} of "
            "the signal stays unexplained. Check the angles, the kind of signal and the direction "
            "of the axis; the object may also have moved or changed."
        )
        return Judgement("unreliable", evidence, better, (reason,))
    return Judgement("improved" if better else "unchanged", evidence, better)


def _rms(errors: Tensor) -> float:
    return math.sqrt(errors.square().mean())


def _clearly_lower(errors: Tensor, rivals: Tensor) -> bool:
    gain = float((rivals.square() - errors.square()).sum())
    # The gain is Σ d² + 2 d·e for the predictions' difference d; only the second term is luck.
    luck = 2 * float(((rivals - errors) * errors).norm())
    return gain > max(_SIGNIFICANT * luck, _WORTHWHILE * float(rivals.square().sum()))
