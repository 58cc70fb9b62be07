"""The direct fit at any size: the binned stack moves the rows, then a few bands settle the rest."""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.row_choice import detailed_bands, telling_rows
from tomocal.calibration.direct.data.source import Source, read_bands, read_binned
from tomocal.calibration.direct.fit import Head, Task, fit_geometry
from tomocal.calibration.direct.motion.judge import goes_round
from tomocal.calibration.direct.projection import LEVELLED, needs_volume
from tomocal.calibration.direct.volume_stage import fit_volume, is_affordable, volume_factor
from tomocal.calibration.judge.verdict import judged
from tomocal.calibration.result import Calibration
from tomocal.calibration.unbinning import unbinned
from tomocal.geometry import FanBeam, ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.sampling import spread_views
from tomocal.geometry.travel import stays_in_plane, turns_done, unwound
from tomocal.model.blocks.scanner import FEWEST_ROWS
from tomocal.model.model import Model
from tomocal.model.registry import ray_blocks
from tomocal.operators.resampling import levelled, pixel_angle

_OVERVIEW_PIXELS, _OVERVIEW_COLUMNS, _OVERVIEW_ROWS, _OVERVIEW_TALL = 1_500_000, 64, 8, 256
# Up to this many ray samples per slice, this many bands.
_BANDS_BY_COST = ((1e7, 16), (1e8, 4), (np.inf, 2))
_THICKEST_BAND = 4
# The bands may move the tilt by about this many of the binned stack's error bars.
_TILT_LEEWAY = 3.0
# Unknowns that all views share need few of them: this many, or as many as these ray samples allow.
_SHARED_VIEWS, _SHARED_SAMPLES = 90, 2e7
# So few views resolve no more columns than this, and more of them place the axis no better.
_COLUMNS_PER_VIEW = 12
# Binning pays for this many times the views, over which a scanner's jitter averages out.
_MORE_VIEWS = 3
# Up to this binning, all of a cone's rows place the views better than its central ones do unbinned.
_FINE_ENOUGH = 2
# What to fit for each structure that a fit leaves. A fit of the pose looks for a motion too.
# An object that shrinks can pass for a lens, and both for a cone.
_CURES = {
    "wobble": ("pose",),
    "deformation": ("pose",),
    "distortion": ("distortion", "pose"),
    "divergent_beam": ("distortion", "pose"),
    "helix": ("helix",),
}
_NODS = (
    "The views tilt out of their plane, which only the reconstruction, geometry.csv and ASTRA's "
    "vectors take in. The corrected projections and the files for IMOD and AreTomo cannot."
)
_SLANT = (
    "The detector's slant moves the rim of a view by over half a pixel. The reconstruction, the "
    "corrected projections and ASTRA's vectors take that in, but alignment.xf cannot."
)
_LENS = (
    "The reconstruction, the corrected projections and project_points take in the lens's "
    "distortion. The files for ASTRA, RTK and IMOD cannot, so give those programs the corrected "
    "projections."
)
_MOVES = (
    "The object moves during the scan. The reconstruction and project_points take that in, but the "
    "corrected projections and the files for other programs cannot."
)


