"""Tilt series as microscopes record them, each from its file alone.

python benchmarks/plates.py DATA [given] [own] [needle] [large] [--first SEED] [--count N]

`given` needs `pip install etspy`. Seeds from 120 on are for reported figures.
Those below are for development.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path

import mrcfile
import numpy as np
from scipy import ndimage
from timing import timed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from plate_peers import by_etspy, stretched_correlation
from tilt_series import imod, microscope

import tomocal
from tomocal.scans import open_scan
from tomocal.workflow import calibrate_scan

ETSPY = "PC", "StackReg", "COM", "COM-CL"
# A process starts with its parent's peak of memory, so a small one goes between.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def calibrated(path, **settings):
    scan = open_scan(path, **settings)
    return tomocal.Result.from_fit(scan, calibrate_scan(scan, reconstruction="fbp"))


def scored(name, path, landmarks, axis_deg, pretilt_deg, peers):
    result, seconds = timed(partial(calibrated, path))
    views, xf, used = mrcfile.read(path).astype("f4"), result.imod_transforms(), result.used
    shape, plate = views.shape[1:], result.plate
    error = imod.landmark_error(xf[used], result.geometry.angles_deg[used], landmarks[used], shape)
    axis, tilts = imod.apart_deg(imod.axis_angle_deg(xf[used]), axis_deg), result.nominal.angles_deg
    theirs = {
        peer: imod.landmark_error(align(views, tilts, axis_deg), tilts, landmarks, shape)
        for peer, align in peers.items()
    }
    sd = result.uncertainty
    print(
        f"{name}: {result.verdict}, {seconds:.0f} s, {used.sum()} views; landmarks {error:.3f} px, "
        f"bar {np.nanmedian(np.hypot(sd.shift_u_sd_px, sd.shift_v_sd_px)):.2f}; "
        f"axis {axis:.2f}°, bar {sd.axis_tilt_sd_deg:.2f}; "
        f"pretilt {plate.pretilt_deg - pretilt_deg:+.2f}°, bar {plate.pretilt_sd_deg:.2f}; "
        f"thickness {plate.thickness_px:.0f} ± {plate.thickness_sd_px:.0f}, depth "
        f"{plate.depth_px:.0f}; kept {sorted({'roll', 'scale', 'angles'} & {*result.kept})}; "
        + ", ".join(f"{peer} {value:.2f}" for peer, value in theirs.items()),
        flush=True,
    )
    return error, axis, abs(plate.pretilt_deg - pretilt_deg), error / theirs["stretched"]


def given(data, folder, seeds):
    peers = {"stretched": stretched_correlation} | {one: partial(by_etspy, one) for one in ETSPY}
    for name in ("easy", "pretilted", "faint"):
        truth = np.load(data / "cryo_simulated" / name / "truth.npz")
        facts = truth["landmarks"], -np.mean(truth["xf_turn_deg"]), truth["pretilt_deg"]
        scored(name, data / "cryo_simulated" / name / "scan.mrc", *facts, peers)


def own(data, folder, seeds):
    rows = []
    for seed in seeds:
        settings = microscope.varied_settings(seed)
        series, axis = microscope.cryo_series(seed, **settings), settings["axis_deg"]
        title = microscope.serialem_title(axis + np.random.default_rng(seed).uniform(-2, 2))
        order = series.order if seed % 2 else np.arange(len(series.labels))
        path = microscope.write_mrc(folder / "scan.mrc", series.counts, series.labels[order], title)
        name = f"{seed} (SNR {settings['snr']}, {settings['thickness']:.0f} px)"
        facts = series.landmarks, axis, settings["pretilt_deg"]
        rows.append(
            (settings["snr"], *scored(name, path, *facts, {"stretched": stretched_correlation}))
        )
    table = np.array(rows)
    for snr in np.unique(table[:, 0]):
        part = table[table[:, 0] == snr, 1:]
        print(
            f"SNR {snr}, {len(part)} series: landmarks, axis, pretilt and share of the stretched "
            f"correlation's error have medians {np.median(part, 0).round(2)}, "
            f"at most {part.max(0).round(2)}"
        )


def needle(data, folder, seeds):
    with mrcfile.open(data / "needle/HAADF.mrc", permissive=True) as file:
        views, tilts = file.data.astype("f4"), np.loadtxt(data / "needle/HAADF.rawtlt")
    plain = calibrated(microscope.write_mrc(folder / "needle.mrc", views, tilts))
    # Points of the needle, where the unturned alignment says that the views show them.
    xf, radians = plain.imod_transforms(), np.radians(plain.geometry.angles_deg)[:, None]
    x, y, z = np.random.default_rng(0).uniform(-1, 1, (3, 40)) * [[25], [60], [25]]
    aligned = np.stack(np.broadcast_arrays(x * np.cos(radians) + z * np.sin(radians), y), -1)
    spots = np.linalg.solve(imod.matrices(xf)[:, None], (aligned - xf[:, None, 4:])[..., None])
    for turn in (25, 60, 175):
        turned = ndimage.rotate(views, -turn, (1, 2), reshape=False, order=3, cval=np.median(views))
        places = (spots[..., 0] @ [1, 1j]) * np.exp(1j * np.radians(turn))
        landmarks = (
            np.stack([places.real, places.imag], -1) + (np.array(views.shape[:0:-1]) - 1) / 2
        )
        result = calibrated(microscope.write_mrc(folder / "turned.mrc", turned, tilts))
        error = imod.landmark_error(
            result.imod_transforms(), result.geometry.angles_deg, landmarks, views.shape[1:]
        )
        axis = imod.apart_deg(result.axis_angle_deg, plain.axis_angle_deg + turn, 180)
        print(
            f"needle turned by {turn}°: {result.verdict}, axis {axis:.2f}°, {error:.2f} px",
            flush=True,
        )


def large(data, folder, seeds):
    """A simulation at 512², enlarged and given the noise of its small pixels."""
    from skimage.registration import phase_cross_correlation

    tilts, generator = range(-60, 61, 3), np.random.default_rng(0)
    series = microscope.cryo_series(
        seeds[0], (512, 512), tilts, thickness=110, pretilt_deg=6, snr=3
    )
    path = microscope.write_mrc(
        folder / "large.mrc", series.counts, series.labels, microscope.serialem_title(84)
    )
    with mrcfile.new_mmap(path, (len(tilts), 4096, 4096), 2, overwrite=True) as file:
        for view, counts in zip(file.data, series.counts, strict=True):
            view[:] = generator.poisson(
                ndimage.zoom(counts / 40, 8, order=1, mode="nearest", grid_mode=True)
            )
    with mrcfile.mmap(path) as file:
        theirs = timed(lambda: [phase_cross_correlation(*pair) for pair in pairwise(file.data)])[1]
    settings = f"scan={path}", "bin=8", "thickness=auto", "format=mrc", f"out={folder / 'large'}"
    command = sys.executable, "-c", PEAK, sys.executable, "-m", "tomocal", "calibrate", *settings
    said, ours = timed(partial(subprocess.check_output, command))
    result = tomocal.load(folder / "large")
    facts = result.geometry.angles_deg, 8 * series.landmarks + 3.5, (4096, 4096)
    print(
        f"41 × 4,096²: {ours:.0f} s, {ours / theirs:.2f}× scikit-image's {theirs:.0f} s, "
        f"{int(said.split()[-1]) * 1024 / 1e9:.2f} GB; {result.verdict}, landmarks "
        f"{imod.landmark_error(result.imod_transforms(), *facts) / 8:.2f} binned px"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (given, own, needle, large)}
    parser = argparse.ArgumentParser()
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--first", type=int, default=120)
    parser.add_argument("--count", type=int, default=20)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in asked.parts:
            parts[name](asked.data, Path(scratch), range(asked.first, asked.first + asked.count))
