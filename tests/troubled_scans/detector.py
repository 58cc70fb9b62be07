"""What a detector records, with its noise and faults: the frames and `calibrate`'s keywords."""

import numpy as np

from troubled_scans.beam import drift

FIELD_FRAMES = 10


def line_integrals(rng, integrals):
    noisy = integrals + rng.uniform(0.002, 0.01) * rng.standard_normal(integrals.shape)
    return (rng.uniform(0.8, 2) * noisy).astype(np.float32), {"signal": "line_integrals"}


def emission_counts(rng, kinds, emitted):
    peak = _log_uniform(rng, 2000, 10000)
    electrons = rng.poisson(peak * emitted / emitted.max() * _stripes(rng, kinds, emitted.shape))
    frames = electrons + rng.choice([20, 100, 1000]) + rng.normal(0, 3, emitted.shape)
    _add_outliers(rng, kinds, peak, [frames])
    return _digitised(frames, np.uint16), {"signal": "emission"}


def transmission_counts(rng, kinds, share):
    views, *pixels = share.shape
    offset, read_noise = 100, 3
    if "low_dose" in kinds:
        photons, offset, read_noise = _log_uniform(rng, 40, 200), 0, 0  # a photon counter
    else:
        photons = _log_uniform(rng, 10000 if "phase_fringes" in kinds else 2500, 25000)
    x = np.linspace(-1, 1, pixels[-1])
    profile = 1 - rng.uniform(0, 0.08) * (x - rng.uniform(-0.4, 0.4)) ** 2
    open_beam = photons * profile * rng.normal(1, rng.uniform(0.002, 0.015), pixels)
    lit = np.ones((FIELD_FRAMES, *pixels))
    if "flat_drift" in kinds:
        beam = drift(rng, views, pixels[-1])
        share = share * beam
        if rng.random() < 0.5:  # half of the flats follow the scan
            lit[FIELD_FRAMES // 2 :] = beam[-1]
    gain, dtype = 1, np.uint16
    if "saturated" in kinds:
        dtype, offset = (np.uint8, 2) if rng.random() < 0.5 else (np.uint16, offset)
        gain = np.iinfo(dtype).max * rng.uniform(1.05, 1.4) / np.median(open_beam)
    frames, flat, dark = (
        offset + gain * rng.normal(rng.poisson(open_beam * light), read_noise)
        for light in (share * _stripes(rng, kinds, share.shape), lit, 0 * lit)
    )
    _add_outliers(rng, kinds, gain * photons, [frames, flat, dark])
    frames, flat, dark = (_digitised(stack, dtype) for stack in (frames, flat, dark))
    if "saturated" in kinds and rng.random() < 0.5:
        return frames, {"signal": "counts"}
    return frames, {"flat": flat, "dark": dark}


def _stripes(rng, kinds, shape):
    """Changes of gain that the flats do not show."""
    if "stripes" not in kinds:
        return 1
    gain = rng.normal(1, rng.uniform(0.003, 0.015), shape[1:])
    for column in rng.choice(shape[-1], rng.integers(2, 7), replace=False):
        change = rng.choice([-1, 1]) * _log_uniform(rng, 0.04, 0.5)
        gain[:, column : column + rng.choice([1, 1, 2, 3])] *= np.exp(change)
    gain[:, rng.choice(shape[-1], rng.integers(0, 4), replace=False)] = 0
    return gain


def _add_outliers(rng, kinds, level, stacks):
    """Add hot pixels and zingers to the projections and any fields that follow them."""
    _, rows, columns = stacks[0].shape
    if "hot_pixels" in kinds:
        for _ in range(rng.integers(2, 7) * min(rows, 4)):
            row, column = rng.integers(rows), rng.integers(columns)
            # The fields do not cancel a pixel's leak, because it flickers.
            leak, flicker = level * _log_uniform(rng, 0.3, 10), rng.uniform(0.03, 0.3)
            for stack in stacks:
                stack[:, row, column] += leak * rng.lognormal(0, flicker, len(stack))
    if "zingers" in kinds:
        rate = _log_uniform(rng, 5e-4, 8e-3)
        for stack in stacks[: rng.choice([1, 3])]:
            hits = rng.choice(stack.size, round(rate * stack.size), replace=False)
            stack.flat[hits] += level * _log_uniform(rng, 0.5, 10, len(hits))


def _digitised(frames, dtype):
    return frames.round().clip(0, np.iinfo(dtype).max).astype(dtype)


def _log_uniform(rng, least, most, size=None):
    return np.exp(rng.uniform(np.log(least), np.log(most), size))
