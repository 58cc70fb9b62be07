"""From a finished fit to what is reported: corrections, error bars, a verdict and its reasons."""

from dataclasses import replace

import numpy as np

from tomocal.calibration.direct.judge import adequacy
from tomocal.calibration.direct.judge.decisions import FIXED_PITCH, decide
from tomocal.calibration.direct.judge.error_bars import Estimate
from tomocal.calibration.direct.judge.hearing import Case, Hearing
from tomocal.calibration.direct.judge.holdout import rms
from tomocal.calibration.direct.judge.labels import disorder, mislabelling
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.doubt import Doubt
from tomocal.calibration.result import Calibration, Decision, Evidence
from tomocal.calibration.uncertainty import uncertainty_of

# With these causes the fit is no estimate of anything, so the geometry stays as it was.
_VOID = "no_object", "angle_range", "rotation_sense", "view_order"


def judge(
    solver: Solver, unseen: Solver, case: Case, hearing: Hearing, wants_image: bool
) -> Calibration:
    """`solver` is the final fit, and `unseen` its state before it saw the held-out pixels."""
    pitch_fixed = "detector_1" in case.wanted.free and not case.wanted.anchored
    moves = case.wanted.without(["detector_1"] * pitch_fixed).rays
    found = hearing.weigh(solver)
    iterations, noise = case.levels[-1].schedule(1.0)[1], case.levels[-1].white_noise
    errors, blank = case.holdout.errors(unseen), case.holdout.spread()
    doubts = _doubts(solver, found, case, hearing, adequacy.blankness(errors, blank))
    doubts += filter(None, [adequacy.unexplained(errors, blank, noise)] * (not doubts))

    if case.rough and doubts and doubts[0].cause not in _VOID:
        doubts[:0] = filter(None, [disorder(case.rough[0].data, case.wanted.nominal.angles_deg)])

    first = case.wanted.first_widths()
    decisions = {
        move.group: decide(
            move, found, hearing.rungs.get(move.name), first[0], solver.model.index[move.name]
        )
        for move in moves
    }
    if doubts and doubts[0].cause in _VOID:
        columns = [solver.model.index[move.name] for move in moves]
        found.table[:, columns], found.variances[:, columns] = 0, first[:, columns] ** 2
        decisions = {rung: Decision(rung, False, "The fit is unreliable.") for rung in decisions}
    kept = any(decision.kept for decision in decisions.values())

    unmoved = replace(
        unseen, table=unseen.model.of_detector(unseen.table), hold_noise=True, dual=None
    )
    unmoved.settle_image(1 + (case.levels[-1].schedule(1.0)[0] > 2), iterations)
    evidence = Evidence(
        *(case.scale * e for e in (rms(case.holdout.errors(unmoved)), rms(errors), noise))
    )

    solver = (
        _adapted(solver, found, iterations) if not doubts else replace(solver, table=found.table)
    )
    if wants_image:
        solver.relief = 1.0
        solver.settle_image(2, iterations)
    notes = [
        one.reason for one in decisions.values() if one.reason in [move.unseen for move in moves]
    ]
    return Calibration(
        image=(solver.image * case.scale).cpu().numpy(),
        grid=solver.grid,
        geometry=solver.geometry,
        nominal=case.wanted.nominal,
        uncertainty=uncertainty_of(case.wanted, found.variances, solver.geometry),
        used=solver.data.used_views(),
        verdict="unreliable" if doubts else "improved" if kept else "unchanged",
        evidence=evidence,
        warnings=(*(doubt.message for doubt in doubts), *notes, *[FIXED_PITCH] * pitch_fixed),
        decisions=tuple(decisions.values()),
        cause=doubts[0].cause if doubts else None,
    )


def _adapted(solver: Solver, found: Estimate, iterations: int) -> Solver:
    """With the table to report. Where shrinking changed it much, the shared unknowns follow."""
    own = [move.name for move in solver.model.rays if move.per_view]
    columns = [solver.model.index[name] for name in own]
    changes = np.mean((found.table - solver.table)[:, columns] ** 2, axis=0)
    held = [
        move.name for move in solver.model.rays if move.name in own or move.name not in found.kept
    ]
    adapted = replace(solver, table=found.table, model=solver.model.without(held))
    if adapted.model.rays and (changes > found.variances[:, columns].mean(0) / 2).any():
        for _ in range(2):
            adapted.step(iterations)
        found.variances[:] += (adapted.table - found.table) ** 2
    return adapted


def _doubts(
    solver: Solver, found: Estimate, case: Case, hearing: Hearing, blank: Doubt | None
) -> list[Doubt]:
    """The most specific first."""
    if not blank and (astray := adequacy.axis_in_open_air(solver)):
        return [astray]
    for level in case.rough:
        if mislabelled := mislabelling(level, solver):
            return [mislabelled]
    if blank:
        return [blank]
    doubts = list(
        adequacy.implausible(solver, found.drift.get("angles", 0.0), hearing.rungs.get("angles"))
    )
    if "centre" in case.wanted.free and not doubts:
        doubts += adequacy.axis_doubts(solver, found.variances, case.rival_px)
    return doubts
