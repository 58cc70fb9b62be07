"""Accuracy on measured scans, beside algotom (centre) and cross-correlation (shifts).

python benchmarks/measured_scans.py DATA [centres] [agreement] [exact] [tooth] [fan] [needle]
"""

import itertools
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from algotom.prep.calculation import find_center_vo
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from timing import timed

from tomocal.calibration.direct import Holdout, compare, read_binned
from tomocal.geometry import ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.scans import open_scan, scan_from_arrays
from tomocal.workflow import calibrate_scan, corrected_slabs
from tomocal.workflow.source import ScanSource

FAN = {"source_origin": 410.66, "source_detector": 553.74, "pixel_size": 0.2}
DISCS = ("ta", "tb", "solid_disc")


def calibrate(scan, *estimate):
    return calibrate_scan(scan, estimate=estimate or None).calibration


def held_out(scan, geometries, factor=1):
    """Two geometries' RMS errors on the same held-out pixels, each with its own best image."""
    holdout = Holdout.draw(read_binned(ScanSource(scan), factor), np.random.default_rng(0))
    evidence = compare(holdout, *(bin_geometry(one, factor) for one in geometries)).evidence
    return evidence.nominal_rms, evidence.calibrated_rms


def synchrotron_and_neutron(data):
    neutron = data / "neutron/sinogram_360_neutron_image.tif"
    return {
        "tooth": open_scan(data / "tooth/tooth.h5"),
        "neutron": open_scan(neutron, np.linspace(0, 360, 459)),
    }


def disc(data, name):
    return open_scan(data / f"htc2022/htc2022_{name}_full.mat", np.arange(721) / 2, **FAN)


def centres(data):
    scans = synchrotron_and_neutron(data)
    warm_up = scans["tooth"].read()[0][::8, 0, ::8]
    find_center_vo(warm_up)
    calibrate(scan_from_arrays(warm_up, scans["tooth"].geometry.angles_deg[::8]), "centre")
    for name, scan in scans.items():
        compare_centres(name, scan)


