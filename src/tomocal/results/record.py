"""A record as summary.json and geometry.json."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomocal import __version__
from tomocal.calibration.result import (
    Artefact,
    Decision,
    Evidence,
    Fitted,
    Imaging,
    Plate,
    Regularisation,
    Uncertainty,
)
from tomocal.errors import InputError, reading
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.record import Record
from tomocal.results.levels import Levels
from tomocal.scans.files import existing_file

FORMAT_VERSION = 7
_FIRST_HELD_BY = {
    **dict.fromkeys(("roll_sd_deg", "scale_sd"), 2),
    **dict.fromkeys(("nod_sd_deg", "lean_sd_deg", "source_detector_sd"), 3),
    "centre_row_sd_px": 4,
}
SUMMARY, GEOMETRY = "summary.json", "geometry.json"


def record_texts(record: Record, files: dict[str, str]) -> dict[str, str]:
    return {GEOMETRY: geometry_json(record), SUMMARY: summary_json(record, files)}


def read_record(folder: Path) -> tuple[Record, dict[str, Path]]:
    """The record in `folder`, and the file of each of its stacks."""
    summary, parts = _read(folder / SUMMARY), _read(folder / GEOMETRY)
    with reading(f"the result in {folder}"):
        # Only the name counts, so that an edited summary cannot point outside its folder.
        files = {role: folder / Path(name).name for role, name in summary["files"].items()}
        return record_from_json(summary, parts), files


def read_geometry(folder: Path) -> ScanGeometry:
    with reading(folder / GEOMETRY):
        return ScanGeometry.from_dict(_read(folder / GEOMETRY)["geometry"])


def read_image_facts(folder: Path) -> tuple[Levels | None, float | None]:
    """The saved image's levels and resolution."""
    summary = _read(folder / SUMMARY)
    levels, resolution = summary.get("levels"), summary.get("resolution")
    return Levels(**levels) if levels else None, float(resolution) if resolution else None


def summary_json(
    record: Record,
    files: dict[str, str],
    written: Sequence[str] = (),
    levels: Levels | None = None,
    resolution: float | None = None,
) -> str:
    """`files` are the stacks by their role, and `written` are all the files beside this one."""
    is_sliced = not all(Path(name).suffix for name in files.values())
    geometry, imaging = record.geometry, None
    if record.imaging:
        imaging = asdict(replace(record.imaging, network=None))
        del imaging["network"]
    # Earlier releases ignore a key that they do not know only at the top.
    later = {key: imaging and imaging.pop(key) for key in ("filter", "artefacts")}
    if chosen := imaging and imaging["regularisation"]:
        later["noise_law"] = {key: chosen.pop(key) for key in ("noise_rate", "noise_pivot")}
    summary = {
        "format_version": max(_version(record), 5 if levels or is_sliced else 1),
        "package_version": __version__,
        "scan": record.scan,
        "verdict": record.verdict,
        "cause": record.cause,
        "leftover": record.leftover,
        "kept": record.kept,
        "decisions": [asdict(decision) for decision in record.decisions],
        "centre_px": geometry.centre_px,
        "centre_sd_px": record.uncertainty.centre_sd_px,
        "centre_row_px": record.centre_row_px,
        "centre_row_sd_px": record.uncertainty.centre_row_sd_px if geometry.is_cone else None,
        "axis_tilt_deg": geometry.axis_tilt_deg,
        "axis_tilt_sd_deg": record.uncertainty.axis_tilt_sd_deg,
        "source_detector": geometry.fan.source_detector if geometry.fan else None,
        "source_detector_sd": record.uncertainty.source_detector_sd if geometry.fan else None,
        "lean_deg": geometry.lean_deg,
        "lean_sd_deg": record.uncertainty.lean_sd_deg,
        "rise": record.rise,
        "rise_sd": record.rise_sd,
        "axis": record.axis,
        "axis_angle_deg": record.axis_angle_deg,
        "known_hand": record.known_hand,
        "y_inverted": record.y_inverted,
        "specimen": "plate" if record.plate else "compact",
        **{one.name: getattr(record.plate, one.name, None) for one in fields(Plate)},
        "signal": record.signal,
        "dark_level": record.dark_level,
        "angles_negated": record.angles_negated,
        "views": geometry.views,
        "views_used": int(record.used.sum()),
        "first_row": record.first_row,
        "input_rows": record.input_rows,
        "columns": record.picked_columns and [record.picked_columns[0], record.picked_columns.stop],
        "length_unit": record.length_unit,
        "grid": asdict(record.grid),
        "depth": record.depth,
        "box": record.box,
        "bin": record.binning,
        "corrected_margin": record.corrected_margin,
        "reconstruction": imaging,
        **later,
        "resolution": resolution,
        "evidence": asdict(record.evidence) if record.evidence else None,
        "warnings": record.warnings,
        "notes": record.notes,
        "files": files,
        "levels": asdict(levels) if levels else None,
        "written": written,
        "fingerprint": record.fingerprint,
        "settings": record.settings,
    }
    return json.dumps(_plain(summary), indent=2) + "\n"


