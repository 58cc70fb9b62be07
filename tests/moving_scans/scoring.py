"""Judge a calibration against a case's truth, apart from what no data can show."""

import time
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
from scipy import ndimage
from troubled_paths.scoring import placed, truth_on

from moving_scans.cases import make_case, name_of

TOLERANCE_PX, WRONG_PX = 0.15, 0.3


@contextmanager
def rigid():
    """Within it, a fit looks for all that it usually does but motion."""
    from tomocal.workflow import fitting

    fit = fitting._fit_whole
    with mock.patch.object(fitting, "_fit_whole", lambda *given, may_move: fit(*given, False)):
        yield


def calibrated(case, **settings):
    import tomocal

    with warnings.catch_warnings(action="ignore", category=tomocal.TomocalWarning):
        return tomocal.calibrate(case.counts, **case.keywords | settings)


def image_db(case, result):
    """Around the landmarks, after the best affine map, gain and offset."""
    voxels, shape = placed(case, result)[0], result.image.shape
    truth, near = (
        truth_on(case.volume, case.voxel, case.points, shape, voxels),
        np.zeros(shape, bool),
    )
    near[*np.clip(voxels.round().astype(int), 0, np.subtract(shape, 1)).T] = True
    near = ndimage.distance_transform_edt(~near) < 4
    return float(-10 * np.log10(1 - np.corrcoef(result.image[near], truth[near])[0, 1] ** 2))


def run_case(seed, root):
    """A row with the `outcome`: right, rough, named in a warning, or wrong and trusted."""
    case = make_case(seed, root)
    result, seconds = timed(case)
    with rigid():
        plain, plain_seconds = timed(case)
    error, is_named = placed(case, result)[1], "deform" in " ".join(result.warnings)
    outcome = "right" if error <= TOLERANCE_PX else "rough" if error <= WRONG_PX else "wrong"
    if result.verdict == "unreliable" or (is_named and result.leftover and outcome != "right"):
        outcome = "named"
    motion = result.geometry.motion
    return {
        "name": name_of(seed),
        "outcome": outcome,
        "errors": [error, placed(case, plain)[1]],
        "images": [image_db(case, result), image_db(case, plain)],
        "fits": [seconds, plain_seconds],
        "fields": len(motion.sizes) if motion else 0,
        "bar": float(np.mean(motion.rms_sd**2) ** 0.5) if motion else None,
        "words": f"{result.verdict} {result.cause or result.leftover or ''}",
    }


def run_held(seed, root):
    """The same scan of an object that holds still. No correction gives a better image."""
    case = make_case(seed, root, is_held=True)
    result = calibrated(case, reconstruction="regularised")
    moves = bool(result.geometry.motion)
    return {"name": name_of(seed), "image": image_db(case, result), "moves": moves}


def timed(case, reconstruction="regularised"):
    """The result, and the CPU seconds of its fit."""
    from tomocal.workflow import scan_fit

    fit, seconds = scan_fit.fit_specimen, []

    def counted(*arguments):
        start, found = time.process_time(), fit(*arguments)
        seconds.append(time.process_time() - start)
        return found

    with mock.patch.object(scan_fit, "fit_specimen", counted):
        return calibrated(case, reconstruction=reconstruction), seconds[0]
