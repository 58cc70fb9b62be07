"""Calibration in 3D: simulated scans on a wobbling stage, and the measured walnut and molar.

python benchmarks/cone_scans.py DATA [PART ...]

The parts are parallel, cone, lean, plate, steady, offset, short, moved and molar.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.ndimage import affine_transform
from skimage.registration import phase_cross_correlation

import tomocal
from tomocal.results import Result
from tomocal.scans import open_scan
from tomocal.workflow import calibrate_scan

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import wobbling

# Seeds below these served development.
SEEDS = range(300, 306)
WALNUT = {"beam": "cone", "source_origin": 210.66, "source_detector": 553.74, "pixel_size": 0.4}
WALNUT_AXIS = 128.12


def simulated(kind):
    landmarks, leans, covered = [], [], defaultdict(list)
    for seed in SEEDS:
        sense = -1 if seed % 2 and kind != "parallel" else 1
        true, views, settings = wobbling.scan(kind, seed, sense=sense)
        result = tomocal.calibrate(views, wobbling.LABELS[kind], reconstruction="fbp", **settings)
        landmarks.append(wobbling.landmark_error(result.geometry, true))
        leans.append(abs(result.geometry.lean_deg - true.lean_deg - true.nod_deg.mean()))
        print(
            f"  seed {seed}: {result.verdict}, {landmarks[-1]:.3f} px, kept {result.kept}",
            flush=True,
        )
        for field, (errors, bars) in wobbling.errors(result, true).items():
            covered[field].append(np.abs(errors) < 1.96 * bars)
    covered["all"] = list(covered.values())
    shares = ", ".join(f"{field} {np.mean(inside):.0%}" for field, inside in covered.items())
    return (
        f"landmarks {np.mean(landmarks):.3f} px, at most {max(landmarks):.3f}; lean within "
        f"{max(leans):.2f}°; 95% intervals cover {shares}"
    )


def steady():
    kept = []
    for kind in wobbling.LABELS:
        for seed in SEEDS[:2]:
            _, views, settings = wobbling.scan(kind, seed, shake=0)
            result = tomocal.calibrate(
                views, wobbling.LABELS[kind], reconstruction="fbp", **settings
            )
            kept.append(f"{kind} {result.kept}")
    return "kept " + "; ".join(kept)


def walnut(data):
    with np.load(data / "walnut/walnut.npz") as file:
        return file["sinogram"].astype(np.float32), file["angles"]


def axis_error(views, angles, first_column=0):
    result = tomocal.calibrate(views, angles, **WALNUT)
    error = result.geometry.centre_px + first_column - WALNUT_AXIS
    return f"{result.verdict}, axis {error:+.2f} px, kept {result.kept}, {result.warnings}"


def offset(data):
    views, angles = walnut(data)
    return axis_error(views[..., 96:], angles, 96)


def short(data):
    views, angles = walnut(data)
    return axis_error(views[angles < 200], angles[angles < 200])


def moved(data):
    """The walnut moves by itself too. That cancels between two scans with different errors."""
    views, angles = walnut(data)
    first, second = (errors_of_moves(views.copy(), angles, seed) for seed in (1, 2))
    own = phase_cross_correlation(views[0], views[-1], upsample_factor=100, normalization=None)[0]
    alone, apart = (
        "{:.3f} px across, {:.3f} px along and {:.3f}°".format(*np.sqrt(np.mean(one**2, axis=1)))
        for one in (np.hstack([first, second]), (first - second) / 2**0.5)
    )
    ends = (first + second)[1::-1, 0] / 2 - (first + second)[1::-1, -1] / 2
    return (
        f"RMS errors {alone}; without what both fits share {apart}. From 360° back to 0° the views "
        f"are {own.round(2)} px apart (along, across), and the fits say {ends.round(2)}"
    )


def errors_of_moves(views, angles, seed):
    """Shifts of 2 px and rolls of 1°. What only moves the object is no error."""
    given = np.random.default_rng(seed).normal(size=(3, len(views))) * [[2], [2], [1]]
    axis = np.array([(views.shape[1] - 1) / 2, WALNUT_AXIS])
    for view, (across, along, roll) in zip(views, given.T, strict=True):
        cos, sin = np.cos(np.deg2rad(roll)), np.sin(np.deg2rad(roll))
        back = np.array([[cos, sin], [-sin, cos]])
        view[:] = affine_transform(
            view, back, axis - back @ (axis + np.array([along, across])), mode="nearest"
        )
    found = tomocal.calibrate(views, angles, reconstruction="fbp", **WALNUT).geometry
    errors = (
        np.stack([found.shift_u_px, found.shift_v_px, found.roll_deg + found.axis_tilt_deg]) - given
    )
    turn = np.deg2rad(angles)
    circle = np.stack([np.cos(turn), np.sin(turn), np.ones_like(turn)], axis=1)
    errors[0] -= circle @ np.linalg.lstsq(circle, errors[0])[0]
    errors[1] -= errors[1].mean()
    return errors


def molar(data):
    beam = {"beam": "cone", "source_origin": 600, "source_detector": 600, "pixel_size": 1}
    scan = open_scan(data / "molar/views", angle_range=[0, 239.2], **beam)
    result = Result.from_fit(scan, calibrate_scan(scan))
    return (
        f"{result.verdict}, distance {result.geometry.fan.source_detector:.0f} ± "
        f"{result.uncertainty.source_detector_sd:.0f} px, axis {result.geometry.centre_px:.2f}, "
        f"kept {result.kept}"
    )


if __name__ == "__main__":
    measured = {part.__name__: part for part in (offset, short, moved, molar)}
    for name in sys.argv[2:] or (*wobbling.LABELS, "steady", *measured):
        if name in measured:
            print(f"{name}: {measured[name](Path(sys.argv[1]))}", flush=True)
        else:
            print(f"{name}: {steady() if name == 'steady' else simulated(name)}", flush=True)
