"""Which fit a prepared scan gets: the plate's, or the direct one on views turned upright."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tomocal.calibration.direct import DirectMethod, Task, fit_and_screen
from tomocal.calibration.method import Observer
from tomocal.calibration.plate import FINEST_SIZE, fit_plate
from tomocal.calibration.plate.unknowns import UNKNOWNS
from tomocal.calibration.result import Calibration
from tomocal.calibration.unbinning import unbinned
from tomocal.calibration.upright import Upright
from tomocal.errors import InputError
from tomocal.model.registry import ray_blocks, usual_unknowns
from tomocal.scans import PreparedScan
from tomocal.scans.binned import binned_scan
from tomocal.workflow.parts import fit_parts
from tomocal.workflow.source import ScanSource


def fit_specimen(
    scan: PreparedScan,
    estimate: Collection[str] | None,
    method: DirectMethod,
    observer: Observer | None,
) -> Calibration:
    """Without an `estimate`, the unknowns are those that suit the specimen."""
    if scan.parts:
        if "motion" in (estimate or ()):
            raise InputError("Parts that move cannot be joined. Calibrate each by itself.")
        return fit_parts(
            scan, lambda part: _fit_whole(part, estimate, method, observer, may_move=False)
        )
    return _fit_whole(scan, estimate, method, observer, may_move=estimate is None)


def _fit_whole(
    scan: PreparedScan,
    estimate: Collection[str] | None,
    method: DirectMethod,
    observer: Observer | None,
    may_move: bool,
) -> Calibration:
    usual = usual_unknowns(scan.geometry) | ({"helix"} if scan.is_helix else set())
    asked = usual if estimate is None else frozenset(estimate)
    of_plates = {"motion", *(b.asked_by[0] for b in ray_blocks() if b in UNKNOWNS.values())}
    foreign = sorted(asked - of_plates)
    if scan.specimen == "plate" and foreign and scan.specimen_is_set:
        raise InputError(f"A plate's fit has no `{foreign[0]}`. Leave it out of estimate.")
    if scan.specimen == "plate" and not foreign:
        own = asked | {"pose"} if estimate is None else asked
        found = _fit_plate(scan, own, method, observer, may_move)
        if not _is_no_plate(found) or scan.specimen_is_set or "pose" in asked:
            return found
    return fit_scan(scan, asked, method, observer, estimate is None, may_move=may_move)


def _is_no_plate(found: Calibration) -> bool:
    """Whether the plate's fit ran away, or ended thicker than the view is wide."""
    if found.plate is None:
        return found.cause == "unexplained"
    return found.plate.thickness_px >= max(found.nominal.shape[1:])


def fit_scan(
    scan: PreparedScan,
    estimate: Collection[str],
    method: DirectMethod,
    observer: Observer | None,
    tries_pose: bool = False,
    may_move: bool = False,
) -> Calibration:
    task = Task(method, measured=True, observer=observer, transmission=scan.is_transmission)
    task = replace(task, known=("centre_row",) * scan.centre_row_is_set, guessed=scan.guessed)
    task, nominal = replace(task, may_move=may_move, times=scan.times), scan.geometry
    is_shifted = nominal.shift_u_px.any() or nominal.shift_v_px.any()
    if not nominal.axis_tilt_deg or nominal.crosses_slices or nominal.is_warped or is_shifted:
        return fit_and_screen(ScanSource(scan), estimate, task, tries_pose)
    upright = Upright(ScanSource(scan))
    return upright.turned_back(fit_and_screen(upright, estimate, task, tries_pose))


def _fit_plate(
    scan: PreparedScan,
    estimate: Collection[str],
    method: DirectMethod,
    observer: Observer | None,
    may_move: bool,
) -> Calibration:
    rows, columns = scan.geometry.shape[1:]
    factor = max(1, int(math.sqrt(rows * columns / method.effort) / FINEST_SIZE))
    small = binned_scan(scan, factor)
    values, valid = small.read()
    means = values.mean(axis=(1, 2), dtype=np.float64)
    if not scan.is_transmission and (means[scan.used] < 0).all():  # Counts, but inverted.
        means = -np.log(-means, where=scan.used, out=np.zeros_like(means))
    found = fit_plate(
        values,
        valid,
        small.geometry,
        estimate,
        method,
        means,
        scan.device,
        observer,
        scan.times,
        may_move,
    )
    return replace(unbinned(found, scan.geometry, factor), nominal=scan.geometry)
