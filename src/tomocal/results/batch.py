"""The results of many scans under one folder, and the jobs that left none."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tomocal.errors import InputError, TomocalError
from tomocal.results.loading import load
from tomocal.results.record import SUMMARY
from tomocal.runs import read_record, write_record

if TYPE_CHECKING:
    from tomocal.reporting.batch.page import Entry

FAILURE = "failure.json"


def note_failure(folder: Path, scan: str, problem: str) -> None:
    """An earlier result stays, but no longer stands for the scan."""
    if _failure(folder) or not os.path.lexists(folder / FAILURE):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            write_record(folder / FAILURE, {"scan": scan, "error": problem})


def forget_failure(folder: Path) -> None:
    if _failure(folder):
        (folder / FAILURE).unlink(missing_ok=True)


def job_folders(root: Path) -> list[Path]:
    found = {path.parent for name in (SUMMARY, FAILURE) for path in root.rglob(name)}
    hidden = {one for one in found if any(part[0] == "." for part in one.relative_to(root).parts)}
    return sorted(found - hidden)


def entry_of(folder: Path) -> "Entry":
    """Whatever is wrong with the folder becomes the entry's problem."""
    from tomocal.reporting.batch.page import Entry

    if failure := _failure(folder):
        return Entry(folder, str(failure["scan"]), problem=str(failure["error"]))
    try:
        result = load(folder)
    except TomocalError as error:
        return Entry(folder, folder.name, problem=str(error))
    try:
        return Entry(folder, str(result.scan), result, np.nan_to_num(result.preview()))
    except TomocalError as error:
        return Entry(folder, str(result.scan), result, problem=str(error))


def _failure(folder: Path) -> dict[str, Any] | None:
    with suppress(InputError, OSError):
        if {"scan", "error"} <= (record := read_record(folder / FAILURE)).keys():
            return record
    return None
