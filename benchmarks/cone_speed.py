"""The time of a calibration in 3D on one thread, beside release 21997c4's and mbirtorch's.

python benchmarks/cone_speed.py DATA [PART ...]

The parts are simulated, walnut, molar and mbirtorch. The release comes from this clone's history.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from releases import in_process, released
from timing import timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))

RELEASE, SEEDS, LABELS = "21997c4", (400, 401), np.arange(60) * 6.0
# The kind of scan, how much it shakes, and the share of the release's time to stay under.
SIMULATED = {
    "steady cone": ("cone", 0, 1 / 4),
    "steady laminography": ("plate", 0, 1 / 4),
    "wobbling cone": ("cone", 1, 1 / 2),
}
MEASURED = {
    "walnut": "walnut/walnut.npz operator.source_origin=210.66 operator.source_detector=553.74 "
    "operator.pixel_size=0.4",
    "molar": "molar/views operator.source_origin=600 operator.source_detector=600 "
    "operator.pixel_size=1 angle_range=[0,239.2]",
}


def calibrated(kind, shake):
    """The seconds of each seed's fit, and its landmark error."""
    import wobbling

    import tomocal

    def one(seed):
        true, views, settings = wobbling.scan(kind, seed, shake, size=48, labels=LABELS)
        result, seconds = timed(
            lambda: tomocal.calibrate(views, LABELS, reconstruction="fbp", **settings)
        )
        return seconds, wobbling.landmark_error(result.geometry, true)

    load_kernels()
    return np.array([one(seed) for seed in SEEDS]).T


def load_kernels():
    import torch

    from tomocal.geometry import ConeBeam, ImageGrid, ScanGeometry
    from tomocal.operators import VolumeOperator

    geometry = ScanGeometry(LABELS, 16, 16, axis_tilt_deg=1, fan=ConeBeam(50, 100))
    operator = VolumeOperator(geometry, ImageGrid(8))
    operator.fbp(operator(operator.T(torch.ones(geometry.shape))))


def compare(name, old, new, target):
    met = "met" if new <= target * old else "MISSED"
    print(f"{name}: {new:.1f} s against {old:.1f} s, {new / old:.2f}; target {target:.2f}: {met}")


def simulated(release):
    for name, (kind, shake, target) in SIMULATED.items():
        old, new = (in_process(calibrated, kind, shake, source=one) for one in (release, None))
        compare(name, old[0].mean(), new[0].mean(), target)
        print(f"  landmarks {new[1].round(3)} px against {old[1].round(3)}", flush=True)


def whole_command(name, data, source, out):
    scan, *settings = MEASURED[name].split()
    settings += [f"scan={data / scan}", "operator=cone", f"out={out}", "progress=false"]
    command = [sys.executable, "-m", "tomocal", "calibrate", *settings]
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    in_process(load_kernels, source=source)
    _, seconds = timed(
        lambda: subprocess.run(command, env=environment, check=True, capture_output=True)
    )
    summary = json.loads((out / "summary.json").read_text())
    shown = ("verdict", "centre_px", "source_detector", "source_detector_sd", "kept")
    print(f"  {'release' if source else 'now'}:", *(summary[key] for key in shown), flush=True)
    return seconds


def beside_mbirtorch():
    """90 views of 64² with shifts of 2 px. A pass is an FDK, and a fit of each view to it."""
    import closed_forms
    import mbirtorch
    import wobbling
    from mbirtorch import preprocess

    from tomocal.geometry import ConeBeam, ScanGeometry
    from tomocal.scans import scan_from_arrays
    from tomocal.workflow import calibrate_scan

    generator, angles = np.random.default_rng(SEEDS[0]), wobbling.LABELS["cone"]
    steady = ScanGeometry(angles, 64, 64, pixel_size=2, fan=ConeBeam(192, 384))
    across, along = generator.normal(0, 2, (2, len(angles)))
    true = replace(steady, shift_u_px=across, shift_v_px=along)
    views = closed_forms.project(true, 23, wobbling.specimen(generator), oversampling=2)
    views = closed_forms.noisy(views, 0.01).astype(np.float32)

    def passes(count):
        model = mbirtorch.ConeBeamModel(
            views.shape, np.deg2rad(-angles), 192, 96, compile_mode="off"
        )
        model.set_params(verbose=0)
        moved, total = views, {"det_channel_offset": 0, "det_row_offset": 0}
        for _ in range(count):
            shared, own = preprocess.fit_det_alignment(model, moved, model.recon_direct(moved))
            total = {name: total[name] + own[name] + shared[name] for name in total}
            moved = preprocess.correct_det_alignment(model, views, total)
        return replace(
            steady, shift_u_px=total["det_channel_offset"], shift_v_px=total["det_row_offset"]
        )

    passes(1), load_kernels()
    theirs, seconds = timed(lambda: passes(5))
    print(f"mbirtorch: {wobbling.landmark_error(theirs, true):.3f} px after {seconds:.1f} s")

    start, steps = time.perf_counter(), []
    scan = scan_from_arrays(views, angles, beam="cone", pixel_size=2, **vars(steady.fan))
    found = calibrate_scan(
        scan,
        estimate=["centre", "shifts"],
        observer=lambda progress: steps.append((time.perf_counter() - start, progress.geometry)),
        reconstruction="fbp",
    ).calibration
    steps.append((time.perf_counter() - start, found.geometry))
    errors = np.array([wobbling.landmark_error(geometry, true) for _, geometry in steps])
    reached = steps[min(np.flatnonzero(errors > 0.05).max(initial=-1) + 1, len(steps) - 1)][0]
    print(
        f"ours: under 0.05 px from {reached:.1f} s on, {reached / seconds:.2f} of their time; "
        f"{errors[-1]:.3f} px with the verdict, after {steps[-1][0]:.1f} s"
    )


def main(data, *parts):
    for library in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        release = released(RELEASE, folder)
        for part in parts or ("simulated", *MEASURED, "mbirtorch"):
            if part in MEASURED:
                runs = (release, folder / f"{part}_old"), (None, folder / f"{part}_new")
                old, new = (whole_command(part, Path(data).resolve(), *run) for run in runs)
                compare(part, old, new, 1 / 3)
            elif part == "simulated":
                simulated(release)
            else:
                in_process(beside_mbirtorch)


if __name__ == "__main__":
    main(*sys.argv[1:])
