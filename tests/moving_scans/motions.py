"""Displacements, from places (..., [x, y, z]) and times (view, 1, ...). Lengths are pixels."""

import numpy as np


def _way(rng):
    way = rng.normal(size=3)
    return way / np.linalg.norm(way)


def _near(rng, places):
    away = places - rng.uniform(-8, 8, 3)
    return away, np.exp(-np.square(away).sum(-1, keepdims=True) / rng.uniform(8, 12) ** 2 / 2)


def _creep(rng, time):
    return np.exp(-time / rng.uniform(0.3, 2))


def breathing(rng, places, time):
    """The far side lags, so that no single field describes it."""
    (away, share), breaths = _near(rng, places), rng.uniform(3, 7)
    phase = np.pi * breaths * time + rng.uniform(0, 0.01) * (away @ _way(rng))[..., None]
    return np.sin(phase) ** 2 * share * _way(rng)


def swelling(rng, places, time):
    away, share = _near(rng, places)
    return _creep(rng, time) * share * away


def drying(rng, places, time):
    return _creep(rng, time) * places * rng.uniform([0, 0, 0.5], [0.5, 0.5, 1])


def bending(rng, places, time):
    return time * np.cos(places[..., 2:] / rng.uniform(12, 20)) * _way(rng) * [1, 1, 0]


def slipping(rng, places, time):
    """One side gives way at once."""
    side = np.tanh((places @ _way(rng) + rng.uniform(-5, 5)) / 8)[..., None]
    return (time > rng.uniform(0.25, 0.75)) * (1 + side) * _way(rng)


MOTIONS = {one.__name__: one for one in (breathing, swelling, drying, bending, slipping)}
