"""What became of each group of unknowns, in words."""

from tomocal.calibration.direct.judge.error_bars import Estimate
from tomocal.calibration.direct.judge.ladder import Rung
from tomocal.calibration.direct.model.unknowns import INDEX, Move
from tomocal.calibration.result import Decision

BLIND = {
    "angles": (
        "The views do not reveal their angles (a nearly round object, heavy noise or very few "
        "views), so the angles stay nominal."
    ),
    "shifts_along": "The object does not change along the axis, so shifts along it stay nominal.",
}
FIXED_PITCH = "The object's size is unknown, so the detector's pitch stays nominal."


def decide(move: Move, found: Estimate, rung: Rung | None, first_width: float) -> Decision:
    kept = move.name in found.kept
    if not move.per_view:
        reason = "It differs from nominal by {} three times its error bar."
        return Decision(move.rung, kept, reason.format("over" if kept else "less than"))
    if kept and rung:
        return Decision(
            move.rung,
            True,
            f"They remove {rung.gain:.1%} of the squared error on held-out data, and "
            f"{min(1, found.share[move.name]):.0%} of their fitted size replicates.",
        )
    if move.rung in BLIND and found.variances[:, INDEX[move.name]].min() > first_width**2 / 4:
        return Decision(move.rung, False, BLIND[move.rung])
    if rung and (rung.holds or not rung.replicates):
        return Decision(move.rung, False, "They are no larger than noise and the model's errors.")
    return Decision(move.rung, False, "Held-out data are predicted as well without them.")
