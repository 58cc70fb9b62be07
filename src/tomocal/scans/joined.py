"""A scan in parts, read as one: the views of each part follow those of the one before."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.geometry.scan import PER_VIEW
from tomocal.geometry.travel import view_height
from tomocal.scans.frames import ALL, as_slice
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.scans.prepared import PreparedScan

# Of a view's height, from one part to the next, until the data tell.
_USUAL_STEP = 0.75


@dataclass(frozen=True, eq=False)
class JoinedScan(PreparedScan):
    def read(self, rows: slice = ALL, views: slice = ALL) -> tuple[Values, Mask]:
        wanted, first, pieces = range(self.geometry.views)[views], 0, []
        if wanted.step < 0:
            values, valid = self.read(rows, as_slice(wanted[::-1]))
            return values[::-1].copy(), valid[::-1].copy()
        for part in self.parts:
            own = [view - first for view in wanted if 0 <= view - first < part.geometry.views]
            if own:
                pieces.append(part.read(rows, slice(own[0], own[-1] + 1, wanted.step)))
            first += part.geometry.views
        values, valid = (np.concatenate(same) for same in zip(*pieces, strict=True))
        return values, valid

    def headroom(self, rows: slice) -> Values | None:
        known = [room for part in self.parts if (room := part.headroom(rows)) is not None]
        return np.max(known, axis=0) if known else None

    def whole_view(self, view: int) -> Values:
        for part in self.parts:
            if view < part.geometry.views:
                break
            view -= part.geometry.views
        return part.whole_view(view)

    @property
    def warnings(self) -> tuple[str, ...]:
        return by_part([part.warnings for part in self.parts])


def joined_scan(parts: list[PreparedScan]) -> PreparedScan:
    first = parts[0]
    for part in parts:
        if (part.geometry.shape[1:], part.input_rows) != (
            first.geometry.shape[1:],
            first.input_rows,
        ):
            raise InputError(
                f"The parts of a scan need images of one size, but {part.name} and {first.name} "
                "differ. Crop them alike."
            )
        sizes = part.geometry.pixel_size_at_axis, first.geometry.pixel_size_at_axis
        if (
            not np.isclose(*sizes, rtol=0.01, atol=0)
            or part.geometry.is_cone != first.geometry.is_cone
        ):
            raise InputError(
                f"{part.name} and {first.name} differ in their beam or their voxels' size, so they "
                "cannot be joined. Calibrate each by itself."
            )
    if first.geometry.rows is None or (first.geometry.fan and not first.geometry.is_cone):
        raise InputError(
            "Parts are joined along the axis, which needs rows of a cone or a parallel beam."
        )
    step = _USUAL_STEP * view_height(first.geometry)
    heights = [k * step if one.position is None else one.position for k, one in enumerate(parts)]
    placed = [
        replace(part.geometry, height=part.geometry.height + height - heights[0])
        for part, height in zip(parts, heights, strict=True)
    ]
    same: dict[str, Any] = {one.name: getattr(first, one.name) for one in fields(PreparedScan)}
    views = ", ".join(str(part.geometry.views) for part in parts)
    changed = {
        "geometry": _one_after_another(placed),
        "used": np.concatenate([part.used for part in parts]),
        "notes": (f"Parts: {len(parts)}, of {views} views.", *by_part([p.notes for p in parts])),
        "row_signal": np.mean([part.row_signal for part in parts], axis=0),
        "inputs": tuple(dict.fromkeys(path for part in parts for path in part.inputs)),
        "parts": tuple(parts),
        "times": None,
    }
    return JoinedScan(**same | changed)


def by_part(texts: list[tuple[str, ...]]) -> tuple[str, ...]:
    """What holds for every part is said once, and the rest with its part's number."""
    common = [text for text in texts[0] if all(text in others for others in texts)]
    own = (
        f"Part {number}: {text}"
        for number, some in enumerate(texts, start=1)
        for text in some
        if text not in common
    )
    return *common, *own


def _one_after_another(parts: list[ScanGeometry]) -> ScanGeometry:
    each: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in PER_VIEW
    }
    return replace(parts[0], **each)
