"""From a finished fit to what is reported: corrections, error bars, a verdict and its reasons."""

from dataclasses import dataclass, replace

from tomocal.calibration.direct.checks import adequacy
from tomocal.calibration.direct.checks.labels import disorder, mislabelling
from tomocal.calibration.direct.checks.leftovers import leftovers, rough_motion
from tomocal.calibration.direct.evidence.holdout import Holdout
from tomocal.calibration.direct.evidence.review import Estimate, Review
from tomocal.calibration.direct.solve.pyramid import Level
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.judge.gain import rms
from tomocal.calibration.judge.verdict import VOID, Doubt, judged
from tomocal.calibration.result import Calibration, Decision, Evidence
from tomocal.calibration.uncertainty import listed_blocks, uncertainty_of
from tomocal.geometry import Motion
from tomocal.model.block import Array

# With these causes the fit is no estimate of anything, so the geometry stays as it was.
_VOID = "no_object", "angle_range", "rotation_sense", "view_order", "slant"


@dataclass(frozen=True, eq=False)
class Start:
    """What the start of a fit leaves for its end. The data were divided by `scale`.

    The labels are tried on the coarsest level, unless an earlier stage has vouched for them.
    `rough` has it as it is, and then as it was before outlying views were left out, since those may
    be the ones that give wrong labels away. `rival_px` is another centre that fitted as well.
    The effect of a `motion` has been taken out of the data since, which were `unsteady` before.
    """

    scale: float
    rough: tuple[Level, ...]
    rival_px: float | None
    decisions: tuple[Decision, ...] = ()
    motion: Motion | None = None
    unsteady: tuple[Level, Holdout] | None = None
    further_variances: Array | float = 0.0
    """See `Review`."""


def conclude(
    solver: Solver, unseen: Solver, review: Review, start: Start, wants_image: bool
) -> Calibration:
    """`solver` is the final fit, and `unseen` its state before it saw the held-out pixels."""
    wanted, holdout, found = review.wanted, review.holdout, review.estimate(solver)
    errors, (steps, iterations) = holdout.errors(unseen), solver.level.schedule(1.0)
    noise = min(holdout.noise, rms(errors))
    doubts, decisions = _doubts(solver, errors, found, review, start), found.decisions
    decisions, motion = decisions | {one.unknown: one for one in start.decisions}, start.motion
    if doubts and doubts[0].cause in _VOID and not doubts[0].slight:
        found.table[:], found.variances[:] = (
            wanted.of_detector(found.table),
            wanted.first_widths() ** 2,
        )
        decisions, motion = {group: Decision(group, False, VOID) for group in decisions}, None
    doubts += rough_motion(motion, wanted.nominal)

    (level, holdout), table = (
        start.unsteady or (unseen.level, holdout),
        wanted.of_detector(unseen.table),
    )
    unmoved = replace(unseen, level=level, table=table, hold_noise=True, dual=None)
    unmoved.settle_image(1 + (steps > 3), iterations - 2)
    before = rms(holdout.errors(unmoved))
    after = rms(errors) if any(decision.kept for decision in decisions.values()) else before
    evidence = Evidence(*(start.scale * one for one in (before, after, noise)))

    is_sound = all(doubt.slight for doubt in doubts)
    solver = replace(solver, table=found.table)
    if wants_image:
        solver.relief = 1.0
        solver.settle_image(2, iterations)
    unseen_blocks = [block.unseen for block in wanted.rays if is_sound]
    calibration = Calibration(
        image=(solver.image * start.scale).cpu().numpy(),
        grid=solver.grid,
        geometry=replace(solver.geometry, motion=motion),
        nominal=wanted.nominal,
        uncertainty=uncertainty_of(wanted, found.variances, solver.geometry),
        used=solver.data.used_views(),
        evidence=evidence,
        blocks=listed_blocks(wanted, solver.table, found.variances, start.scale),
        warnings=tuple(one.reason for one in decisions.values() if one.reason in unseen_blocks),
    )
    return judged(calibration, decisions.values(), doubts)


def _doubts(
    solver: Solver, errors: Array, found: Estimate, review: Review, start: Start
) -> list[Doubt]:
    """The most specific first."""
    blank = review.holdout.spread()
    if grave := adequacy.blankness(errors, blank) or adequacy.axis_in_open_air(solver):
        return [grave]
    for level in start.rough:
        if mislabelled := mislabelling(level, solver):
            return [mislabelled]
    named = next(leftovers(review.reviewed, review.sampled, review.wanted), None)
    doubts = list(adequacy.implausible(solver, found, review))
    doubts += adequacy.far_fetched(solver, found, bool(named and named.cause != "slant"))
    doubts = doubts or list(adequacy.axis_doubts(solver, found.variances, start.rival_px))
    doubts = doubts or [*filter(None, [adequacy.unexplained(errors, blank, review.holdout.noise)])]
    if named:  # It is the likely cause of whatever else is wrong.
        doubts.insert(0, replace(named, slight=named.slight and not doubts))
    doubts[:0] = adequacy.shaded(solver)
    if start.rough and doubts and not doubts[0].slight:
        doubts[:0] = filter(None, [disorder(start.rough[0].data, solver.model.nominal.angles_deg)])
    return doubts
