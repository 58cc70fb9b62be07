"""The last steps: with the detail's own heights, and then at finer pixels."""

from dataclasses import replace

import numpy as np

from tomocal.calibration.plate.canvas import Level
from tomocal.calibration.plate.layers import Layers, layer_heights
from tomocal.calibration.plate.parabola import Parabola, Patches, pulls, stiffness
from tomocal.calibration.plate.prior import jitters
from tomocal.calibration.plate.solver import Solver
from tomocal.calibration.plate.unknowns import OF_THE_SPECIMEN, UNKNOWNS, Array

_MOST_VOXELS = 6e6
_STEPS, _ITERATIONS, _TOLERANCE = 8, 10, 0.003
# Known heights tie down slow errors, to this share of a lone view's stiffness across and along.
_TIED = np.array([0.2, 0.02])
_FIRST_STEP, _LEAST_CURVATURE = 0.6, 0.25
# Finer pixels are tried while they promise this many times the information.
_WORTHWHILE = 4.0
_SLOW_DEGREE = 5


def with_layers(solver: Solver, effort: float, seed: int) -> None:
    """By BFGS, since Fisher's information for an even plate is only a rough guide here."""
    canvas, placement = solver.canvas(), solver.placement
    heights = layer_heights(solver.texture, placement.size, canvas.pitch)
    prior = solver.prior.without(OF_THE_SPECIMEN)
    if not prior.free or len(heights) * np.prod(canvas.shape) > _MOST_VOXELS * effort**1.5:
        return
    layers, patches = Layers(solver.texture, solver.tilts, canvas, heights), Patches.over(canvas)
    weighed = layers.learn(canvas, solver.weighed, seed)
    stiff = stiffness(solver.texture, solver.tilts, canvas, patches)
    stiff *= 1 + _TIED[:, None, None] * np.eye(stiff.shape[-1])
    inverse = None
    step = before = np.zeros(prior.basis.shape[1])
    for _ in range(_STEPS):
        canvas, flows = solver.canvas(), placement.flows(solver.unknowns)
        weighed = layers.weighed(canvas, weighed, _ITERATIONS, _TOLERANCE)
        pulled = pulls(layers, weighed, canvas, patches)
        slope = np.tensordot(pulled.sum(0), flows, 3) @ prior.basis + prior.standardised(
            solver.unknowns
        )
        if inverse is None:
            covariance = Parabola.of(solver.unknowns, flows, pulled, stiff, patches).lowest(prior)[
                1
            ]
            inverse = _FIRST_STEP * _holding(covariance, prior.basis.T @ _unseen(solver))
        else:
            inverse = _updated(inverse, step, slope - before, before)
        step, before = -inverse @ slope, slope
        solver.unknowns = solver.unknowns + prior.basis @ step
        solver.watch(solver)
        if -slope @ step < 0.003 * len(step):
            break


def _unseen(solver: Solver) -> Array:
    """The plate's place and size, which the layers would pin to where they were learnt."""
    moves = (
        {"shifts_across": np.cos(solver.tilts)},
        {"shifts_across": np.sin(solver.tilts)},
        {"shifts_along": 1.0},
        {"scale": 1.0},
    )
    return np.stack([solver.placement.vector(move) for move in moves], axis=1)


def _holding(covariance: Array, patterns: Array) -> Array:
    moved = covariance @ patterns
    sizes = np.sqrt(np.abs((patterns * moved).sum(0))) + 1e-300
    patterns, moved = patterns / sizes, moved / sizes
    return covariance - moved @ np.linalg.pinv(patterns.T @ moved, 1e-9) @ moved.T


def _updated(inverse: Array, step: Array, change: Array, slope: Array) -> Array:
    """With Powell's damping, so that no step grows more than fourfold."""
    expected, found = -slope @ step, change @ step
    if found < _LEAST_CURVATURE * expected:
        share = (1 - _LEAST_CURVATURE) * expected / (expected - found)
        change = share * change - (1 - share) * slope
    left = np.eye(len(step)) - np.outer(step, change) / (change @ step)
    return left @ inverse @ left.T + np.outer(step, step) / (change @ step)


def with_finer_pixels(solver: Solver, level: Level) -> bool:
    """Refines what changes from view to view, if that is worthwhile. Slow errors are left."""
    finer = replace(solver, prior=solver.prior.without(OF_THE_SPECIMEN))
    own = [name for name in finer.prior.free if UNKNOWNS[name].per_view]
    finer.move_to(level)
    if not own or solver.used.sum() <= 2 * _SLOW_DEGREE:
        return False
    finer.measure_texture(finer.canvas(), 20)
    if finer.information() < _WORTHWHILE * solver.information():
        return False
    finer.descend(2, learning=False)
    quick = jitters(solver.placement, _SLOW_DEGREE)
    changes = solver.placement.parts(finer.unknowns - solver.unknowns)
    solver.unknowns = solver.unknowns + solver.placement.vector(
        {name: quick @ (changes[name] @ quick) for name in own}
    )
    solver.level, solver.texture, solver.weighed = level, finer.texture, None
    return True
