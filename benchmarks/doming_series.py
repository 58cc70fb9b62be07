"""How well a cryo series' doming is recovered, on the series of tests/tilt_series.

python benchmarks/doming_series.py --first 200 --log doming.jsonl
python benchmarks/doming_series.py --first 200 --steady --log steady.jsonl

Each is also fitted without a motion. Series already in the log are not run again.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from seeded_runs import add_arguments, rows_of, share

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from tilt_series import doming


def line(row):
    figures = "{:.2f} px, rigid {:.2f}; {:.0f} s, rigid {:.0f}".format(*row["errors"], *row["fits"])
    return f"{row['name']:40} {figures}; {row['words']}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--steady", dest="data", action="store_const", const=0.0, default=3.0)
    add_arguments(parser, 20, doming.KINDS)
    rows = rows_of(doming.run_case, doming, parser.parse_args(), line)
    errors, fits = (np.array([row[key] for row in rows]) for key in ("errors", "fits"))
    share("\nWith a motion", rows, "moves", True)
    share_of_rigid, times = errors[:, 0] / errors[:, 1], fits[:, 0] / fits[:, 1]
    for title, values, most in (
        ("Landmarks, in pixels", errors[:, 0], 0.35),
        ("Share of the rigid fit's error", share_of_rigid, 0.5),
        ("Times the rigid fit's time", times, 4),
    ):
        print(
            f"{title}: median {np.median(values):.2f}, at most {values.max():.2f}; "
            f"{(values <= most).sum()} of {len(rows)} within {most}"
        )


if __name__ == "__main__":
    main()
