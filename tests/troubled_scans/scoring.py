"""Judge a calibration against a case's truth, apart from what no data can show."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from troubled_scans.cases import make_case

OUTCOMES = ("right", "overconfident", "wrong", "declined")


@dataclass(frozen=True)
class Score:
    """`errors` and `tolerances` are keyed by "dropped", "angles", "axis", "along" and "tilt".

    The last two are for tilt series. `deviations` has those that the result states. `verdict` is
    the result's, or "refused" or "crashed". `true_cause` is None unless the case was declined.
    """

    name: str
    kinds: tuple[str, ...]
    may_decline: bool
    outcome: str
    verdict: str | None
    cause: str | None = None
    true_cause: bool | None = None
    errors: dict[str, float] = field(default_factory=dict)
    deviations: dict[str, float] = field(default_factory=dict)
    tolerances: dict[str, float] = field(default_factory=dict)
    message: str = ""

    @property
    def passed(self):
        return self.outcome == "right" or (self.outcome == "declined" and self.may_decline)


def score(case, result):
    cause = getattr(result, "cause", None)
    if result.verdict == "unreliable":
        return _declined(case, result.verdict, cause, " ".join(getattr(result, "warnings", ())))
    errors, deviations, tolerances = _measure(case, result)
    if not all(errors[name] <= limit for name, limit in tolerances.items()):
        outcome = "wrong"
    elif any(errors[name] > 4 * sd + 0.03 for name, sd in deviations.items()):
        outcome = "overconfident"
    else:
        outcome = "right"
    figures = {"errors": errors, "deviations": deviations, "tolerances": tolerances}
    return _score_of(case, outcome, result.verdict, cause=cause, **figures)


def run_case(seed, data_root):
    """Make, calibrate and score. A refusal counts as declined, and a crash as wrong."""
    import tomocal

    case, calibrate = make_case(seed, data_root), tomocal.calibrate
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tomocal.TomocalWarning)
            result = calibrate(case.projections, case.angles, unet=False, **case.keywords)
    except tomocal.InputError as error:
        return _declined(case, "refused", getattr(error, "cause", None), str(error))
    except Exception as error:
        return _score_of(case, "wrong", "crashed", message=repr(error))
    return score(case, result)


def _score_of(case, outcome, verdict, **details):
    return Score(case.name, case.kinds, case.may_decline, outcome, verdict, **details)


def _declined(case, verdict, cause, message):
    true = cause in case.causes
    return _score_of(case, "declined", verdict, cause=cause, true_cause=true, message=message)


def _measure(case, result):
    geometry, stated, truth = result.geometry, result.uncertainty, case.truth
    judged = np.asarray(result.used) & ~truth.spoilt
    errors = {"dropped": float(1 - judged.sum() / (~truth.spoilt).sum())}
    tolerances = {"dropped": 0.1}
    if not judged.any():
        return errors, {}, tolerances
    if getattr(result, "axis", "vertical") != "vertical":
        return errors | {"tilt": 90.0}, {}, tolerances | {"tilt": 0.5}

    def per_view(values):
        return np.broadcast_to(values, judged.shape)[judged]

    true, labels, found = map(per_view, (truth.angles_deg, case.angles, geometry.angles_deg))
    # A common turn only turns the object.
    errors["angles"] = float(np.std((found - true + 180) % 360 - 180))
    mislabelled = float(np.std(labels - true))
    kept_labels = mislabelled < 1 and np.abs(found - labels).max() <= 0.05
    tolerances["angles"] = 1.0 if kept_labels else min(0.4, mislabelled + 0.3)
    deviations = {"angles": _rms(per_view(stated.angle_sd_deg))}

    # Where the object's origin lands in the aligned views, as across + i·along.
    missed = per_view(truth.axis_px - geometry.centre_px - geometry.shift_u_px) + 0j
    if case.tilt_series:
        missed += 1j * per_view(truth.shift_v_px - geometry.shift_v_px)
        missed *= np.exp(1j * np.radians(geometry.axis_tilt_deg))
        errors["along"] = float(np.std(missed.imag))
        errors["tilt"] = abs((geometry.axis_tilt_deg + 90) % 180 - 90)
        tolerances |= {"along": case.tolerance_px, "tilt": 0.5}
        deviations["along"] = _rms(per_view(stated.shift_v_sd_px))
        deviations["tilt"] = _stated(stated.axis_tilt_sd_deg)
    errors["axis"] = _beyond_translation(missed.real, true)
    tolerances["axis"] = case.tolerance_px
    shifts_sd = _rms(per_view(stated.shift_u_sd_px))
    deviations["axis"] = float(np.hypot(shifts_sd, _stated(stated.centre_sd_px)))
    return errors, deviations, tolerances


def _beyond_translation(shifts, angles):
    """The RMS left by the sinusoid that moving the object would give."""
    turn = np.radians(angles)
    sinusoids, _ = np.linalg.qr(np.stack([np.cos(turn), np.sin(turn)], 1))
    return _rms(shifts - sinusoids @ (sinusoids.T @ shifts))


def _stated(deviation):
    """A whole scan's deviation that is unknown excuses no error."""
    return float(deviation) if np.isfinite(deviation) else 0.0


def _rms(values):
    return float(np.linalg.norm(values) / np.sqrt(len(values)))