def geometry_json(record: Record) -> str:
    parts = {
        "format_version": _version(record),
        "geometry": record.geometry.to_dict(),
        "nominal": record.nominal.to_dict(),
        "uncertainty": {
            name: sd
            for name, sd in asdict(record.uncertainty).items()
            if _FIRST_HELD_BY.get(name, 1) <= _version(record)
        },
        "used": record.used,
        "blocks": {name: asdict(block) for name, block in record.blocks.items()},
    }
    return json.dumps(_plain(parts)) + "\n"


def record_from_json(summary: dict[str, Any], parts: dict[str, Any]) -> Record:
    geometry = ScanGeometry.from_dict(parts["geometry"])
    used = np.array(parts["used"], dtype=bool).reshape(geometry.views)
    row = {"centre_row_sd_px": summary.get("centre_row_sd_px", np.nan) if geometry.is_cone else 0}
    blocks = {
        name: Fitted(**one | _numbers({key: one[key] for key in ("values", "sd")}))
        for name, one in parts.get("blocks", {}).items()
    }
    return Record(
        geometry=geometry,
        nominal=ScanGeometry.from_dict(parts["nominal"]),
        uncertainty=Uncertainty(**_numbers(row | parts["uncertainty"])),
        used=used,
        grid=ImageGrid(**summary["grid"]),
        evidence=Evidence(**_numbers(summary["evidence"])) if summary["evidence"] else None,
        warnings=tuple(summary["warnings"]),
        notes=tuple(summary["notes"]),
        decisions=tuple(Decision(**one) for one in summary.get("decisions", ())),
        cause=summary.get("cause"),
        leftover=summary.get("leftover"),
        blocks=blocks,
        imaging=_imaging(summary),
        binning=int(summary.get("bin", 1)),
        corrected_margin=int(summary.get("corrected_margin", 0)),
        depth=int(summary["depth"]) if summary.get("depth") else None,
        box=tuple(map(int, summary["box"])) if summary.get("box") else None,
        picked_columns=range(*summary["columns"]) if summary.get("columns") else None,
        plate=_plate(summary),
        y_inverted=bool(summary.get("y_inverted")),
        known_hand=bool(summary.get("known_hand")),
        signal=summary.get("signal") or _noted_signal(summary["notes"]),
        dark_level=float(summary.get("dark_level") or 0),
        angles_negated=bool(summary.get("angles_negated")),
        fingerprint=summary.get("fingerprint"),
        first_row=int(summary["first_row"]),
        input_rows=int(summary["input_rows"]),
        **{key: summary[key] for key in ("verdict", "settings", "scan", "length_unit", "axis")},
    )


def _version(record: Record) -> int:
    """The oldest that holds the record, so that as many releases as possible open it."""
    sd = record.uncertainty
    if record.geometry.motion:
        return 7
    for one in (record.geometry, record.nominal):
        is_mirrored = one.flips.prod() < 0
        if is_mirrored or one.to_dict().keys() & {
            "height",
            "source_offset",
            "pixel_aspect",
            "lens",
        }:
            return 6
    if record.box or record.picked_columns:
        return 5
    if record.geometry.is_slanted:
        return 4
    if record.geometry.crosses_slices or sd.nod_sd_deg.any() or sd.lean_sd_deg:
        return 3
    return 2 if record.geometry.is_posed or record.depth or record.plate else 1


def _noted_signal(notes: list[str]) -> str | None:
    """Release 0.1 states it only in words."""
    found = re.search(r"^Signal: ([a-z ]+?)(,| \()", "\n".join(notes), re.M)
    return found[1].replace(" ", "_") if found else None


def _plate(summary: dict[str, Any]) -> Plate | None:
    if summary.get("specimen") != "plate":
        return None
    return Plate(**_numbers({one.name: summary[one.name] for one in fields(Plate)}))


def _imaging(summary: dict[str, Any]) -> Imaging | None:
    if not (choice := summary.get("reconstruction")):
        return None
    if chosen := choice["regularisation"]:
        chosen = Regularisation(**chosen, **summary.get("noise_law", {}))
    artefacts = {
        name: Artefact(tuple(one["value"]) if np.ndim(one["value"]) else one["value"], one["words"])
        for name, one in (summary.get("artefacts") or {}).items()
    }
    filter = summary.get("filter") or "ramp"
    return Imaging(choice["method"], choice["reason"], chosen, filter, artefacts)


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


def _plain(value: Any) -> Any:
    """Strict JSON, in which an unknown number is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)


def _numbers(values: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: np.array(value, dtype=np.float64) for name, value in values.items()}
    return {name: array if array.ndim else float(array) for name, array in arrays.items()}
