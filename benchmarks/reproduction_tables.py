"""The tables of docs/reproduction.md, with standard errors, from the `*_reduced` sweeps.

python benchmarks/reproduction_tables.py OUTPUTS
"""

import argparse
from collections import defaultdict
from pathlib import Path

import pandas as pd

from tomocal.runs import read_record

METHODS = ("field", "spline", "direct")
SETTINGS = {
    "operator.views": "Views",
    "reconstructor.trained_views": "Unet for",
    "noise.measurement_snr": "Noise",
    "noise.angle_snr": "Angle SNR",
    "noise.detector_snr": "Detector SNR",
}
ERRORS = (
    ("Angle error (°)", "angle_error_initial_deg", "angle_error_deg", 1),
    ("Detector error (%)", "detector_error_initial", "detector_error", 100),
)


def cell(values, digits=2):
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def row(settings, scans):
    first = scans[METHODS[0]]
    cells = {name: str(value) for name, value in settings.items()}
    cells["Baseline"] = cell(first.snr_baseline_db, 1)
    cells |= {method.title(): cell(scans[method].snr_db, 1) for method in METHODS}
    cells["Oracle"] = cell(first.snr_oracle_db, 1)
    for name, initial, final, unit in ERRORS:
        if first[initial].any():
            ends = " / ".join(cell(unit * scans[method][final], 3) for method in METHODS)
            cells[name] = f"{cell(unit * first[initial])} → {ends}"
    return cells


def print_table(sweep):
    conditions = defaultdict(dict)
    for job in sorted(path.parent for path in sweep.glob("*/metrics.json")):
        settings = read_record(job / "run.json")["settings"]
        method = next(name for name in METHODS if f"approach={name}" in job.name)
        condition = tuple((name, settings.get(key)) for key, name in SETTINGS.items())
        conditions[condition][method] = pd.read_csv(job / "scans.csv")
    given = {name for condition in conditions for name, value in condition if value is not None}
    rows = [
        row({name: value for name, value in condition if name in given}, conditions[condition])
        for condition in sorted(conditions, key=str)
    ]
    counts = {len(table) for scans in conditions.values() for table in scans.values()}
    print(f"\n{sweep.name}, {counts} images\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(one.values() for one in rows)):
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("outputs", type=Path)
    for folder in sorted(parser.parse_args().outputs.glob("*_reduced")):
        if any(folder.glob("*/metrics.json")):
            print_table(folder)
