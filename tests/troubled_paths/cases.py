"""A scan and its truth, from a seed."""

from dataclasses import dataclass

import numpy as np
from troubled_cones import objects

from troubled_paths.gantry import MAGNIFICATION, Gantry

KINDS = "helix", "saddle", "circle_and_line"
SIZE, SNR_DB = 48, 40
SHIFT_PX, TURN_DEG = 2.0, 1.0


@dataclass(frozen=True, eq=False)
class Case:
    """`errors` are the true departures from nominal, where those are well defined."""

    values: np.ndarray
    keywords: dict
    true: Gantry
    errors: dict
    volume: np.ndarray
    voxel: float
    points: np.ndarray
    landmarks: np.ndarray

    @property
    def nominal(self):
        stated = self.keywords
        if "vectors" in stated:
            return Gantry(stated["vectors"].reshape(-1, 4, 3), *self.values.shape[1:])
        angles = stated["angles"]
        heights = -stated["rise"] * (np.abs(angles) - np.abs(angles).mean()) / 360
        return Gantry.of(self.values.shape[1:], stated["source_origin"], angles, heights)


def kinds_of(seed):
    return (KINDS[seed % 3],)


def name_of(seed):
    return f"{seed}:{kinds_of(seed)[0]}"


def make_case(seed, root):
    rng, (kind,) = np.random.default_rng([seed, 2]), kinds_of(seed)
    source, radius = rng.uniform(80, 160), rng.uniform(15, 18)
    keywords, true, errors = (_helix if kind == "helix" else _path)(rng, kind, source)
    is_long = kind == "helix" or rng.random() < 0.3
    make = objects.core if is_long else rng.choice([objects.head, objects.shell])
    return scanned(rng, *make(rng, root, radius), true, keywords, errors)


def scanned(rng, volume, voxel, true, keywords, errors):
    volume = np.ascontiguousarray(volume, "f4")
    values = true.project(volume, voxel)
    values += rng.normal(0, np.sqrt(np.mean(values**2)) * 10 ** (-SNR_DB / 20), values.shape)
    solid = np.argwhere(volume > 0.2 * volume[volume > 0].mean())
    points = (rng.choice(solid, 1000) - (np.array(volume.shape) - 1) / 2)[:, ::-1] * voxel
    seen = true.landmarks(points)
    counts = np.isfinite(seen[..., 0]).sum(0)
    kept = np.flatnonzero(counts > 0.5 * np.median(counts[counts > 0]))[:120]
    return Case(
        values.astype("f4"), keywords, true, errors, volume, voxel, points[kept], seen[:, kept]
    )


def _helix(rng, kind, source):
    """Its rise is stated 10% off. A third of them shake a little too."""
    turns, side = rng.uniform(1.5, 3), rng.choice([-1, 1])
    angles = rng.choice([-1, 1]) * np.arange(0, 360 * turns, 360 / rng.integers(40, 61))
    rise = side * min(rng.uniform(0.3, 1.0) * SIZE, 75 / turns)
    heights = -rise * (np.abs(angles) - np.abs(angles).mean()) / 360
    shakes = rng.normal(0, 0.5 * (rng.random() < 1 / 3), (2, len(angles)))
    errors = {"rise": rise, "centre": rng.uniform(-2, 2), "tilt": rng.uniform(-1, 1)}
    across = errors["centre"] + _pinned(shakes[0], angles)
    true = Gantry.of((SIZE, SIZE), source, angles, heights, 0, errors["tilt"], across, shakes[1])
    lengths = {"source_origin": source, "source_detector": MAGNIFICATION * source}
    stated = {"beam": "helical", "rise": rise * rng.choice([0.9, 1.1]), "pixel_size": MAGNIFICATION}
    return {"angles": angles, **stated, **lengths}, true, errors


def _path(rng, kind, source):
    """In half of them the detector shifts, and in the others the whole gantry does."""
    angles, heights, climbs = np.arange(72) * 5.0, 0.0, 0.0
    if kind == "circle_and_line":
        line = np.linspace(-1, 1, 18) * rng.uniform(10, 20)
        angles, heights = np.r_[angles, 0 * line + 360], np.r_[0 * angles, line]
    elif rng.random() < 0.5:
        heights = rng.uniform(5, 10) * np.cos(np.deg2rad(2 * angles))
    else:
        climbs = rng.uniform(10, 20) * np.cos(np.deg2rad(2 * angles))
    nominal = Gantry.of((SIZE, SIZE), source, angles, heights, climbs)
    sizes = {"angles": TURN_DEG, "nod": TURN_DEG, "roll": TURN_DEG}
    if shifts := rng.random() < 0.5:
        sizes |= {"shifts_across": SHIFT_PX, "shifts_along": SHIFT_PX}
    errors = {
        name: _pinned(rng.normal(0, size, len(angles)), angles) for name, size in sizes.items()
    }
    poses = angles + errors["angles"], heights, climbs + errors["nod"], *[*errors.values()][2:]
    true = Gantry.of((SIZE, SIZE), source, *poses)
    if not shifts:
        true, errors = true.moved(rng.normal(0, SHIFT_PX, (len(angles), 3))), {}
    return {"vectors": nominal.vectors.reshape(-1, 12)}, true, errors


def _pinned(values, angles):
    """Without what only moves the object or the axis, so that the truth is the pinned one."""
    turn = np.deg2rad(angles)
    circle = np.stack([np.ones(len(turn)), np.cos(turn), np.sin(turn)], axis=1)
    return values - circle @ np.linalg.lstsq(circle, values)[0]
