"""Opening a saved result."""

import json
from pathlib import Path
from typing import Any

from tomocal.errors import InputError
from tomocal.results.contents import Saved
from tomocal.results.folder import SUMMARY
from tomocal.results.record import FORMAT_VERSION, record_from_json
from tomocal.results.result import Result
from tomocal.scans.files import PathLike, existing_file, reading


def load(folder: PathLike) -> Result:
    """The result that was saved in `folder`. Its images are read when first used."""
    path = Path(folder).expanduser().absolute()
    path = path.parent if path.is_file() else path
    if not (path / SUMMARY).is_file():
        raise InputError(
            f"{path} holds no result: it has no {SUMMARY}. "
            "Name a folder written by `tomocal calibrate` or Result.save."
        )
    summary, parts = _read(path / SUMMARY), _read(path / "geometry.json")
    with reading(f"the result in {path}"):
        record = record_from_json(summary, parts)
        # Only the name counts, so that an edited summary cannot point outside its folder.
        files = {role: path / Path(name).name for role, name in summary["files"].items()}
        contents = Saved(files["reconstruction"], files.get("corrected"), path / "report.html")
    return Result(**vars(record), _contents=contents)


def _read(path: Path) -> dict[str, Any]:
    with reading(path):
        values = json.loads(existing_file(path).read_bytes())
        version = values.get("format_version")
    if not isinstance(version, int):
        raise InputError(f"{path} has no format_version, so tomocal did not write it.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this tomocal reads up to "
            f"{FORMAT_VERSION}. Upgrade tomocal."
        )
    return values
