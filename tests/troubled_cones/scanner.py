"""A scanner with every error that a case can have. Lengths are pixels at the axis."""

from dataclasses import dataclass, field

import numba
import numpy as np
from scipy.spatial.transform import Rotation

SIZE, VIEWS = 48, 60


@dataclass
class Scanner:
    """Angles are in degrees. `source` is its distance from the axis, or None for parallel rays."""

    angles: np.ndarray
    source: float | None
    centre: float
    row: float = (SIZE - 1) / 2
    tilt: float = 0.0
    lean: float = 0.0
    yaw: float = 0.0
    pitch: float = 0.0
    across: np.ndarray = field(default_factory=lambda: np.zeros(VIEWS))
    along: np.ndarray = field(default_factory=lambda: np.zeros(VIEWS))
    roll: np.ndarray = field(default_factory=lambda: np.zeros(VIEWS))
    nod: np.ndarray = field(default_factory=lambda: np.zeros(VIEWS))
    # The object's own turn, as a rotation vector in radians, and its move.
    tipped: np.ndarray = field(default_factory=lambda: np.zeros((VIEWS, 3)))
    moved: np.ndarray = field(default_factory=lambda: np.zeros((VIEWS, 3)))
    # A lens's centre as (column, row), and its cubic term.
    lens: tuple = (0.0, 0.0, 0.0)
    # A bulge's centre and width, and in each view how far it is pushed and how much it swells.
    bulge: tuple = (0.0, 0.0, 0.0, 1.0)
    heave: np.ndarray = field(default_factory=lambda: np.zeros((VIEWS, 4)))

    @classmethod
    def still(cls, angles, *arguments, **keywords):
        """For any number of views."""
        zeros = {name: np.zeros(len(angles)) for name in ("across", "along", "roll", "nod")}
        zeros |= {name: np.zeros((len(angles), 3)) for name in ("tipped", "moved")}
        return cls(angles, *arguments, heave=np.zeros((len(angles), 4)), **zeros | keywords)

    def vectors(self):
        """Per view, in the object's frame: the way ahead, the first pixel, and both steps."""
        turns = np.stack([self.lean + self.nod, self.angles], axis=1)
        frames = Rotation.from_euler("xz", turns, degrees=True)
        frames = (Rotation.from_rotvec(self.tipped).inv() * frames).as_matrix()
        slant = Rotation.from_euler("zx", [-self.yaw, -self.pitch], degrees=True).as_matrix()
        roll = np.deg2rad(self.tilt + self.roll)
        in_plane = np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
        steps = frames @ slant[:, [0, 2]] @ in_plane.transpose(2, 0, 1)
        middle = np.stack([self.centre + self.across, self.row + self.along], axis=1)
        first = -np.einsum("vxi,vi->vx", steps, middle) - self.moved
        return frames[..., 1], first, steps[..., 0], steps[..., 1]

    def rays(self):
        """For each view, a point on each ray and its direction. A pixel has two by two."""
        fine = (np.arange(2 * SIZE) + 0.5) / 2 - 0.5
        column, row = self._undistorted(np.array(np.meshgrid(fine, fine)))[..., None]
        for view, (ahead, first, across, down) in enumerate(zip(*self.vectors(), strict=True)):
            points = first + column * across + row * down
            ways = (
                points + self.moved[view] + self.source * ahead
                if self.source
                else 0 * points + ahead
            )
            ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
            yield points.reshape(-1, 3), ways.reshape(-1, 3)

    def project(self, volume, voxel):
        """Line integrals through `volume`, (z, y, x), averaged over each pixel."""
        sums = [
            march(volume, voxel, *rays, np.array(self.bulge), heave)
            for rays, heave in zip(self.rays(), self.heave, strict=True)
        ]
        return np.reshape(sums, (-1, SIZE, 2, SIZE, 2)).mean((2, 4))

    def landmarks(self, points):
        """(view, point, [column, row]); NaN out of view. Each view may have its own `points`."""
        ahead, first, across, down = (one[:, None] for one in self.vectors())
        places, heave = points, self.heave[:, None]
        for _ in range(30):
            away = places - self.bulge[:3]
            share = np.exp(-np.square(away).sum(-1, keepdims=True) / self.bulge[3] ** 2 / 2)
            places = points + share * (heave[..., :3] + heave[..., 3:] * away)
        ways = places + self.moved[:, None] + self.source * ahead if self.source else ahead
        basis = np.stack(np.broadcast_arrays(across, down, ways), axis=-1)
        pixels = ideal = np.linalg.solve(basis, (places - first)[..., None])[..., :2, 0].T
        for _ in range(30):
            pixels = (pixels + ideal - self._undistorted(pixels)).clip(-5, SIZE + 5)
        return np.where((np.abs(pixels - (SIZE - 1) / 2) < SIZE / 2).all(0), pixels, np.nan).T

    def _undistorted(self, pixels):
        away = pixels - np.reshape(self.lens[:2], (2, 1, 1))
        return pixels + self.lens[2] * away * np.square(away).sum(0)


@numba.njit(fastmath=True, cache=True)
def march(volume, voxel, points, ways, bulge, heave):
    sums, bends = np.zeros(len(points)), heave.any()
    half = (np.array(volume.shape)[::-1] - 1) / 2
    for ray in range(len(points)):
        near, far = -1e9, 1e9
        for k in range(3):
            way = ways[ray, k] + 1e-12
            one, other = (
                (-half[k] * voxel - points[ray, k]) / way,
                (half[k] * voxel - points[ray, k]) / way,
            )
            near, far = max(near, min(one, other)), min(far, max(one, other))
        count = int((far - near) / voxel) + 1
        for step in range(count):
            t = near + (step + 0.5) * (far - near) / count
            x = points[ray, 0] + t * ways[ray, 0]
            y = points[ray, 1] + t * ways[ray, 1]
            z = points[ray, 2] + t * ways[ray, 2]
            if bends:
                a, b, c = x - bulge[0], y - bulge[1], z - bulge[2]
                share = np.exp(-(a * a + b * b + c * c) / bulge[3] ** 2 / 2)
                x -= share * (heave[0] + heave[3] * a)
                y -= share * (heave[1] + heave[3] * b)
                z -= share * (heave[2] + heave[3] * c)
            value = between(volume, x / voxel + half[0], y / voxel + half[1], z / voxel + half[2])
            sums[ray] += value * (far - near) / count
    return sums


@numba.njit(fastmath=True, inline="always")
def between(volume, x, y, z):
    depth, height, width = volume.shape
    if not (0 <= x < width - 1 and 0 <= y < height - 1 and 0 <= z < depth - 1):
        return 0.0
    i, j, k, total = int(x), int(y), int(z), 0.0
    for c in range(2):
        for b in range(2):
            line = volume[k + c, j + b, i] * (i + 1 - x) + volume[k + c, j + b, i + 1] * (x - i)
            total += line * abs(j + 1 - b - y) * abs(k + 1 - c - z)
    return total
