"""How far the verdict and the error bars can be trusted, on the scans of tests/troubled_cones.

python benchmarks/troubled_cones_trust.py DATA --first 7000 --log cones.jsonl

Scans already in the log are not run again, so start a new one when the solver changes.
"""

import argparse
import sys
from pathlib import Path

from seeded_runs import add_arguments, print_coverage, rows_of, share

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import troubled_cones


def line(row):
    mark = " " if row["outcome"] in ("right", "declined") else "!"
    return f"{mark} {row['name']:42} {row['outcome']:9} {row['words']}  {row['seconds']:.0f} s"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder with head_mri and volumes")
    add_arguments(parser, 120, troubled_cones.KINDS)
    rows = rows_of(troubled_cones.run_case, troubled_cones, parser.parse_args(), line)
    solvable, others = ([row for row in rows if row["solvable"] == one] for one in (True, False))
    print()
    share("Wrong", rows, "outcome", "wrong", 0.02)
    share("Solvable but declined", solvable, "outcome", "needless", 0.05)
    share("Solvable, with no warning of structure left", solvable, "leftover", None)
    share("Others declined for their true cause", others, "outcome", "declined")
    share("Others right all the same", others, "outcome", "right")
    steady = [row for row in rows if not {"breathing", "swelling"} & {row["name"].split(":")[1]}]
    moved = [{"moves": "motion" in row["words"].partition("kept")[2]} for row in steady]
    share("Steady, but with a motion", moved, "moves", True, 0.01)
    print_coverage(rows)


if __name__ == "__main__":
    main()
