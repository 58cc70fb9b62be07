"""A whole direct fit: start, descend, judge, and put error bars on the result."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
from torch import Tensor

from tomocal.calibration.direct.judge.error_bars import as_uncertainty, table_variances
from tomocal.calibration.direct.judge.holdout import Holdout
from tomocal.calibration.direct.judge.support import supported_table
from tomocal.calibration.direct.judge.verdict import Judgement, judge
from tomocal.calibration.direct.model.extent import covering_grid
from tomocal.calibration.direct.model.measurements import Measurements
from tomocal.calibration.direct.model.noise import noise_level, weighted_rms
from tomocal.calibration.direct.model.parameters import INDEX, Parameters, Table, free_planes
from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.direct.solve.descent import Descent
from tomocal.calibration.direct.solve.pyramid import Level, pyramid
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.calibration.direct.start.centre import best_start, centre_doubts
from tomocal.calibration.direct.start.guesses import starting_tables
from tomocal.calibration.direct.start.trials import fresh_solver, mislabelling
from tomocal.calibration.method import Observer, Progress
from tomocal.calibration.result import Calibration, Evidence
from tomocal.errors import InputError
from tomocal.geometry import ImageGrid, ScanGeometry

_FEWEST_VIEWS, _FEWEST_COLUMNS = 4, 12
_SAMPLED_LEVEL_COST = 2e6
_SAMPLES = 16
_POLISHED_LEVEL_COST = 4e7


def fit_geometry(
    data: Measurements,
    nominal: ScanGeometry,
    estimate: Collection[str],
    settings: DirectSettings,
    *,
    grid: ImageGrid | None = None,
    search: bool = True,
    drift: bool = False,
    observer: Observer | None = None,
    picture: Callable[[Solver, float], Tensor] = lambda solver, scale: solver.image * scale,
) -> Calibration:
    """Fit the unknowns named in `estimate`.

    The result's image is the solver's own, (slice, size, size).

    A given `grid` is taken to hold the whole object; otherwise one is laid around it. Without
    `search` the nominal geometry is known to be close. `drift` allows each view its own gain and
    background. `picture` makes the observer's image.
    """
    used = data.used_views()
    if used.sum() < _FEWEST_VIEWS or nominal.columns < _FEWEST_COLUMNS:
        raise InputError(
            f"Calibration needs at least {_FEWEST_VIEWS} usable views of {_FEWEST_COLUMNS} "
            f"columns; this scan has {used.sum()} of {nominal.columns}."
        )
    scale = weighted_rms(data.values.double(), data.weights) or 1.0
    data = replace(data, values=data.values / scale)
    generator = np.random.default_rng(settings.seed)
    holdout = Holdout.draw(data, generator)
    noise = noise_level(data.values, data.weights)
    parameters = Parameters(nominal, free_planes(estimate, data, drift))
    tables = starting_tables(holdout.seen, parameters) if search else [parameters.zeros()]

    def levels_for(table: Table) -> list[Level]:
        chosen = grid or covering_grid(holdout.seen, parameters.geometry(table))
        return pyramid(holdout.seen, chosen, noise)

    table, doubts = best_start(tables, levels_for, parameters, settings)
    levels, steps = levels_for(table), 0
    most_steps = sum(level.schedule(settings.effort)[0] for level in [levels[0], *levels]) + 4

    def on_step(solver: Solver, misfit: float) -> None:
        nonlocal steps
        steps += 1
        if observer:
            losses = {"residual_rms": misfit * scale}
            observer(
                Progress(
                    steps,
                    max(steps, most_steps),
                    solver.geometry,
                    losses,
                    lambda: picture(solver, scale),
                )
            )

    descent = Descent(parameters, grid is not None, on_step)
    solver = descent.run(fresh_solver(levels[0], parameters, table, settings), levels)
    judgement, unmoved = _judged(solver, levels, holdout)
    at_noise = judgement.evidence.calibrated_rms < 1.1 * noise
    if search and not at_noise and (mislabelled := mislabelling(levels[0], solver)):
        judgement = Judgement("unreliable", judgement.evidence, False, (mislabelled,))

    solver.level, iterations = data, levels[-1].schedule(settings.effort)[1]
    affordable = levels[-1].samples <= _POLISHED_LEVEL_COST
    if affordable and judgement.keep_fit:
        descent.refine(solver, 2, iterations)
    variances = _variances(solver, levels, generator)
    table, variances, notes = supported_table(solver, variances, descent, judgement)
    dropped = [name for name in solver.parameters.free if not table[:, INDEX[name]].any()]
    solver.table = table
    if not judgement.keep_fit:
        solver = replace(unmoved, level=data)
    elif dropped and affordable:
        # The other unknowns had adapted to the corrections that were just withdrawn.
        solver.parameters = solver.parameters.without(dropped)
        descent.refine(solver, 2, iterations, learn=False)
    if grid and (solver.relief < 1 or not judgement.keep_fit):
        solver.relief = 1.0
        solver.settle_image(2, iterations)

    geometry = solver.geometry
    if "centre" in estimate and judgement.verdict != "unreliable":
        doubts += centre_doubts(data, geometry, variances)
    evidence = judgement.evidence
    return Calibration(
        image=(solver.image * scale).cpu().numpy(),
        grid=solver.grid,
        geometry=geometry,
        nominal=nominal,
        uncertainty=as_uncertainty(parameters, variances),
        used=used,
        verdict="unreliable" if doubts else judgement.verdict,
        evidence=Evidence(*(scale * value for value in vars(evidence).values())),
        warnings=(*judgement.warnings, *doubts, *notes),
        steps=steps,
    )


def _judged(solver: Solver, levels: list[Level], holdout: Holdout) -> tuple[Judgement, Solver]:
    """The verdict, and the best that the nominal geometry can do with the same prior."""
    drift = solver.parameters.drift_only()
    unmoved = replace(
        solver, parameters=drift, table=drift.only_free(solver.table), hold_noise=True, dual=None
    )
    steps, iterations = levels[-1].schedule(1.0)
    unmoved.settle_image(min(steps, 2), iterations)
    errors = holdout.errors(unmoved), holdout.errors(solver), holdout.spread()
    return judge(*errors, levels[-1].white_noise), unmoved


def _variances(solver: Solver, levels: list[Level], generator: np.random.Generator) -> Table:
    if not solver.parameters.free:
        return np.zeros_like(solver.table)
    budget = max(_SAMPLED_LEVEL_COST, levels[-1].samples / 100)
    level = ([levels[0]] + [level for level in levels[:-1] if level.samples <= budget])[-1]
    coarse = solver.on_level(level.data, level.grid, level.white_noise)
    coarse.settle_image(3, 8)
    coarse.measure_excess()
    samples = int(np.clip(_SAMPLES * budget / level.samples, 2, _SAMPLES))
    return table_variances(solver, coarse, samples, generator)
