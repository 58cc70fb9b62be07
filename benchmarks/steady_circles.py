"""What circular scans keep, and their fit's CPU time beside the code that knew only circles.

python benchmarks/steady_circles.py DATA

That code comes from this clone's history. Both run at once, on a core each. Each time is the
lesser of two, since one alone varies by a tenth.
"""

import math
import os
import sys
import tempfile
import time
from pathlib import Path

from cone_speed import LABELS, load_kernels
from releases import released, side_by_side

sys.path.append(str(Path(__file__).parents[1] / "tests"))

ONLY_CIRCLES, SEED, ROUNDS = "d8a42fa", 410, 2
WALNUT = {"source_origin": 210.66, "source_detector": 553.74, "pixel_size": 0.4}
MOLAR = {"source_origin": 600, "source_detector": 600, "pixel_size": 1, "angle_range": [0, 239.2]}


def fits(data):
    """By name, the CPU seconds and the unknowns that were kept."""
    import wobbling

    from tomocal.calibration.direct import DirectMethod
    from tomocal.scans import open_scan, scan_from_arrays
    from tomocal.workflow.fitting import fit_specimen

    scans, found = {}, {}
    for kind in ("parallel", "cone", "plate"):
        _, views, settings = wobbling.scan(kind, SEED, 0, size=48, labels=LABELS)
        scans[f"simulated {kind}"] = scan_from_arrays(views, LABELS, **settings)
    load_kernels(), fit_specimen(scans["simulated parallel"], None, DirectMethod(), None)
    scans["walnut"] = open_scan(data / "walnut/walnut.npz", beam="cone", **WALNUT)
    scans["molar"] = open_scan(data / "molar/views", beam="cone", **MOLAR)
    scans["needle"] = open_scan(data / "needle/HAADF.mrc", data / "needle/HAADF.rawtlt")
    scans["tooth"] = open_scan(data / "tooth/tooth.h5")
    for name, scan in [*scans.items()] * ROUNDS:
        start, fit = time.process_time(), fit_specimen(scan, None, DirectMethod(), None)
        seconds = min(time.process_time() - start, found.get(name, [math.inf])[0])
        kept = [one.unknown for one in fit.decisions if one.kept]
        found[name] = seconds, f"{fit.verdict}, {fit.leftover}, kept {kept}"
    return found


if __name__ == "__main__":
    for library in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        sources = released(ONLY_CIRCLES, Path(folder)), None
        old, new = side_by_side(fits, Path(sys.argv[1]), sources=sources)
    for name, (seconds, words) in new.items():
        before = "" if words == old[name][1] else f"; before: {old[name][1]}"
        print(f"{name}: {seconds:.1f} s, {seconds / old[name][0]:.2f} of before. {words}{before}")
