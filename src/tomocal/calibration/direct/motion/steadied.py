"""The views as they would be had the object held still, for the review of a rigid fit."""

from dataclasses import fields, replace
from typing import Any

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.evidence.holdout import Holdout
from tomocal.calibration.direct.motion.solver import Moving
from tomocal.calibration.direct.solve.pyramid import Level, pyramid
from tomocal.calibration.direct.solve.solver import Solver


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
    solver = Solver(**own | {"level": levels[-1], "coarser_table": None})
    if depth < len(levels):
        solver = solver.on_level(levels[depth - 1])
        solver.settle_image(2, 8)
    return solver, levels, holdout
