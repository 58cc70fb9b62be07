"""The tables of a sweep: a row for each condition, a column for each method."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from tomocal.reporting.sweep.runs import Run, group, group_by_method, title

# Each error's title, its key before and after calibration, and its format.
_ERRORS = (
    ("Mean angle error (°)", "angle_error_initial_deg", "angle_error_deg", ".3f"),
    (
        "Mean angle error beyond the common rotation (°)",
        "angle_error_initial_deg",
        "angle_error_beyond_rotation_deg",
        ".3f",
    ),
    (
        "Mean detector error (share of its length)",
        "detector_error_initial",
        "detector_error",
        ".5f",
    ),
    ("Centre error (px)", "centre_error_initial_px", "centre_error_px", ".3f"),
    ("RMS shift error (px)", "shift_error_initial_px", "shift_error_px", ".3f"),
    ("RMS in-plane rotation error (°)", "roll_error_initial_deg", "roll_error_deg", ".3f"),
    ("RMS out-of-plane tilt error (°)", "nod_error_initial_deg", "nod_error_deg", ".3f"),
    ("Laminography angle error (°)", "lean_error_initial_deg", "lean_error_deg", ".3f"),
    ("Distance error (share)", "distance_error_initial", "distance_error", ".3f"),
    ("Landmark error (px)", "landmark_error_initial_px", "landmark_error_px", ".3f"),
)


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def tables(runs: Sequence[Run], keys: Sequence[str]) -> list[Table]:
    before = {"Images": "images", "FBP": "snr_fbp_db", "Baseline": "snr_baseline_db"}
    found = [
        _table("Mean SNR (dB)", runs, keys, "snr_db", ".2f", before, {"Oracle": "snr_oracle_db"})
    ]
    for name, initial, final, style in _ERRORS:
        if any(run.metrics.get(initial) for run in runs):
            start = {} if "beyond" in final else {"Start": initial}
            found.append(_table(name, runs, keys, final, style, start, {}))
    return [*found, _table("Seconds per scan", runs, keys, "seconds_per_scan", ".1f", {}, {})]


def _table(
    name: str,
    runs: Sequence[Run],
    keys: Sequence[str],
    metric: str,
    style: str,
    before: dict[str, str],
    after: dict[str, str],
) -> Table:
    """`metric` for each method, between columns that do not depend on the method."""
    methods = list(group_by_method(runs))
    rows = []
    for values, members in group(runs, keys).items():
        by_method = group_by_method(members)
        rows.append(
            [
                *values,
                *(
                    _mean(members, key, "g" if key == "images" else style)
                    for key in before.values()
                ),
                *(_mean(by_method.get(method, []), metric, style) for method in methods),
                *(_mean(members, key, style) for key in after.values()),
            ]
        )
    return Table(name, [*map(title, keys), *before, *methods, *after], rows)


def _mean(runs: Sequence[Run], metric: str, style: str) -> str:
    values = [run.metrics[metric] for run in runs if run.metrics.get(metric) is not None]
    return format(fmean(values), style) if values else "–"
