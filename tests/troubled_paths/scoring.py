"""Judge a calibration against a case's truth, apart from what no data can show."""

import warnings

import numpy as np
from scipy import ndimage
from troubled_cones.scoring import placed_landmarks

from troubled_paths.cases import make_case, name_of

TOLERANCE_PX, WRONG_PX = 0.1, 0.25


def calibrated(case, **settings):
    import tomocal

    with warnings.catch_warnings(action="ignore", category=tomocal.TomocalWarning):
        return tomocal.calibrate(case.values, **case.keywords | settings)


def placed(case, result):
    """The landmarks' voxels in the result's image, and the RMS pixels left."""
    middle = np.divide(result.voxels.shape, 2)
    return placed_landmarks(result.project_points, case.landmarks, middle)


def truth_on(volume, voxel, points, shape, voxels):
    """The object's mean in each voxel of an image that has the object's `points` at `voxels`."""
    to_object = np.linalg.lstsq(np.c_[voxels, np.ones(len(voxels))], points[:, ::-1])[0]
    to_object[3] += (np.array(volume.shape) - 1) / 2 * voxel
    matrix, first = to_object[:3].T / voxel / 3, to_object[3] / voxel
    fine = ndimage.affine_transform(
        volume, matrix, first - matrix.sum(1), np.multiply(shape, 3), order=1
    )
    return fine.reshape(shape[0], 3, shape[1], 3, shape[2], 3).mean((1, 3, 5))


def snr_db(image, truth):
    return float(10 * np.log10(np.mean(truth**2) / np.mean((image - truth) ** 2)))


def run_case(seed, root):
    """A row with the `outcome`: right, rough, declined, or wrong and trusted."""
    case = make_case(seed, root)
    result = calibrated(case, reconstruction="fbp")
    error = placed(case, result)[1]
    outcome = "right" if error <= TOLERANCE_PX else "rough" if error <= WRONG_PX else "wrong"
    words = f"{error:.3f} px, {result.verdict} {result.cause or result.leftover or ''}"
    return {
        "name": name_of(seed),
        "outcome": "declined" if result.verdict == "unreliable" else outcome,
        "error": error,
        "deviations": _deviations(case, result),
        "words": f"{words}, kept {', '.join(result.kept)}",
    }


def _deviations(case, result):
    """Errors over error bars."""
    found, nominal, sd = result.geometry, result.nominal, result.uncertainty
    along = found.shift_v_px - nominal.shift_v_px
    # ASTRA's frame is the mirror image of ours.
    sense = 1 if "angles" in case.keywords else -1
    changes = {
        "rise": (result.rise, result.rise_sd),
        "centre": (found.centre_px - nominal.centre_px, sd.centre_sd_px),
        "tilt": (found.axis_tilt_deg, sd.axis_tilt_sd_deg),
        "angles": (sense * (found.angles_deg - nominal.angles_deg), sd.angle_sd_deg),
        "nod": (found.nod_deg - nominal.nod_deg, sd.nod_sd_deg),
        "roll": (found.roll_deg - nominal.roll_deg, sd.roll_sd_deg),
        "shifts_across": (found.shift_u_px - nominal.shift_u_px, sd.shift_u_sd_px),
        "shifts_along": (along - along.mean(), sd.shift_v_sd_px),
    }
    return {
        name: np.atleast_1d((changes[name][0] - true) / changes[name][1]).round(2).tolist()
        for name, true in case.errors.items()
    }
