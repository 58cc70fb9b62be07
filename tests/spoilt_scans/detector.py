"""From path lengths to counts, as (view, row, column) or with two points each way in a pixel."""

import numpy as np
from scipy import fft, ndimage


def white_beam(rng, matter, metal):
    """The transmitted share of five energies. Metal is far more opaque to the soft ones."""
    energies, shares = np.linspace(-1, 1, 5), rng.dirichlet([4] * 5)
    softness = rng.uniform(1.6, 3) ** -energies
    by_matter, by_metal = softness / (shares @ softness), softness**2 / (shares @ softness**2)
    return sum(
        s * np.exp(-a * matter - b * metal)
        for s, a, b in zip(shares, by_matter, by_metal, strict=True)
    )


def propagated(share, length_px):
    """By the transport-of-intensity equation, behind a scintillator that blurs a little."""
    axes = [axis for axis in (1, 2) if share.shape[axis] > 2]
    waves = np.ix_(*(2 * np.pi * np.arange(side) / side for side in share.shape[1:]))
    squares = sum(waves[axis - 1] ** 2 for axis in axes)
    passed = (1 + length_px**2 * squares) * np.exp(-(0.55**2) * squares / 2)
    return fft.idctn(fft.dctn(share, axes=axes) * passed, axes=axes).clip(1e-3)


def changed_gains(rng, shape):
    """Since the flats: in every pixel, in bands, and in some columns for a part of the scan."""
    views, rows, columns = shape
    gains = np.zeros(shape) + rng.uniform(0.002, 0.015) * rng.standard_normal((rows, columns))
    for _ in range(rng.integers(0, 4)):
        away = (np.arange(columns) - rng.uniform(0, columns)) / rng.uniform(1.5, 5)
        gains += rng.choice([-1, 1]) * rng.uniform(0.01, 0.04) * np.exp(-(away**2) / 2)
    for _ in range(rng.integers(0, 3)):
        first, column = rng.integers(views * 3 // 4), rng.integers(columns)
        during = slice(first, first + int(views * rng.uniform(0.2, 0.6)))
        gains[during, :, column] += rng.choice([-1, 1]) * rng.uniform(0.04, 0.15)
    return np.exp(gains)


def gamma_spots(rng, shape):
    """In shares of the open beam. Most are weak."""
    hits = rng.random(shape) < rng.uniform(0.002, 0.01)
    return hits * rng.exponential(rng.uniform(0.05, 0.2), shape)


def uneven_beam(rng, shape):
    down, across = (np.linspace(-1, 1, side) * (side > 1) for side in shape[1:])
    down = down[:, None] * shape[1] / shape[2]
    away = (across - rng.uniform(-0.3, 0.3)) ** 2 + (down - rng.uniform(-0.1, 0.1)) ** 2
    return np.exp(-rng.uniform(0.1, 0.4) * away)


def binned(fine):
    views, rows, columns = fine.shape
    return fine.reshape(views, rows // 2, 2, columns // 2, 2).mean((2, 4))


def blurred(volume):
    """As the detector's pixels see it."""
    return ndimage.uniform_filter(volume, 2)[1::2, 1::2, 1::2]
