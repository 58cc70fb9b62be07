"""A scan in parts: each is calibrated, and then placed against the one before it."""

from collections.abc import Callable, Iterator
from dataclasses import astuple, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from tomocal.calibration.judge.verdict import Doubt, judged
from tomocal.calibration.result import Calibration, Decision, Evidence, Fitted, Uncertainty
from tomocal.geometry.paths import retraced, vectors_of
from tomocal.geometry.travel import view_height
from tomocal.scans import PreparedScan
from tomocal.scans.binned import binned_scan
from tomocal.scans.joined import by_part
from tomocal.workflow.overlap import Offset, Part, followed_by, offset_between

_MOVES = ("x", "px"), ("y", "px"), ("z", "px"), ("turn", "°")
# An offset is doubtful from this error bar on, in pixels.
_LOOSE_PX = 0.5
_AS_STATED = (
    "Nothing in the overlap of parts {} and {} shows how they lie along the axis, so the stage's "
    "step was taken, and the join may show."
)
_NO_OVERLAP = (
    "No slices of parts {} and {} match, so they were only set end to end. List the parts in "
    "order, each overlapping the one before by at least a tenth, or calibrate each by itself."
)
_LOOSE = "The overlap places part {1} against part {0} only to within {2:.1f} px."
_LENSES = "The parts do not agree on the lens's distortion, and that of the first was taken."


def fit_parts(scan: PreparedScan, fit: Callable[[PreparedScan], Calibration]) -> Calibration:
    scans = [binned_scan(replace(one, device=scan.device), scan.binning) for one in scan.parts]
    parts = [Part(one, found) for one, found in zip(scans, _turning_alike(scans, fit), strict=True)]
    offsets, doubts = _offsets(parts)
    moves, variances = [np.zeros(4)], np.cumsum([np.zeros(4), *(one.sd**2 for one in offsets)], 0)
    for offset in offsets:
        moves.append(followed_by(offset.move, moves[-1]))
    fits = [part.moved(move).found for part, move in zip(parts, moves, strict=True)]

    first, geometries = fits[0], [one.geometry for one in fits]
    if any(one.lens != first.geometry.lens for one in geometries):
        doubts.append(Doubt("distortion", _LENSES, slight=True))
    errors = [astuple(one.evidence) for one in fits if one.evidence]
    causes = [number for number, one in enumerate(fits) if one.cause]
    warnings = by_part([one.warnings for one in fits])
    if causes:  # A result's first warning tells its cause.
        told = next(one for one in warnings if one.endswith(fits[causes[0]].warnings[0]))
        warnings = told, *warnings
    whole = replace(
        first,
        geometry=retraced(np.concatenate([vectors_of(one) for one in geometries]), geometries),
        nominal=scan.geometry,
        uncertainty=_joined([one.uncertainty for one in fits]),
        used=np.concatenate([one.used for one in fits]),
        evidence=Evidence(*np.sqrt(np.square(errors).mean(0)).tolist()),
        warnings=warnings,
        steps=sum(one.steps for one in fits),
        cause=fits[causes[0]].cause if causes else None,
        leftover=next(filter(None, (one.leftover for one in fits)), None),
        blocks=dict(_listed(fits, moves, np.sqrt(variances))),
    )
    kept = [decision for one in fits for decision in one.decisions if decision.kept]
    joined = Decision(
        "parts", True, "Each part is placed by the slices that it shares with the last."
    )
    return judged(whole, [*kept, joined], doubts)


def _turning_alike(
    scans: list[PreparedScan], fit: Callable[[PreparedScan], Calibration]
) -> list[Calibration]:
    """A part that hardly shows its direction takes that of the others. All share a lens."""
    fits = [fit(scans[0])]
    lens = fits[0].geometry.lens
    scans = [
        scans[0],
        *(replace(one, geometry=replace(one.geometry, lens=lens)) for one in scans[1:]),
    ]
    fits += map(fit, scans[1:])
    turned = [any(d.unknown == "direction" and d.kept for d in one.decisions) for one in fits]
    for number, scan in enumerate(scans):
        if any(turned) and not turned[number]:
            negated = replace(scan.geometry, angles_deg=-scan.geometry.angles_deg)
            fits[number] = fit(replace(scan, geometry=negated))
    return [replace(one, used=one.used & scan.used) for one, scan in zip(fits, scans, strict=True)]


def _offsets(parts: list[Part]) -> tuple[list[Offset], list[Doubt]]:
    places = [part.scan.position for part in parts]
    steps = [None if a is None or b is None else b - a for a, b in pairwise(places)]
    found = [offset_between(*pair, step) for pair, step in zip(pairwise(parts), steps, strict=True)]
    senses = [one.move[2] * step for one, step in zip(found, steps, strict=True) if one and step]
    geometry, offsets, doubts = parts[0].found.geometry, [], []
    voxel = geometry.pixel_size_at_axis
    for number, (offset, step) in enumerate(zip(found, steps, strict=True), start=1):
        if offset is None and step and senses:
            offset = Offset(np.array([0, 0, step * np.sign(sum(senses)), 0]), np.full(4, np.nan))
            doubts.append(Doubt("no_overlap", _AS_STATED.format(number, number + 1), slight=True))
        elif offset is None:
            offset = Offset(np.array([0, 0, view_height(geometry), 0]), np.full(4, np.nan))
            doubts.append(Doubt("no_overlap", _NO_OVERLAP.format(number, number + 1)))
        elif (loose := offset.sd[:3].max() / voxel) > _LOOSE_PX:
            doubts.append(
                Doubt("no_overlap", _LOOSE.format(number, number + 1, loose), slight=True)
            )
        offsets.append(offset)
    return offsets, doubts


def _joined(parts: list[Uncertainty]) -> Uncertainty:
    """Each view keeps its own part's error bars. Of a shared unknown, the widest stands."""
    bars: dict[str, Any] = {}
    for name in (one.name for one in fields(Uncertainty)):
        each = [getattr(part, name) for part in parts]
        is_per_view = np.ndim(each[0]) and name != "column_sd_px"
        bars[name] = np.concatenate(each) if is_per_view else np.max(each, axis=0)
    return Uncertainty(**bars)


def _listed(
    fits: list[Calibration], moves: list[np.ndarray], sd: np.ndarray
) -> Iterator[tuple[str, Fitted]]:
    units = np.array([*[fits[0].geometry.pixel_size_at_axis] * 3, 1])
    for number, (found, move, bars) in enumerate(zip(fits, moves, sd, strict=True), start=1):
        for name, block in found.blocks.items():
            if not np.ndim(block.values):
                yield f"part_{number}_{name}", replace(block, label=f"Part {number}: {block.label}")
        for (name, unit), value, bar in zip(_MOVES, move / units, bars / units, strict=True):
            label = f"Part {number}: " + ("Turn" if unit == "°" else f"Offset in {name}")
            if number > 1:
                yield f"part_{number}_{name}", Fitted(label, unit, float(value), float(bar))
