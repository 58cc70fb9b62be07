"""Scans of random ellipsoids in closed form, on a stage that wobbles in every way."""

from dataclasses import replace

import closed_forms
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.geometry.vectors import space_rays

SIZE = 64
LABELS = {"parallel": np.arange(90) * 2.0} | dict.fromkeys(
    ("cone", "lean", "plate"), np.arange(90) * 4.0
)
FIELDS = "angles_deg", "roll_deg", "nod_deg", "shift_u_px", "shift_v_px"


def specimen(generator, count=30):
    parts = [(1.0, (0, 0, 0), tuple(generator.uniform(0.75, 0.95, 3)), generator.uniform(0, 180))]
    for _ in range(count):
        place, sides = generator.uniform(-0.5, 0.5, 3), generator.uniform(0.05, 0.22, 3)
        parts.append((generator.uniform(-0.3, 1.2), place, sides, generator.uniform(0, 180)))
    return parts


def plate(generator, size):
    """An even layer with inclusions, which leaves the view on all sides. Lengths are pixels."""
    half, reach = generator.uniform(0.06, 0.16) * size, 1.6 * size
    parts = [(1.0, (0, 0, 0), (50 * size, 50 * size, half), 0)]
    for _ in range(size**2 // 5):
        place = reach * generator.random() ** 0.5 * np.exp(2j * np.pi * generator.random())
        place = place.real, place.imag, generator.uniform(-0.7, 0.7) * half
        sides = generator.uniform(1, [6, 4, 2])
        parts.append((generator.uniform(-0.5, 2), place, sides, generator.uniform(0, 180)))
    return parts


def scan(kind, seed, shake=1.0, sense=1, size=SIZE, labels=None, rows=None):
    """The true geometry, its views at 40 dB, and the settings that its scanner would report.

    Shifts are 2 px and the three rotations 1°, times `shake`. A lean is reported 1° off.
    """
    generator, labels = np.random.default_rng(seed), LABELS[kind] if labels is None else labels
    turn, roll, nod, across, along = shake * generator.normal(size=(5, len(labels)))
    true = ScanGeometry(
        sense * labels + turn,
        size,
        rows or size,
        centre_px=size / 2 + generator.uniform(-3, 2),
        shift_u_px=2 * across,
        shift_v_px=2 * along,
        roll_deg=roll,
        nod_deg=nod,
    )
    settings = {}
    if kind == "cone":
        true = replace(true, pixel_size=2, fan=ConeBeam(3 * size, 6 * size))
        settings = {"beam": "cone", "pixel_size": 2, **vars(true.fan)}
    elif kind != "parallel":
        true, settings = replace(true, lean_deg=30), {"beam": "laminography", "lean_deg": 31}
    unit, parts = (
        (1, plate(generator, size)) if kind == "plate" else (0.36 * size, specimen(generator))
    )
    views = closed_forms.project(true, unit, parts, oversampling=2)
    return true, closed_forms.noisy(views, 0.01, seed), settings


def seen_at(geometry, points):
    """(view, point, [column, row])."""
    origins, ways = space_rays(geometry).swapaxes(0, 1)
    away = points.T - origins[..., 2:]
    if geometry.fan:
        pixels = np.linalg.solve(ways, away)
        return (pixels[:, :2] / pixels[:, 2:]).mT
    return np.linalg.solve(np.concatenate([origins[..., :2], ways[..., 2:]], 2), away)[:, :2].mT


def triangulated(geometry, pixels):
    homogeneous = np.concatenate([pixels, np.ones_like(pixels[..., :1])], axis=-1)
    origins, ways = np.einsum("vkxi,vpi->kpvx", space_rays(geometry), homogeneous)
    ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
    across = np.eye(3) - ways[..., None] * ways[..., None, :]
    return np.linalg.solve(across.sum(1), (across @ origins[..., None]).sum(1))[..., 0]


def landmarks(true):
    reach = true.columns * true.pixel_size_at_axis / 4
    return np.random.default_rng(0).uniform(-reach, reach, (100, 3))


def landmark_error(found, true):
    """The RMS distance in pixels between points of the object and their triangulated places."""
    pixels = seen_at(true, landmarks(true))
    return np.sqrt(np.square(seen_at(found, triangulated(found, pixels)) - pixels).sum(-1).mean())


def errors(result, true):
    """Each view's errors and error bars, once the object is placed as the fit placed it.

    What all views share is the axis's error and not theirs, but an angle's bar includes it.
    """
    found, sd, points = result.geometry, result.uncertainty, landmarks(true)
    pixels = seen_at(true, points)
    placed = triangulated(found, pixels)
    middles = points.mean(0), placed.mean(0)
    turned = Rotation.align_vectors(placed - middles[1], points - middles[0])[0]
    placed = turned.apply(points - middles[0]) + middles[1]
    changes = np.zeros((len(FIELDS), found.views))
    for view in range(found.views):
        one = found.select_views([view])

        def misfit(change, one=one, view=view):
            moved = {name: getattr(one, name) + by for name, by in zip(FIELDS, change, strict=True)}
            return (seen_at(replace(one, **moved), placed)[0] - pixels[view]).ravel()

        changes[:, view] = least_squares(misfit, changes[:, view], method="lm").x
    changes -= changes.mean(1, keepdims=True)
    changes[0] += np.mean(true.angles_deg - found.angles_deg)
    bars = sd.angle_sd_deg, sd.roll_sd_deg, sd.nod_sd_deg, sd.shift_u_sd_px, sd.shift_v_sd_px
    return dict(zip(FIELDS, zip(changes, bars, strict=True), strict=True))
