"""The tables of a sweep: a row for each condition, a column for each method."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from tomocal.experiments.records import as_csv
from tomocal.reporting.sweep.means import Mean, mean_of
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
_IN_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$", "°": r"$^\circ$", "–": "--"}
)


@dataclass(frozen=True)
class Table:
    """Each of the `lines` has its settings, and a mean for each of the `columns`."""

    title: str
    metric: str
    style: str
    settings: list[str]
    columns: list[str]
    lines: list[tuple[list[str], list[Mean]]]

    @property
    def header(self) -> list[str]:
        return [*self.settings, *self.columns]

    @property
    def rows(self) -> list[list[str]]:
        return [[*values, *map(self._cell, means)] for values, means in self.lines]

    def csv(self) -> bytes:
        """A line for each mean."""
        return as_csv(
            [
                dict(zip(self.settings, map(_number, values), strict=True))
                | {"method": name, self.metric: mean.value, "standard_error": mean.error}
                for values, means in self.lines
                for name, mean in zip(self.columns, means, strict=True)
            ]
        )

    def latex(self) -> bytes:
        header, *rows = (
            " & ".join(cell.translate(_IN_LATEX) for cell in row) + r" \\"
            for row in (self.header, *self.rows)
        )
        lines = [
            f"% {self.title}, with standard errors. Needs the package booktabs.",
            rf"\begin{{tabular}}{{{'l' * len(self.settings)}{'r' * len(self.columns)}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""),
        ]
        return "\n".join(lines).encode(errors="replace")

    def _cell(self, mean: Mean) -> str:
        return " ± ".join(format(one, self.style) for one in mean if not math.isnan(one)) or "–"


def tables(runs: Sequence[Run], keys: Sequence[str]) -> list[Table]:
    before = {"FBP": "snr_fbp_db", "Baseline": "snr_baseline_db"}
    found = [
        _table("Mean SNR (dB)", runs, keys, "snr_db", ".2f", before, {"Oracle": "snr_oracle_db"}),
        _table(
            "Mean PSNR (dB)", runs, keys, "psnr_db", ".2f", {"Baseline": "psnr_baseline_db"}, {}
        ),
        _table("Mean SSIM", runs, keys, "ssim", ".3f", {"Baseline": "ssim_baseline"}, {}),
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
    methods, lines = list(group_by_method(runs)), []
    for values, members in group(runs, keys).items():
        by_method = group_by_method(members)
        means = [
            *(mean_of(members, key) for key in before.values()),
            *(mean_of(by_method.get(method, []), metric) for method in methods),
            *(mean_of(members, key) for key in after.values()),
        ]
        counts = sorted({run.metrics["images"] for run in members})
        seeds = sorted({len(group(own, ["seed"])) for own in by_method.values()})
        lines.append(([*values, *(" or ".join(map(str, one)) for one in (counts, seeds))], means))
    settings = [*map(title, keys), "Images", "Seeds"]
    return Table(name, metric, style, settings, [*before, *methods, *after], lines)


def _number(text: str) -> float | str:
    """Or a spreadsheet would get a negative one as text."""
    return float(text) if re.fullmatch(r"-[0-9]+(\.[0-9]+)?", text) else text
