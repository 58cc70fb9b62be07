"""How well motion is recovered, on the scans of tests/moving_scans.

python benchmarks/moving_scans_trust.py DATA --first 2000 --log moving.jsonl
python benchmarks/moving_scans_trust.py DATA --first 2000 --held --log held.jsonl
python benchmarks/moving_scans_trust.py DATA --growth

Each scan is also fitted as a rigid object. Scans already in the log are not run again.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from seeded_runs import add_arguments, rows_of, share

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import moving_scans
from moving_scans.scoring import placed, run_held, timed


def line(row):
    figures = "{:.2f} px, rigid {:.2f}; {:.1f} dB, rigid {:.1f}; {:.0f} s, rigid {:.0f}"
    said = figures.format(*row["errors"], *row["images"], *row["fits"])
    return f"{row['name']:44} {row['outcome']:6} {said}; {row['fields']} fields, {row['words']}"


def growth(data):
    """The first fit only loads the kernels."""
    cases = [moving_scans.make_case(0, data, views, ("cone", "breathing")) for views in (60, 600)]
    (_, few), (result, many) = [timed(cases[k], "fbp") for k in (0, 0, 1)][1:]
    error, is_kept = placed(cases[1], result)[1], "motion" in result.kept
    print(f"60 views: {few:.0f} s; 600: {many / few:.1f}× that, {error:.2f} px, kept: {is_kept}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder with head_mri and volumes")
    parser.add_argument("--growth", action="store_true", help="time ten times the views instead")
    parser.add_argument("--held", action="store_true", help="hold the same objects still instead")
    add_arguments(parser, 40, moving_scans.KINDS)
    if (asked := parser.parse_args()).growth:
        return growth(asked.data)
    if asked.held:
        rows = rows_of(run_held, moving_scans, asked, "{0[name]:44} {0[image]:.1f} dB".format)
        share("\nWith a motion", rows, "moves", True)
        return print(f"The image has {np.mean([row['image'] for row in rows]):.1f} dB on average")
    rows = rows_of(moving_scans.run_case, moving_scans, asked, line)
    share("\nLandmarks within 0.15 px", rows, "outcome", "right")
    share("Trusted without a warning, but over 0.3 px off", rows, "outcome", "wrong", 0)
    errors, images, fits = (
        np.array([row[key] for row in rows]) for key in ("errors", "images", "fits")
    )
    print("Median error: {:.2f} px, and {:.2f} px if rigid".format(*np.median(errors, 0)))
    print("The image has {:.1f} dB on average, and {:.1f} dB if rigid".format(*images.mean(0)))
    times = np.quantile(fits[:, 0] / fits[:, 1], [0.5, 0.9, 1])
    print(
        "Times the rigid fit's time: median {:.1f}, nine in ten {:.1f}, at most {:.1f}".format(
            *times
        )
    )
    bars = np.quantile(
        [row["errors"][0] / row["bar"] for row in rows if row["bar"]], [0.1, 0.5, 0.9]
    )
    print(
        "Error over error bar: {:.1f}, {:.1f}, {:.1f} at the 10th, 50th and 90th percentile".format(
            *bars
        )
    )


if __name__ == "__main__":
    main()
