"""Troubles between the source and the detector. Arrays are (view, row, point)."""

import numpy as np
from scipy import ndimage

from troubled_scans.projection import SAMPLES, binned


def transmitted(rng, kinds, motion, integrals):
    """The share of the beam that reaches each pixel, and which views are spoilt."""
    if "phase_fringes" in kinds:
        share = _propagated(rng, integrals)
    elif "beam_hardening" in kinds:
        share = _hardened(rng, integrals)
    else:
        # A faint specimen would vanish in a clipped open beam, or in the noise.
        least = 1.2 if kinds & {"saturated", "low_dose"} else 0.8
        share = np.exp(-rng.uniform(least, 2) * integrals)
    shadow = np.ones_like(share[:, :1])
    if "post" in kinds:
        shadow = _post(rng, motion)[:, None]
    if "blocked_views" in kinds:
        shadow = _blocked(rng, motion)[:, None]
    return binned(share * shadow), shadow.min((1, 2)) < 1


def drift(rng, views, columns):
    """The beam against its first profile, as it fades, moves sideways and flickers."""
    time, x = np.linspace(0, 1, views)[:, None], np.linspace(-1, 1, columns)

    def course(least, most):
        wave = np.sin(2 * np.pi * rng.uniform(0.5, 2.5) * time)
        return rng.uniform(least, most) * (time + rng.uniform(-0.25, 0.25) * wave)

    uneven = rng.choice([-1, 1]) * course(0.03, 0.25) * x
    uneven += course(0, 0.08) * np.cos(np.pi * (x + rng.uniform(-1, 1)))
    flicker = rng.uniform(0, 0.015) * rng.standard_normal((views, 1))
    return np.exp(uneven * (rng.random() < 0.75) - course(0.05, 0.35) + flicker)[:, None]


def _hardened(rng, integrals):
    """Three energies, of which the softest is absorbed 3 to 8 times as much as the hardest."""
    absorption = rng.uniform(3, 8) ** np.array([-0.5, 0, 0.5]) * rng.uniform(1.5, 3)
    return np.exp(-integrals[..., None] * absorption) @ rng.dirichlet([8, 8, 8])


def _propagated(rng, integrals):
    """Fresnel diffraction behind a specimen that hardly absorbs."""
    zone = (SAMPLES * rng.uniform(1.2, 2.5)) ** 2  # wavelength times distance
    pad = 16 * SAMPLES
    # An odd reflection adds no edge where the specimen leaves the view.
    thickness = np.pad(integrals, [(0, 0), (0, 0), (pad, pad)], "reflect", reflect_type="odd")
    curvature = ndimage.gaussian_filter1d(thickness, 0.6 * SAMPLES, order=2)[..., pad:-pad]
    phase = rng.uniform(0.2, 0.9) * 2 * np.pi / (zone * np.abs(curvature).max())
    wave = np.exp(-(rng.uniform(0.05, 0.6) / 2 + 1j * phase) * thickness)
    transfer = np.exp(-1j * np.pi * zone * np.fft.fftfreq(wave.shape[-1]) ** 2)
    intensity = np.abs(np.fft.ifft(np.fft.fft(wave) * transfer)) ** 2
    return ndimage.gaussian_filter1d(intensity, 0.4 * SAMPLES)[..., pad:-pad]


def _post(rng, motion):
    """A rod that turns with the specimen, far enough out to shade 8-22% of the views."""
    radius = motion.columns * rng.uniform(0.06, 0.3)
    distance = (motion.columns / 2 + radius) / np.sin(np.pi / 2 * rng.uniform(0.08, 0.22))
    u = distance * np.sin(np.radians(motion.angles - rng.uniform(40, 140))) * rng.choice([-1, 1])
    chord = np.sqrt(np.maximum(1 - ((motion.across(SAMPLES) - u[:, None]) / radius) ** 2, 0))
    return np.exp(-rng.uniform(4, 30) * chord)


def _blocked(rng, motion):
    """A shutter over a run of views or over scattered ones, closed wholly or from one side."""
    views, x = len(motion.angles), np.linspace(0, 1, motion.columns * SAMPLES)
    count = max(2, round(views * rng.uniform(0.03, 0.22)))
    if rng.random() < 0.7:
        hit = rng.integers(3, views - count - 2) + np.arange(count)
    else:
        hit = rng.choice(views, max(2, count // 2), replace=False)
    covered = np.zeros(views)
    covered[hit] = 2 if rng.random() < 0.4 else np.linspace(*rng.uniform(0.25, 1.2, 2), len(hit))
    return np.where(x[:: rng.choice([-1, 1])] < covered[:, None], rng.uniform(0, 0.03), 1)
