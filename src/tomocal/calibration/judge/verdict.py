"""What became of each block in words, and the verdict on the whole fit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from tomocal.calibration.result import Calibration, Cause, Decision
from tomocal.errors import listed

NOT_ASKED = "What the fit leaves unexplained shows no sign of them."
TOO_SMALL = "They are no larger than noise and the model's errors."
VOID = "The fit is unreliable."


@dataclass(frozen=True)
class Doubt:
    """`message` gives the likely cause and a remedy. A `slight` one leaves the verdict as it is."""

    cause: Cause
    message: str
    slight: bool = False


def of_shared(name: str, clear: bool, follows: bool = False) -> Decision:
    """Views that are corrected one by one have no reason to average out at nominal."""
    if follows and not clear:
        return Decision(name, True, "It goes with the corrections of each view.")
    size = "over" if clear else "less than"
    return Decision(name, clear, f"It differs from nominal by {size} three times its error bar.")


def left_out(views: Collection[int], why: str) -> list[str]:
    count = f"{len(views)} view{'s' * (len(views) > 1)}"
    words = f"Left out {count} that the others do not bear out ({why}): {listed('view', views)}."
    return [words] * bool(len(views))


def judged(
    found: Calibration, decisions: Collection[Decision] = (), doubts: Sequence[Doubt] = ()
) -> Calibration:
    """`found` with more `decisions` and `doubts`, and the verdict that follows from them all."""
    merged = {one.unknown: one for one in (*found.decisions, *decisions)}
    grave, slight = ([one for one in doubts if one.slight == which] for which in (False, True))
    cause = found.cause or next((one.cause for one in grave), None)
    before = found.warnings[: bool(found.cause)]
    messages = *before, *(one.message for one in (*grave, *slight)), *found.warnings
    moved = any(one.kept for one in merged.values())
    return replace(
        found,
        verdict="unreliable" if cause else "improved" if moved else "unchanged",
        cause=cause,
        leftover=found.leftover or next((one.cause for one in slight), None),
        decisions=tuple(merged.values()),
        warnings=tuple(dict.fromkeys(messages)),
    )
