"""The last steps: with the detail's own heights, and then at finer pixels."""

from dataclasses import replace

import numpy as np

from tomocal.calibration.plate.bfgs import Bfgs
from tomocal.calibration.plate.canvas import Resampler
from tomocal.calibration.plate.layers import Layers, layer_heights
from tomocal.calibration.plate.parabola import Parabola, Tiles, pulls, stiffness, unshared
from tomocal.calibration.plate.prior import Prior, jitters
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.unknowns import OF_THE_SPECIMEN, UNKNOWNS, Array

_MOST_VOXELS = 6e6
_ROUNDS, _STEPS, _ITERATIONS, _TOLERANCE = 6, 4, 25, 0.01
# A round that moves the views against each other by less, in the canvas's pixels, is the last.
_SETTLED = 0.01
# Known heights tie down slow errors, to this share of a lone view's stiffness across and along.
_TIED = np.array([0.2, 0.02])
_FIRST_STEP, _FIRST_TURN = 0.6, 0.25
# Finer pixels are tried while they promise this many times the information.
_WORTHWHILE = 4.0
_SLOW_DEGREE = 5


def with_layers(solver: PlateFit, effort: float, seed: int) -> None:
    """In rounds that learn where the detail lies and then step.

    The layers would hold the plate where they were learnt, were that pull not taken out.
    """
    canvas, placement = solver.canvas(), solver.placement
    heights = layer_heights(solver.texture, placement.size, canvas.pitch)
    prior = solver.prior.without(OF_THE_SPECIMEN)
    if not prior.free or len(heights) * np.prod(canvas.shape) > _MOST_VOXELS * effort**1.5:
        return
    layers, patches = Layers(solver.texture, solver.tilts, canvas, heights), Tiles.over(canvas)
    stiff = stiffness(solver.texture, solver.tilts, canvas, patches)
    tied = stiff * (1 + _TIED[:, None, None] * np.eye(stiff.shape[-1]))
    weighed, bfgs = solver.weighed, None
    for done in range(_ROUNDS):
        weighed = layers.learn(solver.canvas(), weighed, seed + done, 1 if done else 2)
        before = solver.unknowns
        for step in range(_STEPS):
            canvas, flows = solver.canvas(), placement.flows(solver.unknowns)
            weighed = layers.weighed(canvas, weighed, _ITERATIONS, _TOLERANCE)
            pulled = unshared(pulls(layers, weighed, canvas, patches), stiff)
            slope = np.tensordot(pulled.sum(0), flows, 3) @ prior.basis
            if bfgs is None:
                parabolas = (
                    Parabola.of(before, flows, pulled, one, patches) for one in (tied, stiff)
                )
                bfgs = Bfgs(_cautious(solver, prior, *parabolas))
            slope += prior.standardised(solver.unknowns)
            solver.unknowns = solver.unknowns + prior.basis @ bfgs.step(slope, afresh=not step)
        solver.watch(solver)
        if _apart(solver, flows @ (solver.unknowns - before)) < _SETTLED * canvas.pitch:
            break
    assert bfgs is not None
    solver.unknowns = solver.unknowns + prior.basis @ bfgs.made_safe()


def _cautious(solver: PlateFit, prior: Prior, tied: Parabola, loose: Parabola) -> Array:
    """The inverse curvature to start with.

    Turning the axis turns the plate in all views alike, which the ties would hinder for nothing.
    """
    unseen = prior.basis.T @ _unseen(solver)
    firm, soft = (_holding(one.lowest(prior)[1], unseen) for one in (tied, loose))
    axis = solver.placement.vector({"tilt": 1.0, "roll": 1 / len(solver.used)}) @ prior.basis
    turn = soft @ axis
    return _FIRST_STEP * firm + _FIRST_TURN * np.outer(turn, turn) / (axis @ turn + 1e-300)


def _apart(solver: PlateFit, moves: Array) -> float:
    """The RMS over the plate of each view's flow against the others'."""
    moves = moves[:, solver.used] - moves[:, solver.used].mean(1, keepdims=True)
    spreads = [*solver.resampler.sides * solver.resampler.pitch / 12**0.5, 1]
    return float(np.linalg.norm(moves * spreads) / np.sqrt(solver.used.sum()))


def _unseen(solver: PlateFit) -> Array:
    """The plate's place and size, which no data reveal."""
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


def with_finer_pixels(solver: PlateFit, level: Resampler) -> bool:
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
    solver.resampler, solver.texture, solver.weighed = level, finer.texture, None
    return True
