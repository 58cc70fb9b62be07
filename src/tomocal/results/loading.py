"""Opening a saved result, or one whose saving was cut short."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tomocal.errors import InputError
from tomocal.results.contents import Computed, Saved
from tomocal.results.record import SUMMARY, read_record
from tomocal.results.result import Result
from tomocal.results.unfinished import unfinished_records
from tomocal.scans import PreparedScan
from tomocal.scans.files import PathLike, reading

_OF_THE_SAVING = (
    "out",
    "format",
    "corrected",
    "overwrite",
    "progress",
    "cluster",
    "threads",
    "device",
)


def load(folder: PathLike) -> Result:
    """The result that was saved in `folder`. Its images are read when first used."""
    path = Path(folder).expanduser().absolute()
    path = path.parent if path.is_file() else path
    if not (path / SUMMARY).is_file():
        raise InputError(
            f"{path} holds no result: it has no {SUMMARY}. "
            "Name a folder written by `tomocal calibrate` or Result.save."
        )
    record, files = read_record(path)
    with reading(f"the result in {path}"):
        contents = Saved(files["reconstruction"], files.get("corrected"), path / "report.html")
    return Result(**vars(record), _contents=contents)


def resume(folder: Path, scan: PreparedScan, settings: dict[str, Any]) -> Result | None:
    """The fit of a run with these settings that was cut short while saving in `folder`."""
    for record in unfinished_records(folder, scan.identity):
        if _of_the_fit(record.settings) == _of_the_fit(settings):
            from tomocal.workflow.scan_fit import restored_fit

            thickness = record.depth and record.depth * record.binning
            images = record.imaging or "fbp", thickness, record.plate
            fit = restored_fit(scan, record.binned_geometry, record.used, *images)
            return Result(**vars(replace(record, settings=settings)), _contents=Computed(scan, fit))
    return None


def is_finished(folder: Path, settings: dict[str, Any]) -> bool:
    """Whether `folder` holds the result of these settings, and the scan is no newer."""
    try:
        saved, scan = read_record(folder)[0].settings, Path(str(settings["scan"])).expanduser()
        is_fresh = scan.stat().st_mtime <= (folder / SUMMARY).stat().st_mtime
    except (InputError, OSError):
        return False
    names = (saved.keys() | settings.keys()) - {"out", "overwrite", "progress", "threads"}
    return is_fresh and all(saved.get(name) == settings.get(name) for name in names)


def _of_the_fit(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in _OF_THE_SAVING}
