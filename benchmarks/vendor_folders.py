"""The whole command on a folder around each scanner's own file, with simulated, binned images.

python benchmarks/vendor_folders.py DATA [SAMPLE ...]
"""

import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import tomocal
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.scans.readers.vendors import read_acquisition

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import closed_forms

SAMPLES = {
    "nikon_a": "*.xtekct",
    "nikon_b": "*.xtekct",
    "nikon_laminography": "*.xtekct",
    "bruker_1173": "*.log",
    "bruker_1272": "*.log",
    "waygate_a": "*.pca",
    "waygate_b": "*.pca",
    "tescan": "Acq*",
    "rx": "*.xml",
}
COLUMNS, AXIS_ERROR = 48, 1.3


def write_scan(settings, sense, lean):
    scan = read_acquisition(settings)
    rows, columns = scan.detector or (COLUMNS, COLUMNS)
    factor = math.ceil(columns / COLUMNS)
    true = ScanGeometry(
        sense * scan.angles_deg,
        columns // factor,
        rows // factor,
        pixel_size=scan.pixel_size * factor,
        centre_px=(columns // factor - 1) / 2 + AXIS_ERROR,
        fan=ConeBeam(scan.source_origin, scan.source_detector),
        lean_deg=lean,
    )
    radius = 0.36 * min(true.shape[1:]) * true.pixel_size_at_axis
    views = closed_forms.noisy(closed_forms.project(true, radius, oversampling=2), 0.01) / radius
    folder, white = settings.parent / scan.subfolder, scan.white or 50000
    folder.mkdir(exist_ok=True)
    prefix, digits = scan.prefix or "img", (*scan.images.digits, 5)[0]
    for number, view in enumerate(views, scan.images.first):
        counts = (white * np.exp(-view / 2)).clip(0, 65535).astype("u2")
        tifffile.imwrite(folder / f"{prefix}{number:0{digits}}.tif", counts)
    return true


def run(data, name, sense):
    with tempfile.TemporaryDirectory() as work:
        folder, out = Path(work, "scan"), Path(work, "out")
        shutil.copytree(data / "vendor_files" / name, folder, copy_function=shutil.copyfile)
        # This sample states its lean only in its name, and the sign given here is the wrong one.
        lean = -30 * ("laminography" in name)
        true = write_scan(next(folder.glob(SAMPLES[name])), sense, lean)
        settings = ["operator=laminography", "operator.lean_deg=30"] * bool(lean)
        command = "calibrate", f"scan={folder}", f"out={out}", "estimate=[centre]", *settings
        subprocess.run([sys.executable, "-m", "tomocal", *command], check=True, capture_output=True)
        result = tomocal.load(out)
        found = result.geometry
        return (
            f"{true.shape}, {result.verdict}, axis {found.centre_px - true.centre_px:+.3f} px, "
            f"lean {found.lean_deg - lean:+.0f}°, angles within "
            f"{np.abs(found.angles_deg - true.angles_deg).max():.2g}°, voxel "
            f"{result.grid.pixel_size / true.pixel_size_at_axis - 1:+.1%}, kept {result.kept}"
        )


if __name__ == "__main__":
    for sample in sys.argv[2:] or SAMPLES:
        sense = (-1) ** list(SAMPLES).index(sample)
        print(f"{sample}: {run(Path(sys.argv[1]), sample, sense)}", flush=True)
