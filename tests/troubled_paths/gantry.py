"""A source and a detector in any pose, as ASTRA's `cone_vec`. Lengths are pixels at the axis."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from troubled_cones.scanner import march

MAGNIFICATION = 2


@dataclass(frozen=True)
class Gantry:
    """`vectors` are (view, [source, middle, column step, row step], [x, y, z])."""

    vectors: np.ndarray
    rows: int
    columns: int

    @classmethod
    def of(cls, shape, source, angles, heights=0, climbs=0, rolls=0, across=0, along=0):
        """It faces the axis at `heights`, and the picture lies moved `across` and `along` it."""
        turns = np.stack(np.broadcast_arrays(rolls, climbs, angles), axis=1) * [-1, 1, 1]
        right, ahead, up = (
            Rotation.from_euler("yxz", turns, degrees=True).as_matrix().transpose(2, 0, 1)
        )
        aims = np.outer(heights + 0 * angles, [0, 0, 1])
        steps = MAGNIFICATION * right, MAGNIFICATION * up
        middles = aims + (MAGNIFICATION - 1) * source * ahead
        middles -= np.reshape(across, (-1, 1)) * steps[0] + np.reshape(along, (-1, 1)) * steps[1]
        return cls(np.stack([aims - source * ahead, middles, *steps], axis=1), *shape)

    def moved(self, moves):
        return Gantry(self.vectors + moves[:, None] * np.c_[[1, 1, 0, 0]], self.rows, self.columns)

    def project(self, volume, voxel):
        """Line integrals through `volume`, (z, y, x), averaged over each pixel."""
        row, column = (np.arange(2 * n) / 2 + 0.25 - n / 2 for n in (self.rows, self.columns))
        views = []
        for source, middle, across, down in self.vectors:
            ways = middle - source + row[:, None, None] * down + column[:, None] * across
            ways = (ways / np.linalg.norm(ways, axis=2, keepdims=True)).reshape(-1, 3)
            sums = march(volume, voxel, source + 0 * ways, ways, np.ones(4), np.zeros(4))
            views.append(sums.reshape(self.rows, 2, self.columns, 2).mean((1, 3)))
        return np.array(views)

    def landmarks(self, points):
        """(view, point, [column, row]); NaN out of view."""
        source, middle, across, down = self.vectors.swapaxes(0, 1)[:, :, None]
        basis = np.stack(np.broadcast_arrays(across, down, source - points), axis=-1)
        pixels = np.linalg.solve(basis, (points - middle)[..., None])[..., :2, 0]
        sizes = np.array([self.columns, self.rows])
        is_seen = (np.abs(pixels) < sizes / 2).all(-1, keepdims=True)
        return np.where(is_seen, pixels + (sizes - 1) / 2, np.nan)