def fit_and_screen(
    source: Source, estimate: Collection[str], task: Task, tries_pose: bool
) -> Calibration:
    """The image is the solver's, and empty unless that was fitted to all of the data.

    With `tries_pose`, it is fitted again with the unknowns that its residual calls for.
    """
    nominal, asked, task = source.geometry, set(estimate), replace(task, may_add=tries_pose)
    if needs_volume(model := Model.asked_for(nominal, asked)):
        return _mended(fit_in_3d(source, asked, task), source, asked, task)
    rows, cost = nominal.rows or 1, nominal.views * nominal.columns**2
    count = next(count for most, count in _BANDS_BY_COST if cost <= most)
    thickness, factor = min(math.ceil(rows / 16), _THICKEST_BAND), _overview_factor(nominal)
    per_view, moves_rows = _moves_views(model), rows >= FEWEST_ROWS and model.fields() & LEVELLED
    overview = read_binned(source, factor) if moves_rows or (per_view and rows > count) else None

    whole, geometry = None, nominal
    if overview and moves_rows:
        soft = replace(task.binned(factor), soft=True)
        whole = fit_geometry(overview, bin_geometry(nominal, factor), asked, soft)
        whole = unbinned(replace(whole, image=whole.image[:0]), nominal, factor)
        whole = _mended(whole, source, asked, task)
        if whole.geometry.is_warped or whole.geometry.crosses_slices:
            return whole
        if whole.verdict == "unreliable":
            return whole
        geometry = whole.geometry
    if overview:
        bands = detailed_bands(
            replace(overview.softened(1), factor=factor), geometry, count, thickness
        )
    else:
        middles = telling_rows(source.row_signal, geometry, count if per_view else 2)
        firsts = sorted({middle - middle % thickness for middle in middles})
        bands = [slice(first, min(first + thickness, rows)) for first in firsts]
    data = read_bands(source, geometry, bands)
    found = _fit_bands(data, nominal, asked, task, whole)
    if len(bands) < rows:
        found = replace(found, image=found.image[:0])
    return _combined(whole, found) if whole else found


def _mended(found: Calibration, source: Source, asked: set[str], task: Task) -> Calibration:
    """A fit in 3D with an unknown whose lack `found` shows, if the judge bears that out."""
    # A slight rise is one under parallel rays, where it is exactly a shift of each view.
    sign = "" if found.leftover == "helix" else found.cause or found.leftover or ""
    if found.geometry.motion or not (task.may_add and is_affordable(source.geometry, task)):
        return found
    cured: list[Calibration] = []
    for cure in (cure for cure in _CURES.get(sign, ()) if cure not in asked):
        head, more = None if cure == "helix" else found.geometry, asked | {cure}
        own = task if head else replace(task, start={cure: _rise_px(found)})
        # A motion can imitate a lens, so the two are rivals.
        own = replace(own, may_move=task.may_move and cure != "distortion")
        other = _mended(fit_in_3d(source, more, own, head), source, more, own)
        cured += [other] * _is_cured(other, sign, asked)
    if cured:
        best = min(cured, key=lambda one: one.evidence.calibrated_rms if one.evidence else 0)
        return replace(best, steps=found.steps + best.steps)
    if found.leftover == "wobble":
        return replace(found, leftover=None, warnings=found.warnings[1:])
    return found


def _is_cured(other: Calibration, sign: str, asked: set[str]) -> bool:
    """Whether `other` is sound, and keeps an unknown that was not `asked` for."""
    cures, motion = {*chain(*_CURES.values())} - asked, other.geometry.motion
    added = {block.group for block in ray_blocks() if cures.intersection(block.asked_by)}
    kept = {one.unknown for one in other.decisions if one.kept} & {*added, "motion"}
    if other.verdict == "unreliable" or not kept:
        return False
    if "distortion" in _CURES[sign] and "distortion" not in kept:
        is_real = motion and not goes_round(motion.courses, other.geometry.angles_deg)
        return bool(is_real and other.leftover != sign)
    return other.leftover != sign or _CURES[sign] == ("pose",)


def _rise_px(found: Calibration) -> float:
    """In one turn, by the shifts along the axis."""
    nominal = found.nominal
    climb = found.geometry.shift_v_px - nominal.shift_v_px
    rows = float(np.polyfit(turns_done(unwound(nominal)), climb, 1)[0])
    return rows * nominal.flips[1] * nominal.pixel_aspect


def fit_source(source: Source, estimate: Collection[str], task: Task) -> Calibration:
    return fit_and_screen(source, estimate, task, tries_pose=False)


def _moves_views(model: Model) -> bool:
    return bool(model.fields() & {"angles_deg", "shift_u_px"})


