"""Opening a saved result, or one whose saving was cut short."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tomocal.calibration.image_settings import ImageSettings
from tomocal.errors import InputError, reading
from tomocal.ownership import files_named
from tomocal.record import Record
from tomocal.results.contents import Computed, Saved
from tomocal.results.exports import REPORT
from tomocal.results.listing import listed_names
from tomocal.results.record import SUMMARY, read_image_facts, read_record
from tomocal.results.result import Result
from tomocal.results.unfinished import unfinished_records
from tomocal.scans import PreparedScan
from tomocal.scans.files import PathLike

_OF_THE_RUNNING = "out", "overwrite", "progress", "cluster", "threads", "device"
_OF_THE_SAVING = (*_OF_THE_RUNNING, "format", "corrected", "dtype", "window")


def load(folder: PathLike) -> Result:
    """The result that was saved in `folder`. Its images are read when first used."""
    path = result_folder(folder)
    if not (path / SUMMARY).is_file():
        raise InputError(
            f"{path} holds no result: it has no {SUMMARY}. "
            "Name a folder written by `tomocal calibrate` or Result.save."
        )
    record, files = read_record(path)
    with reading(f"the result in {path}"):
        stacks = files["reconstruction"], files.get("corrected")
        contents = Saved(*stacks, path / REPORT, *read_image_facts(path))
    return Result(**vars(record), _contents=contents)


def result_folder(name: PathLike) -> Path:
    """Any file of a result stands for its folder."""
    path = Path(name).expanduser().absolute()
    return path.parent if path.is_file() else path


def resume(folder: Path, scan: PreparedScan, settings: dict[str, Any]) -> Result | None:
    """The fit of a run with these settings that was cut short while saving in `folder`."""
    for record in unfinished_records(folder, scan.identity):
        # A record holds no network.
        is_whole = record.imaging is None or record.imaging.method in ("fbp", "regularised")
        if is_whole and _is_of_job(record, scan.identity, settings, _OF_THE_SAVING):
            from tomocal.workflow.scan_fit import restored_fit

            thickness = record.depth and record.depth * record.binning
            wanted = ImageSettings(reconstruction="fbp", thickness=thickness, box=record.box)
            images = wanted, record.plate, record.imaging
            fit = restored_fit(scan, record.binned_geometry, record.used, *images)
            return Result(**vars(replace(record, settings=settings)), _contents=Computed(scan, fit))
    return None


def is_finished(folder: Path, identity: str | None, settings: dict[str, Any]) -> bool:
    """Whether `folder` holds all that these settings give for the scan of this `identity`."""
    try:
        record = read_record(folder)[0]
    except InputError:
        return False
    is_whole = all(files_named(folder, [name]) for name in listed_names(folder / SUMMARY) or ())
    return is_whole and _is_of_job(record, identity, settings, _OF_THE_RUNNING)


def _is_of_job(
    record: Record, identity: str | None, settings: dict[str, Any], ignored: tuple[str, ...]
) -> bool:
    names = (record.settings.keys() | settings.keys()) - set(ignored)
    is_alike = all(record.settings.get(name) == settings.get(name) for name in names)
    return is_alike and record.fingerprint == identity
