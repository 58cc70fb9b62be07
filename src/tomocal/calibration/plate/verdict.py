"""From a finished fit to what is reported: the geometry, error bars, a verdict and its reasons."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tomocal.calibration.judge.selection import FINEST_PX, SIGNIFICANT
from tomocal.calibration.judge.verdict import VOID, Doubt, judged, of_shared
from tomocal.calibration.plate.brightness import pretilt_by_brightness
from tomocal.calibration.plate.error_bars import Errors
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.plate.unknowns import UNKNOWNS, Array, Placement
from tomocal.calibration.result import Calibration, Decision, Plate, Uncertainty
from tomocal.geometry import ScanGeometry

# Beyond these standard deviations the fit is making up for something else.
_PLAUSIBLE = {"roll": 5.0, "scale": 0.05}
_LOOSEST_AXIS_DEG, _LOOSEST_SHIFT = 3.0, 0.012
# Faint detail reaches further than the thickness that the strong detail shows.
_DEPTH_MARGIN = 1.6

NOTHING_SHARED = Doubt(
    "no_object",
    "No specimen stands out: most views match their neighbours no better than by chance. The "
    "ice may be empty, the views out of order, or the tilt angles another series'.",
)
NO_PLATE = Doubt(
    "unexplained",
    "No thin plate explains the views. Check the tilt angles' unit and order, or set "
    "specimen=compact.",
)


@dataclass(frozen=True, eq=False)
class Findings:
    """What was learnt before the last steps. `means` are the views' mean attenuations."""

    decisions: dict[str, Decision]
    errors: Errors
    features: float
    means: Array
    loose: NDArray[np.bool_]


def void(
    nominal: ScanGeometry, used: NDArray[np.bool_], names: Collection[str], doubt: Doubt
) -> Calibration:
    """For views in which no plate was found."""
    found = Calibration.without_image(nominal, nominal, Uncertainty.filled(nominal, np.nan), used)
    return judged(found, [Decision(name, False, VOID) for name in names], [doubt])


def conclude(solver: PlateFit, findings: Findings, levels: bool) -> Calibration:
    """The pretilt is added to the angles only if `levels`."""
    placement, free = solver.placement, solver.prior.free
    decisions = dict(findings.decisions)
    # Beside per-view corrections, a nominal centre or tilt is no better than a guess.
    shaken = any(decision.kept for decision in decisions.values())
    unknowns, patterns = solver.unknowns.copy(), reported_patterns(solver)
    for name in ("centre", "tilt"):
        if name in free:
            clear = abs(patterns[name] @ unknowns) > SIGNIFICANT * findings.errors.sd(
                patterns[name]
            )
            decisions[name] = of_shared(name, bool(clear), shaken)
            unknowns[placement.places[name]] *= decisions[name].kept
    plate = _plate(solver, findings, patterns)
    leans = abs(plate.pretilt_deg) > SIGNIFICANT * plate.pretilt_sd_deg
    if levels:
        decisions["pretilt"] = of_shared("pretilt", leans, False)
    added = plate.pretilt_deg * (levels and leans)
    geometry = _geometry(solver, unknowns, added)
    if solver.motion:
        own = {name: float(one[0]) for name, one in placement.parts(unknowns).items()}
        height = own["height"] * ("shifts_across" not in free)
        motion = solver.motion.of_object(own["pretilt"] - added, own["pitch"], height)
        geometry = replace(geometry, motion=motion.placed(geometry.pixel_size))
    uncertainty = _uncertainty(solver, findings.errors, patterns)
    found = Calibration.without_image(geometry, placement.nominal, uncertainty, solver.used)
    found = replace(found, plate=replace(plate, depth_px=_depth(solver, plate, added)))
    return judged(found, decisions.values(), list(_doubts(solver, findings, uncertainty)))


def reported_patterns(solver: PlateFit) -> dict[str, Array]:
    """What is reported, as combinations of the unknowns that hold nothing that no data reveal."""
    placement, used, tilts = solver.placement, solver.used, solver.tilts
    every = np.eye(len(solver.unknowns))
    rows = {name: every[place] for name, place in placement.places.items()}

    def beyond(values: Array, *shapes: Array) -> Array:
        basis = np.column_stack(shapes)
        return values - basis @ np.linalg.pinv(basis[used]) @ values[used]

    # The centre is a column, and the shifts are upright.
    turn = np.deg2rad(placement.nominal.axis_tilt_deg + rows["tilt"][0] @ solver.unknowns)
    ones, across = np.ones(len(used)), rows["shifts_across"] + np.cos(turn) * rows["centre"]
    shifted = "shifts_across" in solver.prior.free
    revealed = beyond(across, np.cos(tilts), np.sin(tilts))
    return {
        "angles": rows["angles"],
        "scale": beyond(rows["scale"], ones),
        "roll": beyond(rows["roll"], ones),
        "shifts_along": beyond(rows["shifts_along"], ones),
        "shifts_across": revealed * shifted,
        "centre": (revealed if shifted else across)[used].mean(0),
        "tilt": rows["tilt"][0] + rows["roll"][used].mean(0),
        "pretilt": rows["pretilt"][0],
        "pitch": rows["pitch"][0],
    }


