"""What an NXtomo entry says of its geometry: flips, pixel size, axis and sample motion."""

from dataclasses import replace
from posixpath import basename, dirname, join

import numpy as np

from tomocal.scans import units
from tomocal.scans.raw import RawScan
from tomocal.scans.readers.catalogue import Catalogue

# The image axes that half a turn about x, y and z reverses. The beam is z in McStas, x at ESRF.
_MCSTAS = ({"row"}, {"column"}, {"row", "column"})
_ESRF = ({"row", "column"}, {"row"}, {"column"})
_FLIP_WORDS = {"column": "left to right", "row": "top to bottom"}
_STILL_PX = 0.1


def read_geometry(raw: RawScan, catalogue: Catalogue, entry: str) -> None:
    detector, sample = join(entry, "instrument/detector"), join(entry, "sample")
    _undo_flips(raw, catalogue, entry, detector)
    catalogue.read_pixel_size(
        raw,
        at_axis=[join(sample, "x_pixel_size"), join(detector, "x_magnified_pixel_size")],
        at_detector=[join(detector, "x_pixel_size")],
    )
    _read_axis(raw, catalogue, detector)
    for axis in "xyz":
        _warn_of_motion(raw, catalogue, join(sample, f"{axis}_translation"))


def _undo_flips(raw: RawScan, catalogue: Catalogue, entry: str, detector: str) -> None:
    flipped = _turned_axes(raw, catalogue, entry, join(detector, "transformations"))
    for axis, key in (("column", "x_flipped"), ("row", "y_flipped")):
        name = join(detector, key)
        if catalogue.values(name).any() or catalogue.texts.get(name, "").lower() in ("true", "1"):
            flipped.add(axis)
    if not flipped:
        return
    for role in ("frames", "flat", "dark"):
        if frames := getattr(raw, role):
            setattr(raw, role, replace(frames, flipped=frozenset(flipped)))
    ways = " and ".join(_FLIP_WORDS[axis] for axis in sorted(flipped))
    raw.notes.append(
        f"The file says that the detector is flipped {ways}. The images were flipped back, "
        "and rows and columns are counted after that."
    )


def _turned_axes(raw: RawScan, catalogue: Catalogue, entry: str, group: str) -> set[str]:
    system = catalogue.attribute(entry, "NeXus_Coordinate_System")
    version = catalogue.attribute(entry, "version") or ""
    is_esrf = system.upper() == "ESRF" if system else version.startswith(("0", "1"))
    flipped: set[str] = set()
    for name in catalogue.arrays:
        if dirname(name) != group or catalogue.attribute(name, "transformation_type") != "rotation":
            continue
        turns = catalogue.values(name)
        if (catalogue.attribute(name, "units") or "").lower().startswith("rad"):
            turns = np.degrees(turns)
        if np.allclose((turns + 180) % 360, 180, atol=0.01):
            continue
        vector = (catalogue.attribute(name, "vector") or "0").split(":")
        about = np.flatnonzero(np.abs(np.array(vector, float)) > 1e-6)
        if len(vector) == 3 and about.size == 1 and np.allclose(turns % 360, 180, atol=0.01):
            flipped ^= (_ESRF if is_esrf else _MCSTAS)[about[0]]
        else:
            raw.warnings.append(
                f"The file turns the detector by {turns[0]:g}° ({basename(name)}), which is no "
                "flip and was not applied. If the axis lies along the rows, set axis=horizontal."
            )
    return flipped


def _read_axis(raw: RawScan, catalogue: Catalogue, detector: str) -> None:
    """Some writers count from the first column and some from the middle, flipped or not."""
    last = raw.frames.shape[2] - 1
    for key in ("x_rotation_axis_pixel_position", "estimated_cor_from_motor"):
        stated = catalogue.values(join(detector, key))
        if stated.size != 1 or not np.isfinite(value := float(stated[0])):
            continue
        readings = [last / 2 + value, *([value] if key.startswith("x_") else [])]
        if "column" in raw.frames.flipped:
            readings = [last - column for column in readings] + readings
        on_detector = [column for column in dict.fromkeys(readings) if 0 < column < last]
        raw.centres = sorted(on_detector, key=lambda column: round(abs(column - last / 2), 6))
        if not raw.centres:
            raw.warnings.append(f"The file's {key} of {value:g} is off the detector, and unused.")
        return


def _warn_of_motion(raw: RawScan, catalogue: Catalogue, name: str) -> None:
    positions, picked = catalogue.values(name), raw.frames.picked
    if picked is not None and positions.size > picked.max():
        positions = positions[picked]
    positions = positions[np.isfinite(positions)]
    if not positions.size or not (travel := float(np.ptp(positions))):
        return
    spelling = catalogue.attribute(name, "units")
    amount = f"{travel:.4g} {spelling or 'units'}"
    if (unit := units.length_unit(spelling)) and raw.pixel_size and raw.length_unit:
        pixels = units.convert(travel, unit, raw.length_unit) / raw.pixel_size
        if pixels < _STILL_PX:
            return
        amount += f" ({pixels:,.1f} pixels)"
    raw.warnings.append(
        f"The file's {basename(name)} moves the sample by {amount} during the scan, which was not "
        "applied. Small moves are found as shifts; a helical or stitched scan is not supported."
    )
