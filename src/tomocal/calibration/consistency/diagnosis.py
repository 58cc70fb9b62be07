"""Scans on which the consistency objective cannot be trusted, and what is done about them."""

from collections.abc import Collection

from torch import Tensor

from tomocal.geometry.coverage import covered_arc_deg
from tomocal.reconstructors import Fbp, LeastSquares, Reconstructor

_LEAST_SQUARES_ITERATIONS = 12
_LARGEST_UNEXPLAINED_SHARE = 0.1
_LARGEST_EDGE_SHARE = 0.1
_LARGEST_WHITENESS = 0.75


def for_consistency(reconstructor: Reconstructor) -> Reconstructor:
    """The G of the consistency term: least squares stands in for FBP over a limited range.

    With a missing wedge even perfect data are far from A·FBP of themselves, and the angles would
    be bent by many degrees to hide that.
    """
    geometry = reconstructor.operator.geometry
    arc = covered_arc_deg(geometry.angles_deg, 360.0 if geometry.fan else 180.0)[1]
    if isinstance(reconstructor, Fbp) and arc < 180:
        return LeastSquares(reconstructor.operator, iterations=_LEAST_SQUARES_ITERATIONS)
    return reconstructor


def doubts(measured: Tensor, fitting_loss: float, unknowns: Collection[str]) -> tuple[str, ...]:
    """Warnings about a fit to `measured` (scan, view, [row,] column)."""
    found = []
    if fitting_loss > _LARGEST_UNEXPLAINED_SHARE * float(measured.var()):
        found.append(
            "The representation misses more than a tenth of the measurements' variance, so the "
            "geometry and image may be wrong. The scan may be very noisy, or need more steps."
        )
    profile = measured.flatten(end_dim=-2).mean(dim=0).abs()
    if max(profile[0], profile[-1]) > _LARGEST_EDGE_SHARE * profile.max():
        found.append(
            "The projections do not fall to zero at the detector's ends. The consistency method "
            "needs the whole object in view, on a zero background; use the direct method."
        )
    # What sets views apart is smooth along the detector if it is signal, and white if noise.
    differences = measured - measured.mean(dim=1, keepdim=True)
    power = float(differences.square().mean())
    roughness = float(differences.diff(dim=-1).square().mean()) / 2
    if "angles" in unknowns and (roughness >= _LARGEST_WHITENESS * power or power < 1e-8):
        found.append(
            "The views differ by little more than noise, as those of a round object do, so the "
            "fitted angles mean nothing. Keep the nominal angles."
        )
    return tuple(found)
