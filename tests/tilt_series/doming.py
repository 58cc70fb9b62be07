"""Seeded series whose ice domes, and a judge of their calibration."""

from types import SimpleNamespace

import numpy as np
from moving_scans.scoring import placed, rigid, timed

from tilt_series import microscope

KINDS = "symmetric", "two-sided", "continuous"


def kinds_of(seed):
    return (microscope.varied_settings(seed)["scheme"],)


def name_of(seed):
    return "{}:{scheme}, SNR {snr}, {thickness:.0f} px".format(
        seed, **microscope.varied_settings(seed)
    )


def run_case(seed, dome_px):
    """The order of acquisition is given for odd seeds only."""
    settings = microscope.varied_settings(seed)
    series = microscope.cryo_series(seed, **settings, dome_px=dome_px)
    axis_deg = settings["axis_deg"] + np.random.default_rng(seed).uniform(-2, 2)
    keywords = {"angles": series.labels, "signal": "counts", "axis_angle_deg": axis_deg}
    keywords |= {"view_times": np.argsort(series.order)} if seed % 2 else {}
    case = SimpleNamespace(counts=series.counts, keywords=keywords, landmarks=series.landmarks)
    result, seconds = timed(case, "fbp")
    with rigid():
        plain, plain_seconds = timed(case, "fbp")
    (decision,) = (one for one in result.decisions if one.unknown == "motion")
    return {
        "name": name_of(seed),
        "moves": decision.kept,
        "errors": [placed(case, one)[1] for one in (result, plain)],
        "fits": [seconds, plain_seconds],
        "words": f"{result.verdict}. {decision.reason}",
    }
