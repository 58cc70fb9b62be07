"""A scan and its truth, from a seed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from troubled_cones import objects
from troubled_cones.scanner import SIZE, VIEWS, Scanner

# The kinds that may be declined, and what a warning must then say.
NAMES = {
    "helix": "helical",
    "breathing": "deform",
    "swelling": "deform",
    "lens": "distort",
    "given_as_parallel": "cone",
    "flat_detector": "square to",
}
SHAPES = "long_object", "interior", "half_fan", "battery", "laminography", "leaning_cone"
SCANNERS = "wrong_distance", "off_row", "slant", "reversed", "lying_axis", "short_scan"
MOTIONS = "shifts", "wobble", "overrun", "drift", "slip"
BEAMS = "hardening", "metal", "low_dose", "flicker"
KINDS = "steady", *SHAPES, *SCANNERS, *MOTIONS, *BEAMS, *NAMES
PLATES = {"laminography", "leaning_cone", "flat_detector"}
# Each pair is unphysical, or leaves too little to find the geometry by.
_NEVER_WITH = (
    (PLATES, {*SCANNERS, "metal", "slip"} - {"reversed"}),
    ({"battery"}, {"wobble", "overrun", "slip", "lying_axis", "reversed"}),
    ({"half_fan", "interior"}, {"short_scan", "lying_axis"}),
    ({"short_scan"}, {"overrun"}),
    ({"interior"}, {"low_dose", "flicker"}),
)


@dataclass(frozen=True, eq=False)
class Case:
    kinds: tuple
    counts: np.ndarray
    labels: np.ndarray
    keywords: dict
    true: Scanner
    points: np.ndarray

    @cached_property
    def landmarks(self):
        """(view, point, [column, row]) in `counts`."""
        seen = self.true.landmarks(self.points)
        seen = seen[:, np.isfinite(seen[..., 0]).mean(0) > 0.5][:, :80]
        return seen[..., ::-1] if "lying_axis" in self.kinds else seen


def kinds_of(seed):
    """Even seeds take one kind each in turn. Odd seeds mix two or three solvable ones."""
    if not seed % 2:
        return (KINDS[seed // 2 % len(KINDS)],)
    rng, groups = np.random.default_rng([seed, 0]), (SHAPES, SCANNERS, MOTIONS, BEAMS)
    while True:
        picked = sorted(rng.choice(4, rng.integers(2, 4), replace=False))
        kinds = tuple(str(rng.choice(groups[group])) for group in picked)
        if not any(these & {*kinds} and those & {*kinds} for these, those in _NEVER_WITH):
            return kinds


def name_of(seed):
    return f"{seed}:" + "+".join(kinds_of(seed))


def make_case(seed, root):
    kinds, rng = set(kinds_of(seed)), np.random.default_rng([seed, 1])
    span = 720 if "helix" in kinds else rng.uniform(235, 270) if "short_scan" in kinds else 360
    labels = np.arange(VIEWS) * (180 if "lens" in kinds else span) / VIEWS
    true, keywords = _scanner(rng, kinds, labels)
    _move(rng, kinds, true)
    volume, voxel = _object(rng, kinds, root)
    counts, flat = exposed(rng, kinds, true.project(volume, voxel))
    solid = np.argwhere(volume > 0.2 * volume[volume > 0].mean())
    points = (rng.choice(solid, 3000) - (np.array(volume.shape) - 1) / 2)[:, ::-1] * voxel
    if "lying_axis" in kinds:
        counts = counts.swapaxes(1, 2)
    return Case(kinds_of(seed), counts, labels, keywords | {"flat": flat}, true, points)


def _scanner(rng, kinds, labels):
    side, source = rng.choice([-1, 1]), rng.uniform(55, 150)
    centre = (SIZE - 1) / 2 + (
        side * rng.uniform(10, 15) if "half_fan" in kinds else rng.uniform(-2, 2)
    )
    true = Scanner(
        labels * (-1.0 if "reversed" in kinds else 1.0), source, centre, tilt=rng.uniform(-1.5, 1.5)
    )
    keywords = {"beam": "cone"}
    if kinds & PLATES:
        true.lean, true.source = rng.uniform(25, 50), 2 * source
        off = rng.uniform(-4, 4) * ("flat_detector" not in kinds)
        keywords = {"beam": "laminography", "lean_deg": true.lean + off}
        true.pitch = (90 - true.lean) * -("flat_detector" in kinds) * 0.999
    if "wrong_distance" in kinds:
        true.source = rng.uniform(55, 90)
    stated = true.source * (rng.uniform(1.3, 1.7) if "wrong_distance" in kinds else 1)
    if "off_row" in kinds:
        true.row += side * rng.uniform(4, 9)
        true.moved[:, 2] = (SIZE - 1) / 2 - true.row
    if "slant" in kinds:
        true.yaw, true.pitch = side * rng.uniform(4, 10), rng.uniform(-4, 4)
    if "lens" in kinds:
        true.lens = *rng.uniform(18, 30, 2), rng.uniform(2, 3.5) / 24**3
    if kinds & {"laminography", "lens"}:
        true.source = None
    if true.source is None or "given_as_parallel" in kinds:
        return true, keywords if true.lean else {}
    return true, keywords | {
        "source_origin": stated,
        "source_detector": 2 * stated,
        "pixel_size": 2,
    }


def _move(rng, kinds, true):
    time, turn = np.linspace(0, 1, VIEWS), np.deg2rad(true.angles)
    circle = np.stack([np.ones(VIEWS), np.cos(turn), np.sin(turn)], axis=1)

    def jitter(size):
        """Without what only moves the object or the axis, so that the truth is the pinned one."""
        values = rng.normal(0, size, VIEWS)
        return values - circle @ np.linalg.lstsq(circle, values)[0]

    if kinds & {"shifts", "wobble"}:
        true.across, true.along = jitter(rng.uniform(0.3, 1.5)), jitter(rng.uniform(0.3, 1.5))
    if "wobble" in kinds:
        turned, true.roll, true.nod = (jitter(rng.uniform(0.5, 1.2)) for _ in range(3))
        true.angles = true.angles + turned
    if "overrun" in kinds:
        true.angles = true.angles * (1 + rng.choice([-1, 1]) * rng.uniform(0.01, 0.025))
    if "drift" in kinds:
        settling = np.exp(-time / rng.uniform(0.3, 1))
        true.across, true.along = np.outer(rng.uniform(-3, 3, 2), settling - settling.mean())
    if "slip" in kinds:
        after = time > rng.uniform(0.25, 0.75)
        true.tipped = np.outer(after, rng.normal(0, 0.025, 3))
        true.moved = true.moved + np.outer(after, rng.normal(0, 0.8, 3))
    if "helix" in kinds:
        true.moved[:, 2] = rng.choice([-1, 1]) * rng.uniform(15, 35) * (time - 0.5)
    true.bulge = *rng.uniform(-7, 7, 3), rng.uniform(7, 10)
    if "breathing" in kinds:
        way, course = rng.normal(size=3), np.sin(rng.uniform(3, 7) * np.pi * time) ** 2
        true.heave[:, :3] = np.outer(course - 0.5, rng.uniform(2.5, 4) * way / np.linalg.norm(way))
    if "swelling" in kinds:
        true.heave[:, 3] = rng.uniform(0.4, 0.6) * (time - 0.5)


def _object(rng, kinds, root):
    make, radius = rng.choice([objects.head, objects.shell]), rng.uniform(16, 19)
    if kinds & PLATES:
        make = objects.plate
    elif kinds & {"long_object", "interior", "helix", "lens"}:
        make = objects.core
    elif "battery" in kinds:
        make = objects.cell
    radius *= 2 if "interior" in kinds else 1.5 if "half_fan" in kinds else 1
    volume, voxel = make(rng, root, radius)
    volume = objects.with_pins(rng, volume) if "metal" in kinds else volume
    return np.ascontiguousarray(volume, "f4"), voxel


def exposed(rng, kinds, integrals):
    integrals = integrals * (4 if "metal" in kinds else rng.uniform(1, 2)) / integrals.max()
    passed = np.exp(-integrals)
    if kinds & {"hardening", "metal"}:
        passed = 0.495 * (passed**1.8 + passed**0.5) + 0.01
    if "flicker" in kinds:
        passed = passed * (1 + rng.normal(0, 0.02, (VIEWS, 1, 1)))
    dose = rng.uniform(600, 1200) if "low_dose" in kinds else rng.uniform(4e3, 2e4)
    return rng.poisson(dose * passed).astype("u2"), np.full((SIZE, SIZE), dose, "f4")
