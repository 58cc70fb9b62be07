"""Where one part of a scan lies against another, from the slices that both show."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.signal import correlate

from tomocal.calibration.result import Calibration, Imaging
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.paths import carried, retraced, vectors_of
from tomocal.geometry.sampling import spread_views
from tomocal.geometry.vectors import slice_heights
from tomocal.scans import PreparedScan
from tomocal.scans.binned import binned_scan
from tomocal.workflow.fbp_slabs import FeldkampSlabs

Array = NDArray[np.float64]

_SEARCHED_SIDE, _SLICES, _FEWEST_SLICES, _STEPS = 96, 16, 3, 5
# In voxels: a blur against noise and streaks, and one that holds a cone's own shading.
_FINE, _COARSE = 1.0, 4.0
# The parts may lie this share of their width beside each other, and of the stated step apart.
_SIDEWAYS, _STEP_ERROR = 0.15, 0.15
# The correlation of two images of the same slices.
_ALIKE = 0.4
# In voxels: the furthest move of one step, and what interpolation leaves unknown.
_REACH, _FLOOR = 2.0, 0.02


@dataclass(frozen=True, eq=False)
class Part:
    scan: PreparedScan
    found: Calibration

    def moved(self, move: Array) -> "Part":
        """The object is turned by the last number, in degrees, and then moved by the others."""
        own = self.found.geometry
        vectors = carried(vectors_of(own), own.is_cone, move[:3], move[3])
        return replace(self, found=replace(self.found, geometry=retraced(vectors, [own])))

    def detail(self, grid: ImageGrid, heights: Array, factor: int) -> Array:
        """Of the FBP at these `heights`, from views that are binned by `factor`."""
        geometry = bin_geometry(self.found.geometry, factor, in_3d=True)
        found = replace(self.found, geometry=geometry, grid=grid, imaging=Imaging(), depth=None)
        volume = FeldkampSlabs(self._binned(factor), found).at(heights).cpu().numpy()
        fine = ndimage.gaussian_filter(volume, _FINE, mode="nearest")
        return fine - ndimage.gaussian_filter(fine, (0, _COARSE, _COARSE), mode="nearest")

    def shows(self, grid: ImageGrid, heights: Array) -> NDArray[np.bool_]:
        """The voxels that all views have between their first and their last row."""
        own, size = self.found.geometry, grid.size
        some = own.select_views(spread_views(own.angles_deg, self.found.used, 16))
        radii, turns = np.linspace(0, grid.width / 2, 17), np.arange(8) * np.pi / 4
        z, r, turn = np.meshgrid(heights, radii, turns, indexing="ij")
        rows = pixels_of(some, np.reshape([r * np.cos(turn), r * np.sin(turn), z], (3, -1)))[:, 1]
        middle = ((own.rows or 1) - 1) / 2
        off = np.abs(rows - middle).max(0).reshape(z.shape).max(2)
        is_seen = np.pad(off < middle - grid.pixel_size / own.pixel_size_at_axis, ((0, 0), (0, 1)))
        rings = np.hypot(*np.indices((size, size)) - (size - 1) / 2) * 2 / size * (len(radii) - 1)
        return is_seen[:, np.ceil(rings).astype(int).clip(max=len(radii))]

    def _binned(self, factor: int) -> PreparedScan:
        """The same each time, since it keeps what it has read."""
        if (key := ("binned", factor)) not in self.scan.derived:
            self.scan.derived[key] = binned_scan(self.scan, factor)
        return self.scan.derived[key]


@dataclass(frozen=True)
class Offset:
    """The `move` that takes a part onto another, as for `Part.moved`, and its error bars."""

    move: Array
    sd: Array


def offset_between(fixed: Part, other: Part, stated: float | None) -> Offset | None:
    """None if nothing in them matches. `stated` is how far apart they are, in either direction."""
    geometry = fixed.found.geometry
    factor = max(1, min(math.ceil(geometry.columns / _SEARCHED_SIDE), (geometry.rows or 1) // 32))
    if (move := _searched(fixed, other, factor, stated)) is None:
        return None
    found = _refined(fixed, other, move, factor)
    while found and factor > 1:
        found = _refined(fixed, other, found.move, factor := math.ceil(factor / 4))
    return found


def _grid(geometry: ScanGeometry, factor: int) -> ImageGrid:
    return ImageGrid(geometry.columns // factor, geometry.pixel_size_at_axis * factor)


def _searched(fixed: Part, other: Part, factor: int, stated: float | None) -> Array | None:
    """By whole voxels, on what changes along the axis: a wall would match at any height."""
    grid, volumes, masks, firsts = _grid(fixed.found.geometry, factor), [], [], []
    for part in (fixed, other):
        heights = slice_heights(part.found.geometry)[::factor]
        masks.append(part.shows(grid, heights).astype("f4"))
        volumes.append(np.gradient(part.detail(grid, heights, factor), axis=0) * masks[-1])
        firsts.append([heights[0], 0, 0])
    (a, b), (in_a, in_b) = volumes, masks
    products, own_energy, other_energy, shared = (
        correlate(*pair, method="fft") for pair in ((a, b), (a**2, in_b), (in_a, b**2), masks)
    )
    lags = np.moveaxis(np.indices(products.shape, "f4"), 0, -1) - (np.array(b.shape) - 1)
    moves = lags * grid.pixel_size + np.subtract(firsts[0], firsts[1])
    is_possible = np.abs(lags[..., 1:]).max(-1) <= _SIDEWAYS * grid.size
    is_possible &= shared > _FEWEST_SLICES * in_b.sum((1, 2)).max() / 2
    is_possible &= np.minimum(own_energy, other_energy) > 1e-3 * own_energy.max()
    if stated:
        slack = _STEP_ERROR * abs(stated) + 2 * grid.pixel_size
        is_possible &= np.abs(np.abs(moves[..., 0]) - abs(stated)) < slack
    likeness = products / np.sqrt(np.where(is_possible, own_energy * other_energy, np.inf))
    z, down, x = moves.reshape(-1, 3)[likeness.argmax()]
    return np.array([x, -down, z, 0.0]) if likeness.max() > _ALIKE else None


def _refined(fixed: Part, other: Part, move: Array, factor: int) -> Offset | None:
    """By Gauss–Newton. Each step reconstructs on the same voxels, so nothing is interpolated."""
    grid = _grid(fixed.found.geometry, factor)
    voxel, placed = grid.pixel_size, other.moved(move)
    heights = slice_heights(fixed.found.geometry)[::factor]
    rough = grid.coarser(math.ceil(grid.size / 16))
    areas = (fixed.shows(rough, heights) & placed.shows(rough, heights)).sum((1, 2))
    if np.count_nonzero(areas) < _FEWEST_SLICES:
        return None
    middle = np.average(heights, weights=areas)
    heights = middle + voxel * (np.arange(_SLICES + 4) - (_SLICES + 3) / 2)
    mask = fixed.shows(grid, heights) & placed.shows(grid, heights)
    mask[:2] = mask[-2:] = False
    _, down, x = np.array(np.nonzero(mask)) - (grid.size - 1) / 2
    sectors = np.arctan2(down, x) // (np.pi / 4) % 8 + 8 * (np.hypot(down, x) > grid.size / 5)
    sectors = sectors.astype(np.intp)
    # The turn counts in voxels at a third of the width from the axis.
    lever = grid.size / 3
    units = np.array([voxel, voxel, voxel, math.degrees(1 / lever)])

    def planes(volume: Array) -> Array:
        by_z, by_down, by_x = (np.gradient(volume, axis=axis)[mask] for axis in range(3))
        return np.stack([by_x, -by_down, by_z, (down * by_x - x * by_down) / lever, volume[mask]])

    own = planes(fixed.detail(grid, heights, factor))
    for _ in range(_STEPS):
        others = planes(other.moved(move).detail(grid, heights, factor))
        # The two images' noise is independent, so it does not pass for detail in this product.
        curvature, mean = (own @ others.T + others @ own.T) / 2, (own + others) / 2
        inverse, residual = np.linalg.pinv(curvature), others[-1] - own[-1]
        step = inverse @ mean @ residual
        pulls = [np.bincount(sectors, one, 16) for one in mean * (residual - step @ mean)]
        variances = np.square(inverse @ pulls).sum(1)[:4]
        step = np.clip(step[:4] / (1 + variances), -_REACH, _REACH)
        move = followed_by(move, step * units)
        if np.abs(step).max() < _FLOOR:
            break
    return Offset(move, np.sqrt(variances + step**2 + _FLOOR**2) * units)


def followed_by(first: Array, second: Array) -> Array:
    """One move that does both."""
    place = complex(*first[:2]) * np.exp(1j * np.deg2rad(second[3]))
    return np.array([place.real, place.imag, *first[2:]]) + second
