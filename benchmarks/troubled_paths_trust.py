"""How well helices and other paths are recovered, on the scans of tests/troubled_paths.

python benchmarks/troubled_paths_trust.py DATA --first 6000 --log paths.jsonl

Scans already in the log are not run again, so start a new one when the solver changes.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from seeded_runs import add_arguments, print_coverage, rows_of, share

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import troubled_paths


def line(row):
    mark = " " if row["outcome"] == "right" else "!"
    return f"{mark} {row['name']:22} {row['outcome']:9} {row['words']}  {row['seconds']:.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder with head_mri and volumes")
    add_arguments(parser, 40, troubled_paths.KINDS)
    rows = rows_of(troubled_paths.run_case, troubled_paths, parser.parse_args(), line)
    share("\nLandmarks within 0.1 px", rows, "outcome", "right")
    share("Trusted, but over 0.25 px off", rows, "outcome", "wrong", 0)
    for kind in troubled_paths.KINDS:
        if errors := [row["error"] for row in rows if row["name"].endswith(kind)]:
            print(f"{kind}: median {np.median(errors):.3f} px, at most {max(errors):.3f}")
    print_coverage(rows)


if __name__ == "__main__":
    main()