def fit_in_3d(
    source: Source, asked: set[str], task: Task, head: ScanGeometry | None = None
) -> Calibration:
    """After the binned volume, the plane of the orbit is fitted at full resolution."""
    whole = fit_volume(source, asked, task, head)
    found, factor = whole.geometry, volume_factor(source.geometry, task)
    is_warped = np.abs(found.axes()[:, 2]).max() * pixel_angle(found) * found.columns**2 / 4 > 0.5
    notes = [_NODS] * bool(found.nod_deg.any() and not source.geometry.crosses_slices)
    whole = replace(whole, warnings=(*whole.warnings, *notes, *[_SLANT] * bool(is_warped)))
    whole = replace(whole, warnings=(*whole.warnings, *[_LENS] * bool(found.lens)))
    whole = replace(whole, warnings=(*whole.warnings, *[_MOVES] * bool(found.motion)))
    asked, rows = asked & {"centre", "angles", "shifts"}, found.rows or 1
    is_seen = not found.lean_deg and np.abs(found.shift_v_px).max() < rows / 2 - _THICKEST_BAND
    is_seen &= stays_in_plane(whole.nominal, found) and not found.motion and found.flips.min() > 0
    if not (asked and factor > _FINE_ENOUGH and is_seen) or whole.verdict == "unreliable":
        return whole
    fan = found.fan and FanBeam(**vars(found.fan))
    in_plane: dict[str, Any] = {
        "fan": fan,
        "nod_deg": 0.0,
        "detector_axes": None,
        "height": 0.0,
        "pixel_aspect": 1,
    }
    flat = replace(whole, geometry=replace(found, **in_plane))
    nominal = replace(whole.nominal.turning_like(found), **in_plane)
    first = (rows - _THICKEST_BAND) // 2
    data = read_bands(source, found, [slice(first, rows - first)])
    plane = _fit_bands(data, nominal, asked, task, flat)
    # Nods blur that plane, and it may hold little of the object.
    if plane.verdict == "unreliable" or _doubt_px(plane) > _doubt_px(whole):
        return whole
    both = _combined(whole, plane)
    refined = {
        name: getattr(plane.uncertainty, name)
        for name in ("angle_sd_deg", "shift_u_sd_px", "centre_sd_px")
    }
    return replace(
        both,
        image=whole.image,
        geometry=replace(both.geometry, **{name: getattr(found, name) for name in in_plane}),
        nominal=whole.nominal,
        uncertainty=replace(whole.uncertainty, **refined),
    )


def _doubt_px(found: Calibration) -> float:
    """Of where a view shows the axis."""
    sd = found.uncertainty
    return float(np.hypot(sd.centre_sd_px, np.median(sd.shift_u_sd_px)))


