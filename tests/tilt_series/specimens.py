"""Specimens as clouds of weighted points (x, y, z), in pixels. The axis is y and the beam z."""

import numpy as np
from scipy.spatial.transform import Rotation


def directions(generator, count):
    vectors = generator.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def ice(generator, half_width, thickness, crowding=1.0, fibres=0.0):
    """Particles, vesicles and filaments in a level plate. `fibres` run side by side."""
    area, half = 4 * half_width**2, np.array([half_width, half_width, thickness / 2])
    places = generator.uniform(-half, half, (int(crowding * area / 90), 1, 3))
    sizes = generator.uniform(1.0, 2.6, (len(places), 1, 1))
    clouds = [(places + sizes * generator.normal(size=(len(places), 14, 3))).reshape(-1, 3)]
    for _ in range(int(area / 9000)):
        radius = generator.uniform(5, min(22, thickness / 2))
        shell = radius * directions(generator, int(5 * radius**2))
        clouds.append(generator.uniform(-1, 1, 3) * (half - [0, 0, radius]) + shell)
    common = directions(generator, 1)[0]
    for number in range(int(area / 12000 * (1 + fibres))):
        heading = common if number >= area / 12000 else directions(generator, 1)[0]
        heading = heading * [1, 1, 0.1] / np.linalg.norm(heading * [1, 1, 0.1])
        line = np.linspace(-70, 70, 500)[:, None] * heading + generator.normal(0, 0.8, (500, 3))
        clouds.append(generator.uniform(-half, half) + line)
    points = np.concatenate(clouds)
    return points[np.abs(points[:, 2]) <= thickness / 2]


def inclined(points, pretilt_deg, pitch_deg=0.0):
    """The plate is level when the stage reads minus `pretilt_deg`."""
    return Rotation.from_euler("xy", [pitch_deg, pretilt_deg], degrees=True).apply(points)


def hand(size):
    """Four beads, each heavier than the one before, at the corners of a right-handed frame."""
    corners = np.array([[0, 0, 0], [1.0, 0, 0], [0, 0.8, 0], [0, 0, 0.6]]) - [0.3, 0.25, 0.2]
    return 0.36 * size * corners, np.array([3.0, 4.5, 6.5, 9.0])


def doming(seed, most, side, times):
    """Under the beam the ice rises into a dome, and its parts slide in the plane.

    Within the view, either takes a point at most `most` pixels from its mean position.
    """
    generator = np.random.default_rng([seed, 2])
    top, width = generator.uniform(-0.15, 0.15, 2) * side, generator.uniform(0.25, 0.4) * side
    waves = generator.normal(size=(2, 6)) * 4.5 / side
    phases, ways = generator.uniform(0, 2 * np.pi, 6), generator.normal(size=(6, 2))
    course = -np.exp(-times / generator.uniform(0.4, 2))
    course = (course - course.mean()) / np.abs(course - course.mean()).max()

    def sliding(places):
        return np.sin((places @ waves + phases).astype("f4")) @ ways

    furthest = np.linalg.norm(sliding(generator.uniform(-0.5, 0.5, (999, 2)) * side), axis=1).max()

    def moves(points, view):
        dome = np.exp(-np.square(points[:, :2] - top).sum(1) / width**2 / 2)
        return most * course[view] * np.column_stack([sliding(points[:, :2]) / furthest, dome])

    return moves
