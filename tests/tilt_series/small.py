"""Series that are quick to make and to fit."""

from functools import cache

import numpy as np

from tilt_series import microscope, specimens

TILTS = range(-50, 51, 5)


@cache
def plate(seed=0, shape=(80, 80), **settings):
    usual = {"tilts": TILTS, "thickness": 18.0, "snr": 2.0, "defocus_um": 2.0, "shift": 0.08}
    return microscope.cryo_series(seed, shape, **usual | {"roll": 0.0, "scale": 0.0} | settings)


def chiral(axis_deg, shape=(48, 48), shift=0.03):
    """Line integrals of `specimens.hand` in a faint ball, and the stage that took them."""
    generator, tilts = np.random.default_rng(0), np.arange(-72.0, 73, 6)
    stage = microscope.Stage.shaky(generator, tilts, axis_deg, shape, shift)
    views = microscope.line_integrals(stage, *specimens.hand(min(shape)), blur=1.6)
    return (views + generator.normal(0, 0.003, views.shape)).astype("f4"), stage