def _geometry(solver: PlateFit, unknowns: Array, added_deg: float) -> ScanGeometry:
    placement, used, free = solver.placement, solver.used, solver.prior.free
    # With shifts of their own, the views also put the plate's middle on the axis.
    unknowns = unknowns * ~placement.among([] if "shifts_across" in free else ["height"])
    nominal, parts = placement.nominal, placement.parts(unknowns)
    shifts = placement.maps(unknowns)[:, :, 2] - [nominal.centre_px - (nominal.columns - 1) / 2, 0]
    centre = shifts[used, 0].mean() * ("centre" in free)
    roll = parts["roll"][used].mean() * ("tilt" in free)
    return replace(
        nominal,
        angles_deg=nominal.angles_deg + parts["angles"] * used + added_deg,
        centre_px=nominal.centre_px + centre,
        shift_u_px=np.round(shifts[:, 0] - centre, 9) * used,
        shift_v_px=np.round(shifts[:, 1], 9) * used,
        axis_tilt_deg=nominal.axis_tilt_deg + parts["tilt"][0] + roll,
        roll_deg=(parts["roll"] - roll) * used,
        scale=1 + parts["scale"] * used,
    )


def _uncertainty(solver: PlateFit, errors: Errors, patterns: dict[str, Array]) -> Uncertainty:
    nominal, used = solver.placement.nominal, solver.used
    sd = {name: errors.sd(pattern) for name, pattern in patterns.items()}
    own = {name: np.where(used, sd[name], np.nan) for name, one in UNKNOWNS.items() if one.per_view}
    turn = np.square(np.linalg.inv(nominal.upright_matrices()[0]))
    across, along = np.sqrt(turn @ np.square([own["shifts_across"], own["shifts_along"]]))
    return Uncertainty(
        angle_sd_deg=own["angles"],
        shift_u_sd_px=across,
        shift_v_sd_px=along,
        column_sd_px=np.zeros(nominal.columns),
        centre_sd_px=math.hypot(sd["centre"], FINEST_PX),
        axis_tilt_sd_deg=float(sd["tilt"]),
        roll_sd_deg=own["roll"],
        scale_sd=own["scale"],
    )


def _plate(solver: PlateFit, findings: Findings, patterns: dict[str, Array]) -> Plate:
    placement, thickness = solver.placement, solver.texture.extent
    # The features' heights scatter as widely as the plate is thick, and a plane is laid in them.
    sides = solver.resampler.sides * solver.resampler.pitch
    scatter = np.rad2deg(thickness / sides / math.sqrt(findings.features))
    (pretilt, pretilt_sd), (pitch, pitch_sd) = (
        (
            float(patterns[name] @ solver.unknowns),
            max(float(findings.errors.sd(patterns[name])), least),
        )
        for name, least in zip(("pretilt", "pitch"), scatter.tolist(), strict=True)
    )
    angles = placement.nominal.angles_deg[solver.used]
    other, other_sd = pretilt_by_brightness(findings.means[solver.used], angles, pretilt)
    if abs(other - pretilt) < (SIGNIFICANT + 1) * math.hypot(pretilt_sd, other_sd):
        weight = pretilt_sd**2 / (pretilt_sd**2 + other_sd**2)
        pretilt, pretilt_sd = pretilt + weight * (other - pretilt), pretilt_sd * (1 - weight) ** 0.5
    thickness_sd = math.hypot(
        1.5 * thickness / math.sqrt(findings.features), solver.resampler.pitch
    )
    return Plate(pretilt, pretilt_sd, pitch, pitch_sd, thickness, thickness_sd, thickness)


def _depth(solver: PlateFit, plate: Plate, added_deg: float) -> float:
    placement = solver.placement
    rows, columns = placement.nominal.shape[1:]
    lean = np.deg2rad([plate.pretilt_deg - added_deg, plate.pitch_deg])
    off_axis = (
        0.0
        if "shifts_across" in solver.prior.free
        else placement.parts(solver.unknowns)["height"][0]
    )
    own = _DEPTH_MARGIN * plate.thickness_px + 2 * plate.thickness_sd_px
    return float(own + np.abs(np.sin(lean)) @ [columns, rows] + 2 * abs(off_axis))


def _doubts(solver: PlateFit, findings: Findings, sd: Uncertainty) -> Iterator[Doubt]:
    placement: Placement = solver.placement
    if findings.loose.any():
        angle = placement.nominal.angles_deg[findings.loose][0]
        yield Doubt(
            "unexplained",
            f"The views from {angle:g}° outward match each other but not the rest, so the series "
            "falls into parts. The stage may have jumped, or the specimen changed. Leave one "
            "part out with exclude_views.",
        )
    for name, most in (_PLAUSIBLE | {"angles": 2.5 * placement.angle_prior_deg}).items():
        if (size := placement.parts(solver.unknowns)[name][solver.used].std()) > most:
            yield Doubt(
                "unexplained",
                f"The fit changes the views' {name} by {size:.2g}{UNKNOWNS[name].unit} RMS, far "
                "more than a microscope errs. Check the tilt angles' unit and order.",
            )
    shifts = float(np.nanmean(np.hypot(sd.shift_u_sd_px, sd.shift_v_sd_px)))
    if sd.axis_tilt_sd_deg > _LOOSEST_AXIS_DEG or shifts > max(
        1.0, _LOOSEST_SHIFT * placement.side
    ):
        yield Doubt(
            "axis_uncertain",
            f"The views hold little detail: the axis is uncertain by {sd.axis_tilt_sd_deg:.1f}° "
            f"and the shifts by {shifts / placement.side:.1%} of a view. If the specimen is not a "
            "thin plate, set specimen=compact.",
        )
