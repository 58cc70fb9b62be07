"""The verdict on a fit, from errors on held-out pixels."""

import math
from dataclasses import dataclass

import torch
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
    before, after, blank = (
        errors[both].double().square() for errors in (nominal, calibrated, spread)
    )
    evidence = Evidence(math.sqrt(before.mean()), math.sqrt(after.mean()), noise)
    if not _clearly_lower(after, blank):
        reason = (
            "No object stands out: the reconstruction predicts unseen measurements no better "
            "than a blank image does. The geometry was left as it was."
        )
        return Judgement("unreliable", evidence, False, (reason,))
    better = _clearly_lower(after, before)
    left = float((after if better else before).mean())
    unexplained = (left - noise**2) / max(float(blank.mean()) - noise**2, 1e-30)
    if left > 2 * noise**2 and unexplained > _MOST_UNEXPLAINED:
        reason = (
            f"No geometry was found that makes the views agree: {math.sqrt(unexplained):.0%} of "
            "the signal stays unexplained. Check the angles, the kind of signal and the direction "
            "of the axis; the object may also have moved or changed."
        )
        return Judgement("unreliable", evidence, better, (reason,))
    return Judgement("improved" if better else "unchanged", evidence, better)


def _clearly_lower(squares: Tensor, rivals: Tensor) -> bool:
    gains = rivals - squares
    if len(gains) < 2:
        return False
    spread = float(torch.std(gains)) / math.sqrt(len(gains))
    return float(gains.mean()) > max(_SIGNIFICANT * spread, _WORTHWHILE * float(rivals.mean()))
