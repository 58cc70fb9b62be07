"""The views as they would be had the object held still, for the review of a rigid fit."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.evidence.holdout import Holdout
from tomocal.calibration.direct.motion.solver import Moving
from tomocal.calibration.direct.solve.pyramid import Level, pyramid
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.model.block import Array
from tomocal.model.motion import motion_of

# About this share of a motion's error looks like an error of any one block.
_SHARED_ERROR = 0.25


def imitable_variances(now: Moving) -> Array:
    """For each block, what the errors of the motion add to its variance."""
    motion, nominal = motion_of(now.solver.basis, now.fields), now.solver.model.nominal
    error_px = np.mean(motion.rms_sd**2) ** 0.5 / nominal.pixel_size_at_axis
    return (_SHARED_ERROR * error_px * now.equivalents) ** 2


def steadied(
    now: Moving, levels: list[Level], depth: int, holdout: Holdout
) -> tuple[Solver, list[Level], Holdout]:
    """`now` is on the last of `levels`, and the solver comes back on the last up to `depth`."""
    sharp = replace(now.solver, level=replace(levels[-1], data=holdout.seen)).around()
    effect = holdout.seen.values - sharp.still.data.values

    def without_effect(data: Measurements) -> Measurements:
        return replace(data, values=data.values - effect)

    holdout = replace(holdout, data=without_effect(holdout.data), seen=without_effect(holdout.seen))
    others = pyramid(replace(levels[-1], data=holdout.seen), levels[-1].data.is_blurred)
    levels = [
        replace(one, data=new.data) for one, new in zip(levels, others[-len(levels) :], strict=True)
    ]
    own: dict[str, Any] = {f.name: getattr(now.solver, f.name) for f in fields(Solver) if f.init}
    solver = replace(Solver(**own), level=levels[-1], coarser_table=None)
    if depth < len(levels):
        solver = solver.on_level(levels[depth - 1])
        solver.settle_image(2, 8)
    return solver, levels, holdout
