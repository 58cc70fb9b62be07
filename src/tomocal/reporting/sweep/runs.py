"""The finished runs under a folder, arranged by what differs between them."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from tomocal.errors import InputError
from tomocal.experiments.records import METRICS_NAME, Row, finished_rows
from tomocal.runs import read_record, runs_under

MEASUREMENT_SNR = "noise.measurement_snr"
# In the order in which a varying setting is chosen as a plot's x axis.
TITLES = {
    "evaluated_views": "Evaluated views",
    "noise.angle_snr": "Angle SNR (dB)",
    "noise.detector_snr": "Detector SNR (dB)",
    "noise.shift_sd_px": "Shift SD (px)",
    "noise.pose_sd_deg": "Pose SD (°)",
    "noise.scale_sd": "Scale SD",
    "noise.shift_along_sd_px": "Shift SD along the axis (px)",
    "noise.lean_error_deg": "Laminography angle error (°)",
    "noise.distance_error": "Distance error (share)",
    "noise.centre_px": "Centre error (px)",
    MEASUREMENT_SNR: "Measurement SNR (dB)",
    "noise.photons": "Photons",
    "operator.lean_deg": "Laminography angle (°)",
    "operator.source_origin": "Source to axis (voxels)",
    "operator.beam": "Beam",
    "operator.views": "Views",
    "reconstructor.trained_views": "Unet's views",
}
_OF_THE_METHOD = ("method.", "representation.")
SEEDS = "seed", "method.seed"


@dataclass(frozen=True, eq=False)
class Run:
    folder: Path
    settings: dict[str, Any]
    metrics: dict[str, Any]

    @property
    def method(self) -> str:
        """The representation's name, or the method's where it has none."""
        target = self.settings.get("representation._target_", self.settings.get("method._target_"))
        name = str(target).rpartition(".")[2].removesuffix("Method")
        fallback = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
        return str(self.settings.get("representation.name", fallback))

    @cached_property
    def rows(self) -> list[Row]:
        """Each scan's scores, or their means if the scans' records are gone."""
        rows = finished_rows(self.folder)
        return rows if len(rows) == self.metrics.get("images") else [self.metrics]

    def values(self, keys: Iterable[str]) -> tuple[str, ...]:
        return tuple(show(self.settings.get(key)) for key in keys)


def find_runs(root: Path) -> tuple[list[Run], list[Path]]:
    """The finished evaluations under `root`, and the folders of unfinished ones."""
    runs, unfinished = [], []
    for path in runs_under(root):
        settings = read_record(path).get("settings", {})
        if "method._target_" not in settings:
            continue
        if (path.parent / METRICS_NAME).exists():
            runs.append(Run(path.parent, settings, read_record(path.parent / METRICS_NAME)))
        else:
            unfinished.append(path.parent)
    if not runs:
        raise InputError(
            f"{root} holds no finished evaluation ({len(unfinished)} unfinished). Name the out= "
            "folder of `tomocal evaluate`, or run that command again to finish it."
        )
    return runs, unfinished


def varying_keys(runs: Sequence[Run]) -> list[str]:
    """The settings that tell runs of one method apart, but for seeds and repeats."""
    keys = {key for run in runs for key in run.settings} - {"weights_sha256"}
    by_method = group_by_method(runs).values()
    columns: dict[tuple, str] = {}
    for key in [*(key for key in TITLES if key in keys), *sorted(keys - {*TITLES, *SEEDS})]:
        pools = by_method if key.startswith(_OF_THE_METHOD) else [runs]
        if any(len({run.values([key]) for run in pool}) > 1 for pool in pools):
            columns.setdefault(tuple(run.values([key]) for run in runs), key)
    return list(columns.values())


def group(runs: Iterable[Run], keys: Sequence[str]) -> dict[tuple[str, ...], list[Run]]:
    """Runs by their values of `keys`, in numerical order."""
    groups = defaultdict(list)
    for run in sorted(runs, key=lambda run: [_order(run.settings.get(key)) for key in keys]):
        groups[run.values(keys)].append(run)
    return dict(groups)


def group_by_method(runs: Iterable[Run]) -> dict[str, list[Run]]:
    """Runs by method: the paper's representations first, then the direct method, then others."""
    groups = defaultdict(list)
    for run in sorted(runs, key=_method_order):
        groups[run.method].append(run)
    return dict(groups)


def title(key: str) -> str:
    return TITLES.get(key, key)


def caption(keys: Sequence[str], values: Sequence[str], separator: str = ", ") -> str:
    return separator.join(f"{title(k)}: {v}" for k, v in zip(keys, values, strict=True))


def show(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return value if isinstance(value, str) else json.dumps(value)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _method_order(run: Run) -> tuple[bool, bool, str]:
    return "representation._target_" not in run.settings, run.method != "direct", run.method


def _order(value: Any) -> tuple[bool, float, str]:
    return (not is_number(value), value if is_number(value) else 0, show(value))
