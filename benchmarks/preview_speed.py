"""The time of `tomocal preview`, beside `tomocal calibrate --help` and a reading of what it shows.

python benchmarks/preview_speed.py DATA

That reading is of one view and one sinogram, with the format's own library.
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import h5py
import mrcfile
import numpy as np
from large_scans import write_scan
from PIL import Image
from timing import median_seconds


def command(*words):
    subprocess.run([sys.executable, "-m", "tomocal", *words], check=True, capture_output=True)


def shown(stack):
    return np.array(stack[0]), np.array(stack[:, stack.shape[1] // 2])


def read(path):
    if path.is_dir():
        return [np.asarray(Image.open(file)) for file in path.glob("*.png")]
    if path.suffix == ".npz":
        return dict(np.load(path))
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return shown(file["exchange/data"])
    with mrcfile.mmap(path, permissive=True) as file:
        return shown(file.data)


def main(data, scratch):
    write_scan(scratch / "large.h5", 1800, 64, 2048)
    cone = "operator=cone operator.source_origin={} operator.source_detector={} "
    cone += "operator.pixel_size={}"
    scans = {
        data / "tooth/tooth.h5": "",
        data / "needle/HAADF.mrc": "",
        data / "cryo_simulated/easy/scan.mrc": "",
        data / "walnut/walnut.npz": cone.format(210.66, 553.74, 0.4),
        data / "molar/views": cone.format(600, 600, 1) + " angle_range=[0,239.2]",
        scratch / "large.h5": "",
    }
    for path, settings in scans.items():
        words = f"scan={path}", *settings.split(), f"out={scratch}/out"
        tasks = partial(command, "preview", *words), partial(command, "calibrate", "--help")
        preview, help_text, reading = median_seconds([*tasks, partial(read, path)], 3)
        print(
            f"{path.parent.name}/{path.name}: {preview:.2f} s; help {help_text:.2f} s, reading "
            f"{reading:.2f} s; {preview / (help_text + reading):.1f} times their sum",
            flush=True,
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="mrcfile")
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
