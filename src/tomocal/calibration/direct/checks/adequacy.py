"""Whether the best fit explains the data at all, and if not, why."""

import math
from collections.abc import Iterator

import numpy as np

from tomocal.calibration.direct.data.extent import is_contained, misses_axis
from tomocal.calibration.direct.evidence.review import Estimate, Review
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.start.mirror import contradicts
from tomocal.calibration.judge.gain import Gain, rms
from tomocal.calibration.judge.verdict import Doubt
from tomocal.calibration.judge.weighing import is_rough
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.sampling import views_by_angle
from tomocal.model.block import Array
from tomocal.model.blocks.views import ANGLES
from tomocal.model.model import Table

_MOST_UNEXPLAINED = 0.04
_MOST_PRIOR_WIDTHS = 5.0
# How much dimmer one side of the object may be seen than the other. Without opposite views,
# most of it passes for a moved axis.
_MOST_SHADING = {True: 0.1, False: 0.06}
_STEADY_GAIN, _DRIFT_OVER_JITTER = 0.005, 3.0
# In prior widths, the largest drift that roughly known jitter excuses. A lost fit jitters too.
_MOST_BY_JITTER = 1.5
# Angles that remove more of the error than this and still do not replicate hide another fault.
# It takes less if the views' sums change too.
_MOST_REFUSED_GAIN = {False: 0.3, True: 0.1}
_KNOWN_AXIS = "If you know the axis, give the centre and leave it out of `estimate`."


def blankness(errors: Array, blank: Array) -> Doubt | None:
    """From the held-out errors of the fit, and of a featureless prediction."""
    if Gain.of(errors, blank).is_clear:
        return None
    return Doubt(
        "no_object",
        "No object stands out: the reconstruction predicts unseen measurements no better than a "
        "blank image does. Check the kind of signal and the rows chosen.",
    )


def unexplained(errors: Array, blank: Array, noise: float) -> Doubt | None:
    left = _without_spikes(errors) ** 2
    share = (left - noise**2) / max(_without_spikes(blank) ** 2 - noise**2, 1e-30)
    if left < 2 * noise**2 or share < _MOST_UNEXPLAINED:
        return None
    return Doubt(
        "unexplained",
        f"No geometry was found that makes the views agree: {math.sqrt(share):.0%} of the signal "
        "stays unexplained. Check the angles, the kind of signal and the direction of the axis; "
        "the object may also have moved or changed.",
    )


def _without_spikes(errors: Array) -> float:
    return rms(np.minimum(np.abs(errors), np.nanquantile(np.abs(errors), 0.98)))


def shaded(solver: Solver) -> Iterator[Doubt]:
    integrals = solver.integrals().values.abs().mean((0, 1)).cpu().numpy()
    across = np.linspace(-1, 1, len(integrals))
    spread = math.sqrt(np.cov(across, aweights=integrals + 1e-30))
    shading = 2 * spread * abs(solver.table[0, solver.model.index["shading"]])
    opposed = covered_arc_deg(solver.geometry.angles_deg, 360.0)[1] == 360
    if shading > _MOST_SHADING[opposed]:
        yield Doubt(
            "not_line_integrals",
            f"Whatever lies on one side of the detector is seen {shading:.0%} dimmer than on the "
            "other, so the values are not line integrals. The object probably absorbs its own "
            "emission. Correct the projections for that first.",
        )


