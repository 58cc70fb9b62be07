"""The last steps: with the detail's own heights, and then at finer pixels."""

from dataclasses import replace

import numpy as np

from tomocal.calibration.direct.settings import DirectSettings
from tomocal.calibration.plate.bfgs import Bfgs
from tomocal.calibration.plate.canvas import Resampler
from tomocal.calibration.plate.layers import Layers, layer_heights
from tomocal.calibration.plate.prior import jitters
from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.shifts import Shifts, covariance
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.unknowns import OF_THE_SPECIMEN, UNKNOWNS, Array

_MOST_VOXELS = 6e6
_ROUNDS, _STEPS = 6, 4
# A round that moves the views against each other by less, in the canvas's pixels, is the last.
_SETTLED = 0.01
# Known heights can make a thick plate far stiffer than foreseen. So the first step moves no view by
# more of the canvas's pixels than this, and the slope after it shows by how much.
_REACH = 0.4
_FIRST_STEP, _FIRST_TURN = 0.6, 0.25
# Finer pixels are tried while they promise this many times the information.
_WORTHWHILE = 4.0
_SLOW_DEGREE = 5


def with_layers(
    solver: PlateFit, settings: DirectSettings, rounds: int = _ROUNDS
) -> Process | None:
    """In rounds that learn where the detail lies and then step. None if that is too much work.

    The layers would hold the plate where they were learnt, were that pull not taken out.
    """
    canvas = solver.canvas()
    heights = layer_heights(solver.texture, solver.placement.size, canvas.pitch)
    is_free = solver.prior.without(OF_THE_SPECIMEN).free
    if not is_free or len(heights) * np.prod(canvas.shape) > _MOST_VOXELS * settings.effort**1.5:
        return None
    layers, shifts = Layers(solver.texture, solver.tilts, canvas, heights), Shifts.of(solver)
    flows = shifts.flows(solver)
    by_view = flows[shifts.inner].mean(0) / (_REACH * canvas.pitch)
    bfgs = Bfgs(_cautious(solver, shifts, flows), lambda step: np.abs(by_view @ step).max())
    for done in range(rounds):
        solver.weighed = layers.learn(
            solver.canvas(), solver.weighed, settings.seed + done, 1 + (not done)
        )
        moved = np.zeros(flows.shape[-1])
        for step in range(_STEPS):
            change = bfgs.step(shifts.slope(solver, shifts.pulls(solver, layers)), afresh=not step)
            shifts.take(solver, change)
            moved += change
        solver.watch(solver)
        if shifts.apart(flows @ moved) < _SETTLED * canvas.pitch:
            break
    shifts.take(solver, bfgs.made_safe())
    return layers


def _cautious(solver: PlateFit, shifts: Shifts, flows: Array) -> Array:
    """The inverse curvature to start with.

    Turning the axis turns the plate in all views alike, which the ties would hinder for nothing.
    """
    basis = shifts.prior.basis
    basis = np.pad(basis, ((0, 0), (0, flows.shape[-1] - basis.shape[1])))
    unseen = basis.T @ _unseen(solver)
    firm, soft = (_holding(covariance(flows, one), unseen) for one in (shifts.tied, shifts.stiff))
    axis = solver.placement.vector({"tilt": 1.0, "roll": 1 / len(solver.used)}) @ basis
    turn = soft @ axis
    return _FIRST_STEP * firm + _FIRST_TURN * np.outer(turn, turn) / (axis @ turn + 1e-300)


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
