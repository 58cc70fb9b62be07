"""Scans of ellipsoids in closed form, written out from the conventions and not from the code."""

import itertools

import numpy as np

# value, centre (x, y, z), semi-axes (a, b, c), turn in degrees; lengths in units of the radius.
BODY = (
    (1.0, (0.0, 0.02, 0.0), (0.9, 0.7, 0.85), 20),
    (-0.6, (0.3, 0.1, 0.1), (0.2, 0.35, 0.4), -15),
    (1.2, (-0.4, -0.2, -0.1), (0.15, 0.1, 0.3), 60),
    (0.8, (-0.2, 0.35, 0.15), (0.25, 0.07, 0.45), 10),
    (1.5, (0.5, -0.25, -0.05), (0.07, 0.07, 0.2), 0),
    (-0.7, (0.0, -0.35, -0.1), (0.1, 0.14, 0.3), 0),
)
ROUND = ((1.0, (0, 0, 0), (0.8, 0.8, 0.8), 0), (0.5, (0, 0, 0), (0.3, 0.3, 0.3), 0))


def project(geometry, radius, parts=BODY, oversampling=3):
    """Line integrals, averaged over each pixel."""
    steps = (np.arange(oversampling) + 0.5) / oversampling - 0.5
    places = itertools.product(steps, steps if geometry.rows else [0.0])
    values = np.mean([_thin_rays(geometry, radius, parts, *place) for place in places], axis=0)
    return (values[:, 0] if geometry.rows is None else values).astype(np.float32)


def _thin_rays(geometry, radius, parts, step, rise):
    rows = geometry.rows or 1
    du = np.arange(geometry.columns) + step + geometry.column_offsets_px - geometry.centre_px
    du = du - geometry.shift_u_px[:, None, None]
    dv = (np.arange(rows) + rise - (rows - 1) / 2)[:, None] - geometry.shift_v_px[:, None, None]
    tilt, turn, lean = np.deg2rad(
        [
            geometry.axis_tilt_deg + geometry.roll_deg,
            geometry.angles_deg,
            geometry.lean_deg + geometry.nod_deg,
        ]
    )[..., None, None]
    pitch = geometry.pixel_size / geometry.scale[:, None, None]
    u = (du * np.cos(tilt) - dv * np.sin(tilt)) * pitch
    v = (du * np.sin(tilt) + dv * np.cos(tilt)) * pitch
    # A vector is a complex number in the plane of rotation, and a height.
    across, ahead = np.exp(1j * turn), 1j * np.exp(1j * turn)
    point, height = u * across - v * np.sin(lean) * ahead, v * np.cos(lean)
    direction, climb = np.cos(lean) * ahead, np.sin(lean)
    if fan := geometry.fan:
        spreads = geometry.is_cone
        point, direction = -fan.source_origin * direction, fan.source_detector * direction + point
        height, climb = (
            -fan.source_origin * climb + height * (not spreads),
            fan.source_detector * climb + height * spreads,
        )
    length, total = np.hypot(np.abs(direction), climb), np.zeros(u.shape)
    for value, (x, y, z), (a, b, c), degrees in parts:
        back = np.exp(-1j * np.deg2rad(degrees))
        p, d = (point / radius - (x + 1j * y)) * back, direction * back
        p, d = (
            (p.real / a, p.imag / b, (height / radius - z) / c),
            (d.real / a, d.imag / b, climb / c),
        )
        pp, pd, dd = (sum(map(np.multiply, *pair)) for pair in ((p, p), (p, d), (d, d)))
        total += value * radius * 2 * np.sqrt(np.maximum(1 - pp + pd**2 / dd, 0) / dd) * length
    return total


def image(grid, radius, parts=BODY, oversampling=4, height=0.0):
    """The slice at z = `height`, averaged over each pixel."""
    count = grid.size * oversampling
    line = (np.arange(count) - (count - 1) / 2) * grid.pixel_size / oversampling / radius
    points, total = line - 1j * line[:, None], np.zeros((count, count))
    for value, (x, y, z), (a, b, c), degrees in parts:
        p = (points - (x + 1j * y)) * np.exp(-1j * np.deg2rad(degrees))
        total += value * (
            (p.real / a) ** 2 + (p.imag / b) ** 2 + ((height / radius - z) / c) ** 2 < 1
        )
    return total.reshape(grid.size, oversampling, -1, oversampling).mean((1, 3)).astype(np.float32)


def volume(grid, slices, radius, parts=BODY, oversampling=3):
    count = slices * oversampling
    heights = (np.arange(count) - (count - 1) / 2) * grid.pixel_size / oversampling
    fine = np.stack([image(grid, radius, parts, oversampling, height) for height in heights])
    return fine.reshape(slices, oversampling, grid.size, grid.size).mean(1)


def noisy(values, share=0.005, seed=0):
    noise = np.random.default_rng(seed).standard_normal(values.shape, np.float32)
    return values + noise * np.float32(share * np.sqrt(np.mean(values**2)))


def relative(found, true):
    found, true = np.asarray(found, float), np.asarray(true, float)
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def beyond_translation(found, true):
    """Each view's error in the axis's column, less what moving the object explains."""
    errors = found.centre_px + found.shift_u_px - true.centre_px - true.shift_u_px
    turn = np.deg2rad(true.angles_deg)
    basis = np.stack([np.cos(turn), np.sin(turn)], axis=1)
    return errors - basis @ np.linalg.lstsq(basis, errors)[0]
