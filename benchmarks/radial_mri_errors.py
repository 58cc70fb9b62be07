"""docs/radial_mri.py on simulated scans, and beside BART on a measured one.

python benchmarks/radial_mri_errors.py KSPACE.npy
"""

import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

SEEDS = range(30, 40)  # The example was tuned on lower ones.
EXAMPLE = Path(__file__).parents[1] / "docs" / "radial_mri.py"


def bart_delays(mri, kspace):
    """By RING, as x, y and across."""
    angles, radii = (one.numpy() for one in mri.nominal(*kspace.shape[1:]))
    turns = np.deg2rad(angles)
    path = np.array([np.cos(turns), np.sin(turns), 0 * turns])[:, None] * radii[:, None]
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"path": path, "kspace": kspace.numpy().T[None]}.items():
            sides = " ".join(map(str, array.shape))
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{sides}\n")
            array.astype("c8").ravel("F").tofile(Path(folder, f"{name}.cfl"))
        said = subprocess.check_output(["bart", "estdelay", "-R", "path", "kspace"], cwd=folder)
    return torch.tensor([float(word) for word in said.split(b":")])


def measured(mri, kspace):
    found = {method: mri.calibrate_measured(kspace, method) for method in ("spline", "image")}
    for name, delays in {
        "BART": bart_delays(mri, kspace),
        "nominal": -torch.tensor([0.5, 0.5, 0]),
    }.items():
        found[name] = mri.Spokes(*mri.nominal(*kspace.shape[1:])).requires_grad_(False)
        found[name].delays += delays
    for name, spokes in found.items():
        solver = mri.LeastSquares(*spokes(), kspace.shape[-1], steps=30)
        again = solver.operator(solver(kspace))
        print(
            f"{name}: delays {spokes.delays.numpy().round(2)}, "
            f"residual {(again - kspace).norm() / kspace.norm():.1%}; "
            f"in a scan simulated with them BART finds {bart_delays(mri, again).numpy().round(2)}"
        )


def simulated(mri):
    scans = [mri.simulate(seed) for seed in SEEDS]
    for method in ("nominal", "spline", "image"):
        errors = []
        for kspace, true in scans:
            found = mri.Spokes(*mri.nominal(*kspace.shape[1:])).requires_grad_(False)
            found = found if method == "nominal" else mri.calibrate(kspace, 64, method)
            errors.append(mri.errors(found, true))
        means, worst = np.mean(errors, axis=0), np.max(errors, axis=0)
        print(
            f"{method}: angles {means[0]:.2f}° (at worst {worst[0]:.2f}), "
            f"delays {means[1]:.3f} samples (at worst {worst[1]:.3f})",
            flush=True,
        )


if __name__ == "__main__":
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLE)))
    measured(example, torch.from_numpy(np.load(sys.argv[1])).transpose(0, 1))
    simulated(example)
