"""A scan and its truth, from a seed."""

from dataclasses import dataclass, field

import numpy as np

from troubled_scans import beam, detector
from troubled_scans.kinds import CAUSES, NEED_A_BEAM, NEED_COUNTS, kinds_of, name_of
from troubled_scans.motion import draw_motion
from troubled_scans.objects import Specimen, draw_specimen
from troubled_scans.projection import binned, escaping_share, project


@dataclass(frozen=True, eq=False)
class Truth:
    """View by view, in the conventions of ScanGeometry. The axis is never tilted."""

    angles_deg: np.ndarray
    axis_px: np.ndarray  # centre_px + shift_u_px
    shift_v_px: np.ndarray
    spoilt: np.ndarray  # true for a view that may be dropped and is not judged
    specimen: Specimen


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    kinds: tuple[str, ...]
    projections: np.ndarray = field(repr=False)
    angles: np.ndarray = field(repr=False)
    keywords: dict = field(repr=False)
    truth: Truth = field(repr=False)
    tilt_series: bool

    @property
    def causes(self):
        return frozenset(CAUSES[kind] for kind in self.kinds if kind in CAUSES)

    @property
    def may_decline(self):
        return bool(self.causes)

    @property
    def tolerance_px(self):
        return 0.6 if {"interior", "low_dose"} & set(self.kinds) else 0.3


def make_case(seed, data_root):
    kinds = set(kinds_of(seed))
    # Separate streams, so that a change to one stage leaves the others' draws alone.
    moving, cutting, exposing = (np.random.default_rng([seed, stage]) for stage in (1, 2, 3))
    motion = draw_motion(moving, kinds)
    specimen = draw_specimen(cutting, kinds, motion, data_root)
    frames, keywords, shaded = _expose(exposing, kinds, motion, specimen)
    if motion.rows is None:
        frames = frames[:, 0]
        keywords |= {name: keywords[name][:, 0] for name in ("flat", "dark") if name in keywords}
    truth = Truth(motion.angles, motion.axis, motion.along, motion.strays | shaded, specimen)
    return Case(
        name_of(seed), kinds_of(seed), frames, motion.labels, keywords, truth, motion.tilt_series
    )


def _expose(rng, kinds, motion, specimen):
    """The frames, their keywords, and the views in which something shades the beam."""
    integrals = project(specimen, motion)
    integrals /= integrals.max()
    if "self_absorbing" in kinds:
        integrals *= escaping_share(specimen, motion, rng.uniform(0.1, 1), rng.uniform(0.7, 3))
    elif kinds & NEED_A_BEAM or rng.random() < _chance_of_a_beam(kinds, motion):
        share, shaded = beam.transmitted(rng, kinds, motion, integrals)
        return *detector.transmission_counts(rng, kinds, share), shaded
    elif not kinds & NEED_COUNTS and ("interior" in kinds or rng.random() < 0.5):
        return *detector.line_integrals(rng, binned(integrals)), False
    return *detector.emission_counts(rng, kinds, binned(integrals)), False


def _chance_of_a_beam(kinds, motion):
    if "interior" in kinds:  # emission would need a vacuum in view for its zero
        return 1 if kinds & NEED_COUNTS else 0.8
    return 0.25 if motion.tilt_series else 0.7
