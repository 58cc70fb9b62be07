"""Two jobs at once, left to themselves and with one thread each. Meant for two cores.

python benchmarks/shared_cores.py CHEST_CT
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from large_scans import write_scan
from timing import median_seconds


def run_together(commands, threads):
    free = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    with tempfile.TemporaryDirectory() as out:
        jobs = [
            subprocess.Popen(
                [sys.executable, "-m", "tomocal", *command, f"out={out}/{index}"],
                env=free | ({"OMP_NUM_THREADS": threads} if threads else {}),
                stdout=subprocess.DEVNULL,
            )
            for index, command in enumerate(commands)
        ]
        assert {job.wait() for job in jobs} == {0}


def compare(name, commands):
    free, single = median_seconds([partial(run_together, commands, n) for n in (None, "1")], 3)
    print(f"{name}: {free:.1f} s, {free / single:.2f}× the time with one thread each", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan := Path(folder, "scan.h5"), 360, 1, 512)
        compare("two calibrations", [["calibrate", f"scan={scan}", "signal=line_integrals"]] * 2)
    sweep = "evaluate", "-m", f"data.root={sys.argv[1]}", "data.limit=4", "approach=direct"
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    compare("a joblib sweep", [[*sweep, "noise.angle_snr=25,35", *launcher]])
