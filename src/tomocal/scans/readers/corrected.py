"""Our own corrected projections, which the result beside them describes."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from tomocal.errors import reading
from tomocal.geometry import ScanGeometry
from tomocal.scans.raw import Angles, RawScan


def describe_corrected(raw: RawScan, path: Path) -> None:
    """Their shifts and tilt are undone. The angles, the beam and the lean remain."""
    records = [path.with_name(name) for name in ("summary.json", "geometry.json")]
    if (summary := _summary_of(path, records[0])) is None:
        return
    with reading(records[1]):
        geometry = ScanGeometry.from_dict(json.loads(records[1].read_bytes())["geometry"])
        raw.signal, raw.axis = "line_integrals", summary["axis"]
        raw.angles = Angles(geometry.angles_deg.copy(), str(records[1]), "degrees")
        raw.fan, raw.lean_deg = geometry.fan, geometry.lean_deg
        if unit := summary["length_unit"]:
            raw.pixel_size, raw.length_unit = geometry.pixel_size * summary.get("bin", 1), unit
    raw.inputs += records
    raw.notes.append(f"These are the corrected projections of the result in {path.parent}.")


def _summary_of(path: Path, file: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        if path.stem == "corrected":
            summary = json.loads(file.read_bytes())
            if summary["package_version"] and summary["files"]["corrected"] == path.name:
                return dict(summary)
    return None
