"""The whole command on a 6 GB scan under a 3 GB memory cap, plain and compressed. Linux only.

python benchmarks/large_files.py FOLDER  # needs 50 GB there
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
from large_scans import write_scan
from timing import timed

SHAPE, CAP_BYTES = (1800, 408, 2048), 3 * 10**9


def calibrate_capped(path):
    out = path.with_suffix("")
    settings = f"scan={path}", "signal=line_integrals", f"out={out}", "progress=false"
    process = subprocess.Popen(
        [sys.executable, "-m", "tomocal", "calibrate", *settings],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES)),
        env=os.environ | {"TMPDIR": str(path.parent)},
    )
    (_, status, usage), seconds = timed(lambda: os.wait4(process.pid, 0))
    assert status == 0
    shutil.rmtree(out)
    size, peak = path.stat().st_size / 1e9, usage.ru_maxrss * 1024 / 1e9
    print(f"{path.name}, {size:.1f} GB: {seconds:.0f} s, at most {peak:.2f} GB", flush=True)
    return seconds


def compress(source, target):
    """One chunk for each view, as detectors write them: the worst case for slabs of rows."""
    with h5py.File(source) as plain, h5py.File(target, "w") as packed:
        packed["exchange/theta"] = plain["exchange/theta"][()]
        layout = {"chunks": (1, *SHAPE[1:]), "compression": 1, "shuffle": True}
        data = packed.create_dataset("exchange/data", SHAPE, "float32", **layout)
        for index, view in enumerate(plain["exchange/data"]):
            data[index] = view


def decode(path):
    with h5py.File(path) as file:
        for _ in file["exchange/data"]:
            pass


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as folder:
        plain, packed = Path(folder, "plain.h5"), Path(folder, "compressed.h5")
        write_scan(plain, *SHAPE)
        plain_seconds = calibrate_capped(plain)
        compress(plain, packed)
        plain.unlink()
        decoding = timed(lambda: decode(packed))[1]
        ratio = (calibrate_capped(packed) - decoding) / plain_seconds
        print(f"one decoding: {decoding:.0f} s; the rest takes {ratio:.2f}× the plain scan's time")