def implausible(solver: Solver, found: Estimate, review: Review) -> Iterator[Doubt]:
    """What a fit that explains the data had to assume for it."""
    used, prior_deg = solver.data.used_views(), solver.settings.angle_prior_deg
    gains = solver.table[used, solver.model.index["gain"]].std()
    turned, unsteady = solver.table[:, solver.model.index["angles"]], gains > _STEADY_GAIN
    drift_deg, refused = found.drifts.get("angles", 0.0), review.dropped.get("angles")
    # Only angles that were bent far can raise a doubt, so only those are worth a trial.
    is_bent = refused and review.fit.values("angles").std() > prior_deg / 2
    if is_bent and review.gain_of(ANGLES, np.zeros(1)).share > _MOST_REFUSED_GAIN[bool(unsteady)]:
        turned = review.fit.values("angles")
        drift_deg = float(turned[used].std())
    # Large jitter brings slow waves with it, most of all where the angles were sorted afterwards.
    order = views_by_angle(solver.model.nominal.angles_deg, used)
    by_jitter = _DRIFT_OVER_JITTER * np.diff(turned[order]).std() / math.sqrt(2)
    variance = found.variances[used, solver.model.index["angles"]].mean()
    if is_rough(variance, prior_deg**2) and not refused:
        by_jitter = min(by_jitter, _MOST_BY_JITTER * prior_deg)
    drift_deg *= drift_deg > by_jitter
    if drift_deg > prior_deg / 2 and unsteady:
        yield Doubt(
            "not_line_integrals",
            f"The sum over a view changes by {gains:.1%} as the object turns, and the fit bends "
            f"the angles by {drift_deg:.1f}° to make up for it. The object probably absorbs its "
            "own emission, or changed during the scan. Correct the projections for that first.",
        )
    turns = solver.table[used, solver.model.index["angles"]].std()
    if max(turns / _MOST_PRIOR_WIDTHS, drift_deg) > prior_deg:
        yield Doubt(
            "unexplained",
            f"The fit turns the views by {max(turns, drift_deg):.0f}° RMS, far more than a scanner "
            "errs. Check the angles' unit, range and order, and whether the object absorbs its "
            "own emission. If the angles can be so wrong, raise method.angle_prior_deg.",
        )
    shapes = solver.model.columns([b for b in solver.model.detector if b.per_view and not b.early])
    sizes = solver.table[used].std(0) / solver.model.first_widths()[0]
    if (sizes[shapes] > _MOST_PRIOR_WIDTHS).any():
        yield Doubt(
            "unexplained",
            "The views agree only if each has an uneven background of its own, of over a quarter "
            "of the signal. Check the angles' unit, range and order, and the flat field.",
        )


def far_fetched(solver: Solver, found: Estimate, is_incomplete: bool) -> Iterator[Doubt]:
    """A shared value far from the stated one must be pinned down, by a fit that explains all."""
    is_far = np.abs(solver.table[0]) > solver.model.first_widths()[0]
    for block in solver.model.rays:
        is_unproved = is_incomplete or not found.decisions[block.group].kept
        if is_unproved and not block.per_view and is_far[solver.model.index[block.name]]:
            yield Doubt(
                "unexplained",
                f"{block.label}: the views agree only with a value far from the stated one, and "
                "do not pin it down. Check that setting, and the kind of scan.",
            )


def axis_in_open_air(solver: Solver) -> Doubt | None:
    """On the data as they came, since a fitted background can make an object of the air."""
    if is_contained(solver.data) or not misses_axis(solver.data, solver.geometry):
        return None
    return Doubt(
        "axis_uncertain",
        "The object never passes the centre of rotation that was found, so that cannot be right. "
        f"It may lie at the detector's edge, or beyond. {_KNOWN_AXIS}",
    )


def axis_doubts(solver: Solver, variances: Table, rival_px: float | None) -> Iterator[Doubt]:
    """Reasons not to trust the centre. `rival_px` is another that fitted as well at the start."""
    if "centre" not in solver.model.free:
        return
    geometry, data = solver.geometry, solver.without_background(solver.data)
    shifts = (
        variances[data.used_views(), solver.model.index["shifts_across"]].mean()
        * geometry.shift_u_px.any()
    )
    deviation = (variances[0, solver.model.index["centre"]] + shifts) ** 0.5
    if rival_px is not None:
        apart = abs(rival_px - geometry.centre_px) / geometry.columns
        problem = f"fits no better than one {apart:.0%} of the view away"
    elif deviation > max(0.5, 0.003 * geometry.columns):
        problem = f"is uncertain by {deviation / geometry.columns:.1%} of the view's width"
    elif not 0 <= geometry.centre_px <= geometry.columns - 1:
        problem = "lies off the detector, where it cannot be checked"
    elif not (is_contained(data) or geometry.crosses_slices) and contradicts(data, geometry):
        problem = "is not one about which opposite views mirror each other"
    else:
        return
    yield Doubt("axis_uncertain", f"The centre of rotation {problem}. {_KNOWN_AXIS}")
