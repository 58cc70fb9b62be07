"""What became of each group of unknowns, in words."""

import numpy as np

from tomocal.calibration.direct.judge.error_bars import Estimate
from tomocal.calibration.direct.judge.ladder import Rung
from tomocal.calibration.result import Decision
from tomocal.model.block import RayBlock

FIXED_PITCH = "The object's size is unknown, so the detector's pitch stays nominal."


def decide(
    move: RayBlock, found: Estimate, rung: Rung | None, first: np.ndarray, column: int
) -> Decision:
    kept = move.name in found.kept
    if not move.per_view:
        reason = "It differs from nominal by {} three times its error bar."
        return Decision(move.group, kept, reason.format("over" if kept else "less than"))
    if kept and rung:
        return Decision(
            move.group,
            True,
            f"They remove {rung.gain:.1%} of the squared error on held-out data, and "
            f"{min(1, found.share[move.name]):.0%} of their fitted size replicates.",
        )
    if move.unseen and found.variances[:, column].min() > first[column] ** 2 / 4:
        return Decision(move.group, False, move.unseen)
    if rung and (rung.holds or not rung.replicates):
        return Decision(move.group, False, "They are no larger than noise and the model's errors.")
    return Decision(move.group, False, "Held-out data are predicted as well without them.")
