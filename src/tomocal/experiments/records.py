"""The files of an evaluation: one record for each finished fit, and their summary."""

import csv
import io
import zipfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.runs import read_record, write_atomically, write_record

METRICS_NAME = "metrics.json"
_FITS = tuple(f"scans/{'[0-9]' * digits}.json" for digits in (5, 6))
OUTPUTS = (*_FITS, "scans.csv", METRICS_NAME, "images.npz")

Row = dict[str, Any]


def fit_path(folder: Path, first_index: int) -> Path:
    """The record of the fit whose first scan is number `first_index`."""
    return folder / "scans" / f"{first_index:05d}.json"


def first_fit(folder: Path) -> dict[str, Any]:
    """The `rows` and the error `curve` of a run's first fit."""
    paths = sorted(folder.glob(_FITS[0]))
    if not paths:
        raise InputError(f"{folder / 'scans'} is empty or gone. Run its job again.")
    return read_record(paths[0])


def finished_rows(folder: Path) -> list[Row]:
    paths = sorted(path for pattern in _FITS for path in folder.glob(pattern))
    return [row for path in paths for row in read_record(path)["rows"]]


def save_images(folder: Path, images: Mapping[str, NDArray]) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **images)
    write_atomically(folder / "images.npz", buffer.getvalue())


def load_images(folder: Path) -> dict[str, NDArray[np.float32]]:
    """The first scan's truth, fbp, baseline, calibrated and oracle images."""
    try:
        with np.load(folder / "images.npz", allow_pickle=False) as file:
            return dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read {folder / 'images.npz'}. Run its job again with overwrite=true."
        ) from error


def write_summary(folder: Path, rows: Sequence[Row]) -> dict[str, Any]:
    """Write scans.csv and, last because it marks the run as finished, metrics.json."""
    write_atomically(folder / "scans.csv", as_csv(rows))
    table = pd.DataFrame([{key: row[key] for key in row if key != "name"} for row in rows])
    means = table.drop(columns="index").select_dtypes("number").mean()
    metrics = {
        "images": len(rows),
        **{name: float(mean) if np.isfinite(mean) else None for name, mean in means.items()},
        "verdicts": dict(Counter(row["verdict"] for row in rows if row["verdict"])),
    }
    write_record(folder / METRICS_NAME, metrics)
    return metrics


def as_csv(rows: Sequence[Row], columns: Sequence[str] = ()) -> bytes:
    """Without pandas, whose Arrow strings refuse a file's name that is not Unicode."""
    columns = columns or list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    lines = [columns, *([row.get(key) for key in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_inert, line) for line in lines)
    return text.getvalue().encode(errors="replace")


def _inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula. An unknown number is an empty cell."""
    if isinstance(value, float) and np.isnan(value):
        return None
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
