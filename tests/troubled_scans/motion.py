"""A scan's size, its angles' labels, and where its views were really taken."""

from dataclasses import dataclass

import numpy as np

from troubled_scans.kinds import ALWAYS_TILTED, NEVER_TILTED

GOLDEN_SHARE = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Motion:
    columns: int
    rows: int | None
    tilt_series: bool
    labels: np.ndarray
    angles: np.ndarray
    axis: np.ndarray
    along: np.ndarray
    strays: np.ndarray

    @property
    def margins(self):
        """The least room between the axis and the detector's nearer and farther ends."""
        return sorted([self.axis.min(), self.columns - 1 - self.axis.max()])

    def across(self, samples=1):
        """The distance from the axis of `samples` points in each column: (view, point)."""
        points = (np.arange(self.columns * samples) + 0.5) / samples - 0.5
        return points - self.axis[:, None]


def draw_motion(rng, kinds):
    tilted = bool(kinds & ALWAYS_TILTED) or (
        "big_jumps" in kinds and not kinds & NEVER_TILTED and rng.random() < 0.5
    )
    labels, angles = _tilts(rng, kinds) if tilted else _turn(rng, kinds)
    views = len(labels)
    if rng.random() < 0.5:
        # Under 1°, where a solver that cannot see the errors may keep the labels.
        angles = angles + _scatter(rng, views, rng.uniform(0.3, 0.8 if tilted else 0.95))
    strays = np.zeros(views, bool)
    if "stray_view" in kinds:
        returned = angles[-1] - angles[0] > 100 and np.ptp(angles) < 200 and rng.random() < 0.4
        view = views - 1 if returned else rng.integers(views)
        angles[view] = angles[0] if returned else angles[view] + rng.uniform(40, 140)
        strays[view] = True

    jumps = "big_jumps" in kinds
    along = np.zeros(views)
    if tilted:
        columns = int(rng.integers(104, 121) if jumps else rng.integers(72, 97))
        along = _scatter(rng, views, rng.uniform(2, 4.5) if jumps else rng.uniform(0.5, 1.6))
        rows = int(rng.integers(24, 28) + 2 * np.ceil(np.abs(along).max()))
    else:
        least = 128 if jumps or "far_axis" in kinds else 96
        most = 128 if kinds & {"half_acquisition", "interior"} else 160
        columns = int(rng.integers(least, most + 1))
        flat = kinds & {"interior", "phase_fringes", "self_absorbing"}
        rows = int(rng.integers(2, 5)) if not flat and rng.random() < 0.15 else None
    axis = _centre(rng, kinds, columns) + _scatter(rng, views, _jitter(rng, kinds, tilted))
    return Motion(columns, rows, tilted, labels, angles, axis, along, strays)


def _turn(rng, kinds):
    full = bool(kinds & {"half_acquisition", "full_turn_labelled_half"}) or (
        "half_turn_labelled_full" not in kinds and rng.random() < 0.3
    )
    span, views = (360, rng.integers(90, 121)) if full else (180, rng.integers(60, 121))
    steps = np.arange(views)
    angles = span * (steps * GOLDEN_SHARE % 1 if "golden_angle" in kinds else steps / views)
    if "full_turn_labelled_half" in kinds:
        return angles / 2, angles
    if "half_turn_labelled_full" in kinds:
        return angles * 2, angles
    if "order_interlaced" in kinds:
        return angles, angles[np.argsort(steps % rng.choice([2, 2, 3, 4]), kind="stable")]
    return angles, angles.copy()


def _tilts(rng, kinds):
    labels = np.linspace(-60, 60, rng.choice([41, 41, 49, 61]))
    if "order_bidirectional" not in kinds:
        return labels, labels.copy()
    start = len(labels) // 2 - rng.choice([0, 0, 7])
    return labels, np.concatenate([labels[start:], labels[:start][::-1]])


def _centre(rng, kinds, columns):
    middle, side = (columns - 1) / 2, rng.choice([-1, 1])
    if "half_acquisition" in kinds:
        return middle + side * (middle - columns * rng.uniform(0.08, 0.25))
    if "far_axis" in kinds:
        return middle + side * (middle - columns * rng.uniform(0.19, 0.32))
    return middle + side * columns * rng.uniform(0.005, 0.07) * (rng.random() < 0.88)


def _jitter(rng, kinds, tilted):
    if "big_jumps" in kinds:
        return rng.uniform(3, 7)
    if tilted:
        return rng.uniform(0.5, 2)
    if rng.random() < 0.6:
        return 0
    # Single views say too little here, so the centre alone must meet the tolerance.
    if kinds & {"interior", "low_dose"}:
        return rng.uniform(0.2, 0.4)
    return rng.uniform(0.3, 0.8 if kinds & {"far_axis", "half_acquisition"} else 1.5)


def _scatter(rng, views, rms):
    """Errors with exactly this RMS, and no tail long enough to throw the object out of view."""
    values = rng.standard_normal(views).clip(-2.3, 2.3)
    return rms * (values - values.mean()) / values.std()
