"""Exact projections of a few spheres, placed so that no mirror image looks the same."""

import numpy as np

from tomocal.geometry import ScanGeometry

# x, y, z and radius in half-widths of the detector, then density.
SPHERES = [
    (0.05, 0.00, 0.00, 0.55, 0.5),
    (0.30, 0.10, 0.10, 0.16, 1.5),
    (-0.20, 0.28, -0.08, 0.12, 2.0),
    (-0.12, -0.30, 0.02, 0.18, -0.4),
    (0.10, -0.12, -0.25, 0.10, 2.0),
]
OPEN_BEAM, DARK = 20_000.0, 100.0


def half_turn(views=60, columns=64, rows=None, **more):
    return ScanGeometry(np.arange(views) * 180 / views, columns, rows, **more)


def project(geometry, scale=1.0):
    """Parallel-beam line integrals of up to about 1, by the formula in ScanGeometry's docstring."""
    rows = geometry.rows or 1
    du = geometry.detector_coordinates()[:, None, :] / geometry.pixel_size
    dv = (np.arange(rows) - (rows - 1) / 2 - geometry.shift_v_px[:, None])[:, :, None]
    tilt, angles = np.deg2rad(geometry.axis_tilt_deg), np.deg2rad(geometry.angles_deg)
    half = scale * geometry.columns / 2
    u = (du * np.cos(tilt) - dv * np.sin(tilt)) / half
    v = (du * np.sin(tilt) + dv * np.cos(tilt)) / half
    total = 0
    for x, y, z, radius, density in SPHERES:
        middle = (x * np.cos(angles) + y * np.sin(angles))[:, None, None]
        total = total + 2 * density * np.sqrt(
            (radius**2 - (u - middle) ** 2 - (v - z) ** 2).clip(0)
        )
    return total.reshape(geometry.shape).astype(np.float32)


def noisy(values, sd=0.005, seed=0):
    return (values + np.random.default_rng(seed).normal(0, sd, values.shape)).astype(np.float32)


def counts(line_integrals, flat=OPEN_BEAM, dark=DARK):
    return np.round(dark + (flat - dark) * np.exp(-line_integrals)).astype(np.uint16)


def values_of(scan):
    return scan.read()[0].reshape(scan.geometry.shape)


def mentions(messages, *words):
    return any(all(word in message for word in words) for message in messages)