def compare_centres(name, scan):
    values, angles = scan.read()[0], scan.geometry.angles_deg
    half_turn, columns = values[angles <= 180, 0], scan.geometry.columns
    theirs, their_time = timed(lambda: find_center_vo(half_turn, columns // 4, 3 * columns // 4))
    ours, our_time = timed(lambda: calibrate(scan, "centre").geometry)
    residuals = held_out(scan, (replace(ours, centre_px=float(theirs)), ours))
    cropped = calibrate(scan_from_arrays(values[..., 37:], angles), "centre").geometry
    print(
        f"{name}: centre {ours.centre_px:.2f} in {our_time:.1f} s, algotom {theirs:.2f} in "
        f"{their_time:.1f} s; held-out RMS {residuals[1]:.5f}, at algotom's {residuals[0]:.5f}; "
        f"37 columns cropped move it by {ours.centre_px - cropped.centre_px:.2f}; "
        f"with every unknown {calibrate(scan).geometry.centre_px:.2f}",
        flush=True,
    )


def agreement(data):
    """Centres from disjoint views, disjoint rows and other unknowns, against their error bars."""
    for name, scan in (synchrotron_and_neutron(data) | {n: disc(data, n) for n in DISCS}).items():
        values, valid = scan.read()
        values, angles = np.where(valid, values, np.nan), scan.geometry.angles_deg
        beam, step = (FAN, 4) if name in DISCS else ({}, 2)

        def part(views=slice(None), rows=slice(None), values=values, angles=angles, beam=beam):
            return scan_from_arrays(values[views, rows], angles[views], **beam)

        whole = part(slice(None, None, step // 2))
        estimates = [(), ("centre",), ("centre", "shifts"), ("centre", "angles")]
        groups = {
            "views": [calibrate(part(slice(first, None, step))) for first in range(step)],
            "unknowns": [calibrate(whole, *estimate) for estimate in estimates],
        }
        if values.shape[1] > 1:
            groups["rows"] = [calibrate(part(rows=slice(row, row + 1))) for row in range(2)]
        for group, fits in groups.items():
            found = [(fit.geometry.centre_px, fit.uncertainty.centre_sd_px) for fit in fits]
            pairs = itertools.combinations(found, 2)
            worst = max(abs(a - b) / np.hypot(sd_a, sd_b) for (a, sd_a), (b, sd_b) in pairs)
            listed = ", ".join(f"{centre:.2f} ± {sd:.3f}" for centre, sd in found)
            print(f"{name}, {group}: {listed}; at most {worst:.1f} σ apart", flush=True)


def exact(data):
    """Every fourth view of each disc, with the file's angles. Opposite rays check those."""
    for name in DISCS:
        scan = disc(data, name)
        values, angles = scan.read()[0], scan.geometry.angles_deg
        fits = [calibrate(scan_from_arrays(values[k::4], angles[k::4], **FAN)) for k in range(4)]
        moves = np.array([(f.geometry.angles_deg - f.nominal.angles_deg)[:180] for f in fits])
        print(f"{name}: the angles move by {moves.std(1).round(3)}° RMS", flush=True)
        if moves.any():
            lags = opposite_lags(values[:720, 0], fits[0].geometry.centre_px)
            fitted = (moves[:, :90] - moves[:, 90:]).reshape(4, len(lags), -1).mean(2)
            left = np.sqrt(np.mean((lags - fitted) ** 2, axis=1))
            print(
                f"  opposite rays lag by {np.mean(lags**2) ** 0.5:.3f}°, then by {left.round(3)}°"
            )


def opposite_lags(sinogram, centre, arcs=15):
    """The angles' error in each arc of a half turn, less that of the arc opposite."""
    smooth = ndimage.gaussian_filter(sinogram.astype(float), 1.5, mode=("wrap", "nearest"))
    view, column = np.indices(smooth.shape, float)
    across = column - centre
    fan = np.rad2deg(np.arctan(across * FAN["pixel_size"] / FAN["source_detector"]))
    opposites = (
        ndimage.map_coordinates(smooth, [view + 360 + turn, centre - across], mode="grid-wrap")
        for turn in (4 * fan, -4 * fan)
    )
    opposite = min(opposites, key=lambda one: np.var(one - smooth))
    mean = (smooth + opposite) / 2
    by_angle, by_shift = np.gradient(mean, 0.5, 1)
    # A drift of the source would shift, magnify, brighten and harden the views.
    terms = [
        by_angle,
        by_shift,
        by_shift * across,
        mean,
        mean**2,
        across,
        mean**0,
        smooth - opposite,
    ]
    rows = np.stack(terms, axis=-1)[:360, 20:-20].reshape(arcs, -1, len(terms))
    return np.array([np.linalg.lstsq(arc[:, :-1], arc[:, -1])[0][0] for arc in rows])


def irregular_views(angles, count, error_deg, seed):
    """Distinct views that lie about `error_deg` from even spacing, and the even labels."""
    generator, labels = np.random.default_rng(seed), np.linspace(angles[0], angles[-1], count)
    while True:
        start = generator.normal(0, 1.4 * error_deg, count) + labels
        free, views = np.ones(len(angles), bool), []
        for wanted in generator.permutation(start):
            views.append(np.where(free, np.abs(angles - wanted), np.inf).argmin())
            free[views[-1]] = False
        views = np.sort(views)
        even = labels + np.mean(angles[views] - labels)
        if abs(np.abs(even - angles[views]).mean() / error_deg - 1) < 0.05:
            return views, even


def relabelled(name, scan, count, error_deg, truths, seeds, **settings):
    values = scan.read()[0]
    for seed in range(seeds):
        views, labels = irregular_views(scan.geometry.angles_deg, count, error_deg, seed)
        found = calibrate(scan_from_arrays(values[views], labels, **settings))
        line = f"{name}, pick {seed}: error bar {np.median(found.uncertainty.angle_sd_deg):.2f}°"
        for source, truth in truths.items():
            before, after = labels - truth[views], found.geometry.angles_deg - truth[views]
            errors = [np.abs(one - before.mean()).mean() for one in (before, after)]
            line += f"; against {source} {errors[0]:.2f}° → {errors[1]:.3f}°"
        print(line, flush=True)


def tooth(data):
    scan = open_scan(data / "tooth/tooth.h5")
    views = scan.read()[0].mean(1)
    # The last view's mismatch with the mirrored views 0, 1 and 2 is least where they are opposite.
    mirrored = [ndimage.shift(views[-1, ::-1], move, order=1) for move in np.arange(-52, -44, 0.1)]
    mismatch = [min(np.var(view - one) for one in mirrored) for view in views[:3]]
    curve = np.polyfit(scan.geometry.angles_deg[:3], mismatch, 2)
    last = 180 - curve[1] / (2 * curve[0])
    print(f"tooth: last view labelled {scan.geometry.angles_deg[-1]:.1f}°, mirrored {last:.1f}°")
    truths = {"the file's angles": scan.geometry.angles_deg, "steps of 1°": np.arange(181.0)}
    relabelled("tooth", scan, 90, 1.2, truths, seeds=3)


def fan(data):
    for name, seeds in (("ta", 6), ("tb", 3), ("solid_disc", 1)):
        scan = disc(data, name)
        relabelled(name, scan, 180, 1.0, {"the truth": scan.geometry.angles_deg}, seeds, **FAN)


def cross_correlation(views, angles):
    """The classic aligner: match each view to its neighbour, and add the moves up."""
    pairs = zip(views[1:], views, strict=False)
    moves = [
        phase_cross_correlation(*pair, upsample_factor=50, normalization=None)[0] for pair in pairs
    ]
    along, across = np.cumsum([(0, 0), *moves], axis=0).T
    rows, columns = views.shape[1:]
    return ScanGeometry(
        angles, columns, rows, shift_u_px=across - across.mean(), shift_v_px=along - along.mean()
    )


def shift_errors(found, moves):
    """RMS across and along the axis, beyond the centre and the object's translation."""
    turn = np.deg2rad(found.angles_deg)
    modes = np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], axis=1)
    across = found.shift_u_px - moves[:, 1]
    across -= modes @ np.linalg.lstsq(modes, across)[0]
    return f"{across.std():.3f} px across and {np.std(found.shift_v_px - moves[:, 0]):.3f} px along"


def needle(data):
    scan = open_scan(data / "needle/HAADF.mrc", data / "needle/HAADF.rawtlt")
    angles = scan.geometry.angles_deg
    same = (data / "needle/HAADF.mrc").read_bytes() == (data / "needle/HAADF.ali").read_bytes()
    print(f"needle: the supplied aligned stack is a copy of the raw one: {same}")
    found = calibrate(scan, "centre", "shifts", "tilt")
    theirs, ours = held_out(
        scan, (cross_correlation(scan.read()[0], angles), found.geometry), factor=2
    )
    print(
        f"held-out RMS, binned by 2: raw {found.evidence.nominal_rms:.0f}, "
        f"cross-correlation {theirs:.0f}, ours {ours:.0f}"
    )

    aligned = np.concatenate(list(corrected_slabs(scan, found)), axis=1)
    moves = np.random.default_rng(0).normal(0, 3, (len(angles), 2))
    moved = np.stack(
        [ndimage.shift(*pair, mode="nearest") for pair in zip(aligned, moves, strict=True)]
    )
    aligners = {
        "ours": lambda: calibrate(scan_from_arrays(moved, angles), "centre", "shifts").geometry,
        "cross-correlation": lambda: cross_correlation(moved, angles),
    }
    for name, align in aligners.items():
        geometry, seconds = timed(align)
        print(f"shifts put in, {name}: {shift_errors(geometry, moves)}, {seconds:.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (centres, agreement, exact, tooth, fan, needle)}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]))
