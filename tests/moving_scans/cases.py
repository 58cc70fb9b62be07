"""A scan and its truth, from a seed."""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import ndimage
from troubled_cones import objects
from troubled_cones.cases import exposed
from troubled_cones.scanner import SIZE, Scanner, between

from moving_scans.motions import MOTIONS

BEAMS = "cone", "parallel", "cone", "helix", "cone", "laminography", "cone", "two_turns"
KINDS = *dict.fromkeys(BEAMS), *MOTIONS, "shifts", "wobble"
# The displacements are tabulated this far from the origin, this far apart.
_REACH, _STEP = 60, 3


@dataclass(frozen=True, eq=False)
class Case:
    """`volume` and `points` are in the mean position, and `places` in that of each view."""

    counts: np.ndarray
    keywords: dict
    volume: np.ndarray
    voxel: float
    points: np.ndarray
    places: np.ndarray
    landmarks: np.ndarray


def kinds_of(seed):
    """A beam, one motion or sometimes two, and sometimes a shaking stage."""
    rng, names = np.random.default_rng([seed, 3]), list(MOTIONS)
    second = [str(rng.choice(names))] * (rng.random() < 0.25)
    shaking = [["shifts"], ["shifts"], ["wobble"], [], [], []][rng.integers(6)]
    return BEAMS[seed % len(BEAMS)], names[seed % len(names)], *second, *shaking


def name_of(seed):
    return f"{seed}:" + "+".join(kinds_of(seed))


def make_case(seed, root, views=60, kinds=None, is_held=False):
    """No point strays further from its mean position than 2 to 3 px, or at all if it `is_held`."""
    rng, kinds = np.random.default_rng([seed, 4]), kinds or kinds_of(seed)
    make = rng.choice([objects.head, objects.shell, objects.core])
    make = {"helix": objects.core, "laminography": objects.plate}.get(kinds[0], make)
    volume, voxel = make(rng, root, rng.uniform(15, 18))
    volume = np.ascontiguousarray(volume, "f4")
    solid = np.argwhere(volume > 0.2 * volume[volume > 0].mean())
    points = (rng.choice(solid, 6000) - (np.array(volume.shape) - 1) / 2)[:, ::-1] * voxel
    true, keywords = _scanner(np.random.default_rng([seed, 5]), kinds, views)
    counts = np.isfinite(true.landmarks(points[:3000])[..., 0]).sum(0)
    points = points[:3000][counts > 0.7 * counts.max()][:150]

    tables = _tables(rng, [MOTIONS[kind] for kind in kinds if kind in MOTIONS], points, true)
    tables *= not is_held
    sums = [
        _march(volume, voxel, *rays, table) for rays, table in zip(true.rays(), tables, strict=True)
    ]
    counts, flat = exposed(rng, set(), np.reshape(sums, (-1, SIZE, 2, SIZE, 2)).mean((2, 4)))
    places = np.tile(points, (len(tables), 1, 1))
    for _ in range(12):
        places = points + [_looked_up(*pair) for pair in zip(tables, places, strict=True)]
    keywords |= {"flat": flat}
    return Case(counts, keywords, volume, voxel, points, places, true.landmarks(places))


def _scanner(rng, kinds, views):
    turns = 2 if kinds[0] in ("helix", "two_turns") else 1
    labels = (
        np.arange(turns * views) * 360 / views + (np.arange(turns * views) >= views) * 180 / views
    )
    source = None if kinds[0] in ("parallel", "laminography") else rng.uniform(70, 150)
    true = Scanner.still(labels, source, (SIZE - 1) / 2 + rng.uniform(-2, 2))
    true.tilt, keywords = rng.uniform(-1.5, 1.5), {"angles": labels}
    if source:
        lengths = {"source_origin": source, "source_detector": 2 * source, "pixel_size": 2}
        keywords |= {"beam": "cone", **lengths}
    if kinds[0] == "helix":
        rise = rng.uniform(12, 20)
        true.moved[:, 2] = rise * (labels - labels.mean()) / 360
        keywords |= {"beam": "helical", "rise": rise * rng.uniform(0.95, 1.05)}
    if kinds[0] == "laminography":
        true.lean = rng.uniform(25, 45)
        keywords |= {"beam": "laminography", "lean_deg": true.lean + rng.uniform(-2, 2)}
    if {"shifts", "wobble"} & {*kinds}:
        true.across, true.along = rng.normal(0, rng.uniform(0.3, 1), (2, len(labels)))
    if "wobble" in kinds:
        turned, true.roll, true.nod = rng.normal(0, rng.uniform(0.4, 0.8), (3, len(labels)))
        true.angles = labels + turned
    return true, keywords


def _tables(rng, motions, points, true):
    """(view, [x, y, z], z, y, x): how far what lies there has come."""
    line, time = np.arange(-_REACH, _REACH + 1.0, _STEP), np.linspace(0, 1, len(true.angles))
    places = np.stack(np.meshgrid(line, line, line, indexing="ij")[::-1], axis=-1)

    def of_unit_size(tables):
        return tables / max(np.linalg.norm(_looked_up(one, points), axis=1).max() for one in tables)

    total = np.zeros((len(time), 3, *places.shape[:3]), "f4")
    for motion in motions:
        moves = np.moveaxis(motion(rng, places, time.reshape(-1, 1, 1, 1, 1)), -1, 1)
        total += of_unit_size(moves - moves.mean(0))
    return of_unit_size(total) * np.float32(rng.uniform(2, 3)) if motions else total


def _looked_up(table, points):
    indices = (points[:, ::-1].T + _REACH) / _STEP
    return np.transpose([ndimage.map_coordinates(one, indices, order=1) for one in table])


@numba.njit(fastmath=True, cache=True)
def _march(volume, voxel, points, ways, table):
    sums, half = np.zeros(len(points)), (np.array(volume.shape)[::-1] - 1) / 2
    place, move, ahead = np.zeros(3), np.zeros(3), np.zeros(3)
    for ray in range(len(points)):
        near, far = -1e9, 1e9
        for k in range(3):
            way, side = ways[ray, k] + 1e-12, half[k] * voxel + 4
            one, other = (-side - points[ray, k]) / way, (side - points[ray, k]) / way
            near, far = max(near, min(one, other)), min(far, max(one, other))
        # The displacement is smooth, so it is looked up only at every fourth step.
        for stretch in range(-1, int((far - near) / voxel / 4) + 1):
            for k in range(3):
                place[k] = points[ray, k] + (near + 4 * (stretch + 1) * voxel) * ways[ray, k]
            x, y, z = (
                (place[0] + _REACH) / _STEP,
                (place[1] + _REACH) / _STEP,
                (place[2] + _REACH) / _STEP,
            )
            for k in range(3):
                move[k], ahead[k] = ahead[k], between(table[k], x, y, z)
            for step in range(4 * (stretch >= 0)):
                for k in range(3):
                    own = points[ray, k] + (near + (4 * stretch + step) * voxel) * ways[ray, k]
                    place[k] = (own - move[k] - (ahead[k] - move[k]) * step / 4) / voxel + half[k]
                sums[ray] += between(volume, place[0], place[1], place[2]) * voxel
    return sums
