"""Angles for a scan that states none: an even turn, and any frames that return into it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tomocal.scans.angles.likeness import Values, differences, mismatches
from tomocal.scans.raw import RawScan

Distance = Callable[[Values, Values], NDArray[np.float64]]

_MOST_RETURNS = 12
_LOCAL_STEPS = 8


def assumed_angles(sample: Values, used: NDArray[np.bool_], raw: RawScan) -> NDArray[np.float64]:
    """`sample` is a few prepared rows of every view."""
    # A sample may have drifted before it returns, but a plain one shows only its place.
    repeated = _returns(sample, used, mismatches) or _returns(sample, used, differences)
    turn = len(sample) - len(repeated)
    degrees, reason = _even_turn(sample[:turn], used[:turn])
    raw.warnings.append(
        f"No angles were given, so the views were spread evenly from 0° to {degrees[-1]:.6g}° "
        f"({reason}). Give angles=FILE or angle_range=[FIRST,LAST] if that is wrong."
    )
    if repeated:
        pairs = ", ".join(
            f"view {turn + k} repeats view {view} ({degrees[view]:.6g}°)"
            for k, view in enumerate(repeated)
        )
        raw.warnings.append(f"The scan ends by returning to earlier angles: {pairs}.")
    return np.concatenate([degrees, degrees[repeated]])


def _even_turn(sample: Values, used: NDArray[np.bool_]) -> tuple[NDArray[np.float64], str]:
    """A half turn, unless the last view leads back into the first."""
    views = len(sample)

    def mismatch(first: int, second: Values) -> float:
        return float(mismatches(sample[first][None], second)[0])

    if mismatch(0, sample[views // 2, :, ::-1]) < mismatch(0, sample[views // 4]):
        # Unless the views jitter, their shifts are evidence too.
        opening = differences(sample[1:][:_LOCAL_STEPS], sample[:-1][:_LOCAL_STEPS])
        measures: list[tuple[Distance, int]] = [(differences, 4), (mismatches, 2)]
        for distance, contrast in measures[:: 1 if opening.max() < 3 * opening.min() else -1]:
            pairs = [(0, -1), (0, views // 4), (0, 1), (-2, -1), (1, -1), (0, -2), (0, 2), (-3, -1)]
            found = distance(*(sample[list(side)] for side in zip(*pairs, strict=True)))
            (closing, quarter), (step, across, two_steps) = (
                found[:2],
                found[2:].reshape(3, 2).mean(1),
            )
            if closing < 2 * step and contrast * closing < quarter:
                # Where the images leave doubt, a round step such as 1.5° is the likelier.
                limit = 0.6 + 0.3 * (36000 % (views - 1) == 0) - 0.4 * (36000 % views == 0)
                # Drift adds the same to every distance across the seam, so compare their growth.
                repeats = closing < limit * step or across - closing < limit * (two_steps - step)
                degrees = np.linspace(0, 360, views, endpoint=bool(repeats))
                return degrees, "a full turn, as the last view resembles the first"
    least_step = min(mismatch(0, sample[1]), mismatch(-1, sample[-2]))
    if used[[0, 1, -2, -1]].all() and mismatch(0, sample[-1, :, ::-1]) < 0.5 * least_step:
        return np.linspace(0, 180, views), "a half turn, as the last view mirrors the first"
    return np.linspace(0, 180, views, endpoint=False), "a half turn"


def _returns(sample: Values, used: NDArray[np.bool_], distance: Distance) -> list[int]:
    """The view that each of the last few frames repeats, if they break off from the turn."""
    views = len(sample)
    first = max(views - _MOST_RETURNS, views - views // 4, _LOCAL_STEPS + 1)
    if first >= views:
        return []
    tail = np.arange(max(1, first - 4 * _LOCAL_STEPS), views)
    tail = tail[used[tail] & used[tail - 1]]
    if tail.size <= _LOCAL_STEPS:
        return []
    steps = distance(sample[tail], sample[tail - 1])
    for k in range(max(int(np.searchsorted(tail, first)), _LOCAL_STEPS), tail.size):
        turn, usual = int(tail[k]), float(np.median(steps[k - _LOCAL_STEPS : k]))
        # Jitter makes steps uneven, and a jump must stand clear of that.
        scatter = float(np.median(np.abs(np.diff(steps[:k]))))
        if steps[k] > usual + max(0.3 * usual, 8 * scatter):
            # The turn may move faster elsewhere, so a match is judged against the jump too.
            close = usual + min(0.2 * (steps[k] - usual), usual + 3 * scatter)
            repeated = _repeated(sample, used, turn, distance, close)
            # A spoilt view makes a jump as well, but then the frame is like those before it.
            is_far = (
                distance(sample[turn - 3 : turn], sample[turn]).min() > (close + steps[k]) / 2.5
            )
            if repeated and repeated[0] < 0.9 * turn - 2 and is_far:
                return repeated
        elif steps[k] < 0.4 * steps[:k].min() and scatter < 0.4 * np.median(steps[:k]):
            # The same view again, as when a full turn returns to 0°. Jitter could feign it.
            repeated = _repeated(sample, used, turn, distance, 0.4 * steps[:k].min())
            if repeated:
                return repeated
    return []


def _repeated(
    sample: Values, used: NDArray[np.bool_], turn: int, distance: Distance, close: float
) -> list[int]:
    repeated: list[int] = []
    for frame in range(turn, len(sample)):
        if not used[frame]:
            repeated.append(repeated[-1])
            continue
        apart = np.where(used[:turn], distance(sample[:turn], sample[frame]), np.inf)
        if apart.min() > close:
            return []
        repeated.append(int(apart.argmin()))
    return repeated