def _overview_factor(geometry: ScanGeometry) -> int:
    """The binning at which the whole stack is small enough to fit at once."""
    wanted = math.ceil(math.sqrt(math.prod(geometry.shape) / _OVERVIEW_PIXELS))
    rows, most = geometry.rows or 1, geometry.columns // _OVERVIEW_COLUMNS
    # A very tall stack gives up half its columns, to stay small.
    most = min(max(most, rows // _OVERVIEW_TALL), 2 * most, rows // _OVERVIEW_ROWS)
    return max(1, min(wanted, most))


def _fit_bands(
    data: Measurements,
    nominal: ScanGeometry,
    asked: set[str],
    task: Task,
    whole: Calibration | None,
) -> Calibration:
    """The fit of bands that were levelled with the geometry of `whole`, or the nominal one."""
    bands, head = data.values.shape[2], None
    geometry = whole.geometry if whole else nominal
    # Bands show a tilt only as a shear, which over a limited range may be the object's own.
    limited = covered_arc_deg(nominal.angles_deg, 180.0)[1] < 180
    if bands == 1 < (nominal.rows or 1) or (whole and limited):
        asked = asked - {"tilt"}
    views, factor = np.arange(nominal.views), 1
    if whole:
        data = data.without_views(~whole.used)
    if shared := not _moves_views(Model.asked_for(nominal, asked)):
        most = max(_SHARED_VIEWS, int(_SHARED_SAMPLES / nominal.columns**2))
        if most < len(views) and asked == {"centre"} and not whole:
            factor = math.ceil(nominal.columns / (_COLUMNS_PER_VIEW * most))
            most *= _MORE_VIEWS if factor > 1 else 1
        if most < len(views):
            views = spread_views(nominal.angles_deg, data.used_views(), most)
    if whole:
        widths = (
            {"tilt": _TILT_LEEWAY * whole.uncertainty.axis_tilt_sd_deg} if "tilt" in asked else {}
        )
        head = Head(levelled(geometry, bands).select_views(views), widths)
    flat = levelled(nominal, bands).select_views(views)
    chosen = data.select_views(views)
    found = _fit_binned(chosen, flat, asked, task, views, factor) if factor > 1 else None
    found = found or fit_geometry(chosen, flat, asked, task, head, views)

    fitted, sd, used = found.geometry, found.uncertainty, data.used_views()
    used[views] = found.used
    if shared:
        zeros = np.zeros(nominal.views)
        sd = replace(sd, angle_sd_deg=zeros, shift_u_sd_px=zeros, shift_v_sd_px=zeros)
    else:
        geometry = replace(geometry, angles_deg=fitted.angles_deg, shift_u_px=fitted.shift_u_px)
    geometry = replace(
        geometry,
        centre_px=fitted.centre_px,
        column_offsets_px=fitted.column_offsets_px,
        axis_tilt_deg=geometry.axis_tilt_deg + fitted.axis_tilt_deg,
    )
    blocks = {
        name: one for name, one in found.blocks.items() if not (shared and np.ndim(one.values))
    }
    image = found.image if len(views) == nominal.views else found.image[:0]
    return replace(
        found,
        image=image,
        geometry=geometry,
        nominal=nominal,
        uncertainty=sd,
        used=used,
        blocks=blocks,
    )


def _fit_binned(
    data: Measurements,
    nominal: ScanGeometry,
    asked: set[str],
    task: Task,
    numbers: NDArray[np.intp],
    factor: int,
) -> Calibration | None:
    """None if binning raises a doubt."""
    assert data.heights is not None
    binned = replace(data.binned(factor), factor=1, heights=data.heights / factor)
    geometry = bin_geometry(nominal, factor, bin_rows=False)
    found = fit_geometry(binned, geometry, asked, task.binned(factor), None, numbers)
    return None if found.verdict == "unreliable" else unbinned(found, nominal, factor)


def _combined(whole: Calibration, bands: Calibration) -> Calibration:
    """The bands have the last word, except on what only the whole stack shows."""
    decided = {one.unknown for one in bands.decisions}
    decisions = [
        d for d in whole.decisions if d.unknown not in decided or (d.kept and d.unknown == "tilt")
    ]
    assert whole.evidence and bands.evidence
    # The bands were levelled already, so they can understate how wrong the nominal geometry was.
    gain = whole.evidence.nominal_rms / whole.evidence.calibrated_rms
    before = max(
        bands.evidence.nominal_rms,
        bands.evidence.calibrated_rms * gain ** any(d.kept for d in decisions),
    )
    turned = bands.geometry.axis_tilt_deg != whole.geometry.axis_tilt_deg
    tilt_sd = (bands if turned else whole).uncertainty.axis_tilt_sd_deg
    both = replace(
        bands,
        uncertainty=replace(
            bands.uncertainty,
            shift_v_sd_px=whole.uncertainty.shift_v_sd_px,
            axis_tilt_sd_deg=tilt_sd,
        ),
        evidence=replace(bands.evidence, nominal_rms=before),
        warnings=(*bands.warnings, *whole.warnings),
        leftover=whole.leftover or bands.leftover,
        blocks={**whole.blocks, **bands.blocks},
        steps=whole.steps + bands.steps,
    )
    return judged(both, decisions)
