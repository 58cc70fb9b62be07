"""How far the verdict and the error bars can be trusted, on the scans of tests/troubled_cones.

python benchmarks/troubled_cones_trust.py DATA --first 10000 --log cones.jsonl

Scans already in the log are not run again, so start a new one when the solver changes.
"""

import argparse
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from seeded_runs import add_arguments, print_coverage, rows_of, share

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import troubled_cones
from troubled_cones import kinds_of


def run_case(seed, data):
    """With the CPU seconds of the fit, and of its search for a motion."""
    from tomocal.calibration.direct.motion.fit import MotionSearch
    from tomocal.workflow import scan_fit

    seconds = {"fit_specimen": 0.0, "result": 0.0}

    def timing(owner, name):
        work = getattr(owner, name)

        def timed(*arguments):
            start, found = time.process_time(), work(*arguments)
            seconds[name] += time.process_time() - start
            return found

        return mock.patch.object(owner, name, timed)

    with timing(scan_fit, "fit_specimen"), timing(MotionSearch, "result"):
        return troubled_cones.run_case(seed, data) | {"times": [*seconds.values()]}


def line(row):
    mark = " " if row["outcome"] in ("right", "declined") else "!"
    return f"{mark} {row['name']:42} {row['outcome']:9} {row['words']}  {row['seconds']:.0f} s"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder with head_mri and volumes")
    add_arguments(parser, 120, troubled_cones.KINDS)
    rows = rows_of(run_case, troubled_cones, parser.parse_args(), line)
    solvable, others = ([row for row in rows if row["solvable"] == one] for one in (True, False))
    print()
    share("Wrong", rows, "outcome", "wrong", 0.02)
    share("Solvable but declined", solvable, "outcome", "needless", 0.05)
    share("Solvable, with no warning of structure left", solvable, "leftover", None)
    share("Others declined for their true cause", others, "outcome", "declined")
    share("Others right all the same", others, "outcome", "right")
    steady = [row for row in rows if not {"breathing", "swelling"} & {*kinds_of(row["seed"])}]
    moved = [{"moves": "motion" in row["words"].partition("kept")[2]} for row in steady]
    share("Steady, but with a motion", moved, "moves", True, 0.01)
    whole, search = np.array([row["times"] for row in steady if row["times"][0]]).T
    ratios = whole / (whole - search)
    print(
        f"Seeking one makes their fits {whole.sum() / (whole - search).sum():.2f}× as long; "
        f"{(ratios > 1.15).sum()} over 1.15×, at most {ratios.max():.2f}×"
    )
    print_coverage(rows)


if __name__ == "__main__":
    main()
