"""Calibration in 3D: simulated scans on a wobbling stage, and the measured walnut and molar.

python benchmarks/cone_scans.py DATA [PART ...]

The parts are parallel, cone, lean, plate, steady, offset, short, moved and molar.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.ndimage import affine_transform, gaussian_filter
from scipy.optimize import least_squares

import tomocal
from tomocal.results import Result
from tomocal.scans import open_scan
from tomocal.workflow import calibrate_scan

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import wobbling

# Seeds below these served development.
SEEDS = range(310, 316)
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
    """Shifts of 2 px and rolls of 1° come on top of the walnut's own motion."""
    views, angles = walnut(data)
    own, errors = moves_found(views, angles), []
    for seed in (1, 2):
        given = np.random.default_rng(seed).normal(size=(3, len(views))) * [[2], [2], [1]]
        shaken = np.stack([displaced(*pair) for pair in zip(views, given.T, strict=True)])
        errors.append(moves_found(shaken, angles) - given)
    first, last = (gaussian_filter(view.astype(float), 1) for view in views[[0, -1]])
    ends = least_squares(
        lambda move: (displaced(first, move) - last).ravel(), np.full(3, 0.1), diff_step=0.01
    )
    return (
        f"RMS errors {rms(errors, angles)}; beyond the fit of the unmoved scan "
        f"{rms(errors - own, angles)}. The views at 0° and 360° lie {ends.x.round(2)} apart "
        f"(across, along, roll), and that fit says {(own[:, -1] - own[:, 0]).round(2)}"
    )


def displaced(view, move):
    across, along, roll = move
    axis = np.array([(len(view) - 1) / 2, WALNUT_AXIS])
    cos, sin = np.cos(np.deg2rad(roll)), np.sin(np.deg2rad(roll))
    back = np.array([[cos, sin], [-sin, cos]])
    return affine_transform(
        view, back, axis - back @ (axis + np.array([along, across])), mode="nearest"
    )


def moves_found(views, angles):
    found = tomocal.calibrate(views, angles, reconstruction="fbp", **WALNUT).geometry
    roll = found.roll_deg + found.axis_tilt_deg
    # The fit turns a view about the source's row, and `displaced` about the middle one.
    across = found.shift_u_px - found.shift_v_px.mean() * np.deg2rad(roll)
    return np.stack([across, found.shift_v_px, roll])


def rms(errors, angles):
    """Over (scan, kind of move, view). What only moves the object or the axis is no error."""
    across, along, roll = np.moveaxis(errors, 0, -1)
    turn = np.deg2rad(angles)
    circle = np.stack([np.cos(turn), np.sin(turn), np.ones_like(turn)], axis=1)
    left = across - circle @ np.linalg.lstsq(circle, across)[0], along - along.mean(0), roll
    sizes = np.sqrt(np.mean(np.square(left), axis=(1, 2)))
    return "{:.3f} px across, {:.3f} px along and {:.3f}°".format(*sizes)


def molar(data):
    """Nobody recorded its distances."""
    scan = open_scan(data / "molar/views", angle_range=[0, 239.2], beam="cone")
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
