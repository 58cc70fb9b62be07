"""A sortable page and a CSV file on the results under a folder."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from tomocal.experiments.records import as_csv
from tomocal.record import Record
from tomocal.reporting.pages import PAGE, write_page
from tomocal.reporting.pictures import Values, png_uri, thumbnail_png

_TABLE, _THUMBNAILS = "scans.csv", "thumbnails"
# Those that need a look come first.
_VERDICTS = "failed", "unreliable", "not judged", "improved", "unchanged"
_NUMBERS = {
    "residual": ("Residual", "{:.3f}"),
    "residual_before": ("Before", "{:.3f}"),
    "shift_sd_px": ("± px", "{:.2f}"),
    "axis_angle_deg": ("Axis °", "{:.1f}"),
    "pretilt_deg": ("Pretilt °", "{:.1f}"),
    "thickness_px": ("Thickness px", "{:.0f}"),
    "views_left_out": ("Left out", "{:d}"),
}


@dataclass(frozen=True, eq=False)
class Entry:
    """A job's folder with its `record`, or else the `problem` that left none."""

    folder: Path
    scan: str
    record: Record | None = None
    picture: Values | None = None
    problem: str = ""


def write_batch_report(entries: Sequence[Entry], root: Path, out: Path) -> Path:
    files = {}
    rows, shown, names = [], [], _telling_names({entry.scan for entry in entries})
    for number, entry in enumerate(sorted(entries, key=lambda entry: entry.scan), start=1):
        png = None if entry.picture is None else thumbnail_png(entry.picture)
        thumbnail = f"{_THUMBNAILS}/{number:04d}.png" if png else None
        if png and thumbnail:
            files[thumbnail] = png
        rows.append(row := _row(entry, root) | {"name": names[entry.scan], "thumbnail": thumbnail})
        page = os.path.relpath(entry.folder / PAGE, out).replace(os.sep, "/")
        link = (
            "./" + quote(page, errors="surrogateescape") if (entry.folder / PAGE).exists() else None
        )
        rank = _VERDICTS.index(row["verdict"])
        shown.append(row | {"picture": png and png_uri(png), "link": link, "rank": rank})
    columns = ["name", "verdict", "cause", *_NUMBERS, "message", "thumbnail", "folder", "scan"]
    files[_TABLE] = as_csv(rows, columns)
    counts = Counter(row["verdict"] for row in rows)
    return write_page(
        out,
        Path(__file__).parent,
        files,
        name=root.resolve().name,
        counts=[(verdict, counts[verdict]) for verdict in _VERDICTS if counts[verdict]],
        rows=sorted(shown, key=lambda row: row["rank"]),
        numbers=_NUMBERS,
    )


def _telling_names(scans: set[str]) -> dict[str, str]:
    """With the folders that tell them apart, and with one if they lie in different ones."""
    parts = {scan: Path(scan).parts for scan in scans}
    depth = 1 + (len({one[:-1] for one in parts.values()}) > 1)
    while len({one[-depth:] for one in parts.values()}) < len(set(parts.values())):
        depth += 1
    return {scan: str(Path(*one[-depth:])) for scan, one in parts.items()}


def _row(entry: Entry, root: Path) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(("cause", *_NUMBERS)) | {
        "scan": entry.scan,
        "folder": str(entry.folder.relative_to(root)),
    }
    if (record := entry.record) is None:
        return row | {"verdict": "failed", "message": entry.problem}
    doubts = record.warnings[:1] if record.verdict == "unreliable" else ()
    sd = np.hypot(record.uncertainty.shift_u_sd_px, record.uncertainty.shift_v_sd_px)[record.used]
    row |= {
        "verdict": record.verdict if record.verdict in _VERDICTS else "not judged",
        "cause": record.cause,
        "message": " ".join((*doubts, entry.problem)).strip(),
        "shift_sd_px": float(np.median(sd)) if np.isfinite(sd).all() else None,
        "axis_angle_deg": record.axis_angle_deg if record.geometry.rows else None,
        "views_left_out": int((~record.used).sum()),
    }
    if (evidence := record.evidence) and evidence.noise_rms > 0:
        row["residual"] = evidence.calibrated_rms / evidence.noise_rms
        row["residual_before"] = evidence.nominal_rms / evidence.noise_rms
    if plate := record.plate:
        row |= {"pretilt_deg": plate.pretilt_deg, "thickness_px": plate.thickness_px}
    return row
