"""Sweeps that get SIGTERM at random moments until they end, against undisturbed ones.

python benchmarks/terminated_sweeps.py CHEST_CT [--seed 0]
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pandas as pd
from safetensors.torch import load_file

COMMON = ("-m", "operator.size=32", "operator.views=30", "logger=none", "progress=false")
SWEEPS = {
    "train": ("data.limit=96", "recipe.epochs=6", "unet.poolings=2", "seed=0,1"),
    "evaluate": (
        *("data.limit=12", "reconstructor=fbp", "approach=spline,field,direct"),
        "noise.angle_snr=25,35",
    ),
}
# Each start lives for up to this share of the undisturbed sweep's time.
LONGEST_LIFE = 0.4


def start(name, root, out):
    command = [sys.executable, "-m", "tomocal", name, *COMMON, *SWEEPS[name]]
    return subprocess.Popen(
        [*command, f"data.root={root}", f"out={out}"],
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


def status_after(process, seconds):
    try:
        return process.wait(seconds)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        return process.wait(120)


def numbers(out):
    """Every weight and every score but the times, by job."""
    found = {}
    for path in out.rglob("unet.safetensors"):
        found |= {(path.parent.name, key): value.numpy() for key, value in load_file(path).items()}
    for path in out.rglob("scans.csv"):
        scores = (
            pd.read_csv(path).select_dtypes("number").drop(columns="seconds_per_scan").fillna(0)
        )
        found[path.parent.name] = scores.to_numpy()
    return found


def measure(name, root, folder, generator):
    began = time.monotonic()
    if start(name, root, folder / "undisturbed").wait():
        raise SystemExit(f"The undisturbed {name} sweep failed.")
    longest, statuses = LONGEST_LIFE * (time.monotonic() - began), Counter()
    while not statuses[0]:
        process = start(name, root, folder / "terminated")
        statuses[status_after(process, generator.uniform(0, longest))] += 1
        if statuses.keys() - {0, 143, -signal.SIGTERM}:
            raise SystemExit(f"The terminated {name} sweep failed: {dict(statuses)}")
    expected, found = numbers(folder / "undisturbed"), numbers(folder / "terminated")
    if not found or found.keys() != expected.keys():
        raise SystemExit(f"The terminated {name} sweep has other jobs.")
    largest = max(abs(found[key] - expected[key]).max() for key in expected)
    print(f"{name}: starts by status {dict(statuses)}; largest difference {largest:g}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="a folder in LoDoPaB-CT's layout")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    generator = random.Random(arguments.seed)
    for name in SWEEPS:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, arguments.root.resolve(), Path(folder), generator)


if __name__ == "__main__":
    main()
