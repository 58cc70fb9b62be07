"""Judge a calibration against a case's truth, apart from what no data can show."""

import warnings

import numpy as np

from troubled_cones.cases import NAMES, make_case, name_of
from troubled_cones.scanner import SIZE

TOLERANCE_PX = 0.25
# These move the object, so that the true values of the unknowns are a matter of convention.
_UNPINNED = {"overrun", "slip", "drift", *NAMES}


def landmark_error(project, landmarks, start):
    """The RMS pixels left once each point is placed where `project` explains it best."""
    return placed_landmarks(project, landmarks, start)[1]


def placed_landmarks(project, landmarks, start):
    shown, voxels = np.isfinite(landmarks), np.tile(start, (landmarks.shape[1], 1))
    for _ in range(8):
        steps = [project(voxels + step) - project(voxels - step) for step in np.eye(3) / 2]
        slopes = (np.stack(steps, -1) * shown[..., None]).swapaxes(0, 1).reshape(len(voxels), -1, 3)
        left = np.nan_to_num(landmarks - project(voxels)).swapaxes(0, 1).reshape(len(voxels), -1, 1)
        voxels = voxels + (np.linalg.pinv(slopes) @ left)[..., 0]
    return voxels, float(np.sqrt(2 * np.nanmean(np.square(landmarks - project(voxels)))))


def run_case(seed, root):
    """A row with the `outcome`: right, declined (for its true cause), needless or wrong."""
    import tomocal

    case = make_case(seed, root)
    names = [NAMES[kind] for kind in case.kinds if kind in NAMES]
    row = {"name": name_of(seed), "solvable": not names, "deviations": {}, "leftover": None}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tomocal.TomocalWarning)
            result = tomocal.calibrate(
                case.counts, case.labels, reconstruction="fbp", **case.keywords
            )
    except tomocal.InputError as error:
        return row | {"outcome": "needless", "words": str(error)}
    error = landmark_error(result.project_points, case.landmarks, np.full(3, result.grid.size / 2))
    trusted = result.verdict != "unreliable"
    if trusted and error <= TOLERANCE_PX:
        row |= {"outcome": "right", "deviations": _deviations(case, result)}
    elif any(name in " ".join(result.warnings) for name in names) and (not trusted or error <= 1):
        row["outcome"] = "declined"
    else:
        row["outcome"] = "wrong" if trusted else "needless"
    words = f"{error:.2f} px, {result.verdict} {result.cause or result.leftover or ''}"
    return row | {
        "words": f"{words}, kept {', '.join(result.kept)}",
        "leftover": result.leftover,
        "warnings": result.warnings,
    }


def _deviations(case, result):
    """Errors over error bars, of the unknowns that the case gets wrong or the fit moves."""
    if _UNPINNED & set(case.kinds):
        return {}
    found, sd, true = result.geometry, result.uncertainty, case.true
    sense = np.sign(found.angles_deg[-1] * true.angles[-1])
    source = found.fan.source_origin if found.fan else 0
    row = (SIZE - 1) / 2 + found.shift_v_px.mean()
    slant = result.blocks.get("slant")
    pairs = {
        "centre": (found.centre_px - true.centre, sd.centre_sd_px),
        "tilt": (found.axis_tilt_deg - true.tilt, sd.axis_tilt_sd_deg),
        "centre_row": (row - true.row, sd.centre_row_sd_px),
        "distance": (source - (true.source or 0), sd.source_detector_sd / 2),
        "lean": (abs(found.lean_deg) - true.lean, sd.lean_sd_deg),
        "slant": (slant.values - true.yaw, slant.sd) if slant else (0, 0),
        "angles": (sense * found.angles_deg - true.angles, sd.angle_sd_deg),
        "shifts_across": (found.shift_u_px - true.across, sd.shift_u_sd_px),
        "shifts_along": (found.shift_v_px - found.shift_v_px.mean() - true.along, sd.shift_v_sd_px),
        "roll": (found.roll_deg - true.roll, sd.roll_sd_deg),
        "nod": (found.nod_deg - true.nod, sd.nod_sd_deg),
    }
    return {
        name: np.atleast_1d(errors / bars).round(2).tolist()
        for name, (errors, bars) in pairs.items()
        if np.all(bars) and np.abs(errors).max() > 1e-9
    }
