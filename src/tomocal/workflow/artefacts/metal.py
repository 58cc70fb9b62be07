"""Metal: the rays through it are interpolated, and its voxels are put back afterwards."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.calibration.direct import PIXELS_AT_ONCE
from tomocal.calibration.result import Artefact, Calibration, Imaging
from tomocal.geometry.gaps import fill_invalid
from tomocal.geometry.grid import Voxels
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.sampling import spread_views
from tomocal.geometry.travel import faced_heights, view_height, views_of_a_slice
from tomocal.geometry.vectors import slice_count, slice_heights
from tomocal.scans import PreparedScan
from tomocal.scans.preparation.rows import Mask, Values
from tomocal.workflow.artefacts.corrected import CorrectedScan, absorbs, rounded
from tomocal.workflow.fbp_slabs import fbp_slabs, in_steps

_VIEWS = 7
# A shadow that is narrow beside the detector takes away this much of the beam, as a logarithm.
_SHADOW, _NARROW = 0.7, 6
# Metal starts at this share of its peak, which is this many times as dense as the other matter.
_THRESHOLD, _DENSER = 0.3, 5.0
# It is at most this share of the matter, whose gradients must fall to this share without it.
_MOST_METAL, _SMOOTHER = 0.2, 0.85
# Of a voxel's length.
_GRAZING = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class WithoutMetal(CorrectedScan):
    """Metal is whatever exceeds `value` in the FBP."""

    setting = "metal"

    @classmethod
    def chosen(cls, scan: PreparedScan, found: Calibration, setting: Any) -> Artefact | None:
        # An error now would lose the fit.
        if isinstance(setting, str) or cls.of(scan, found, setting)._voxels[1].size:
            return super().chosen(scan, found, setting)
        return Artefact(
            setting, f"Not corrected, though set. Much of the image exceeds {setting:g}, or none."
        )

    @classmethod
    def described(cls, scan: PreparedScan, value: float) -> str:
        return f"Rays that meet a value above {value:g} are interpolated, and those voxels put back"

    @classmethod
    def sought(cls, scan: PreparedScan, found: Calibration) -> tuple[float, str] | None:
        if not absorbs(scan) or scan.is_tilt_series or (row := _shaded_row(scan, found)) is None:
            return None
        before = _fbp(scan, found, slice(row, row + 1))[0]
        peak = float(np.percentile(before[before >= before.max() / 2], 90))
        metal = before > (threshold := rounded(_THRESHOLD * peak))
        around = ~ndimage.binary_dilation(metal, iterations=3)
        # Streaks cancel in the blur.
        others = ndimage.gaussian_filter(before * around, len(before) / 64)
        level = np.percentile(others, 99.5)
        if peak < _DENSER * level or metal.sum() > _MOST_METAL * (others > level / 4).sum():
            return None
        after = _fbp(cls.of(scan, found, threshold), found, slice(row, row + 1))[0]
        rough, left = (
            ndimage.gaussian_gradient_magnitude(one, 0.6)[around].mean() for one in (before, after)
        )
        if left > _SMOOTHER * rough:
            return None
        return threshold, f"Its streaks made {1 - left / rough:.0%} of the edges around it"

    def put_back(self, slab: Values, first: int, kept: Voxels) -> None:
        """Into the `kept` part of the slices from `first` on."""
        indices, values = self._voxels
        places = indices - [[first], [kept.y.start], [kept.x.start]]
        inside = ((places >= 0) & (places < np.array(slab.shape)[:, None])).all(axis=0)
        slab[*places[:, inside]] = values[inside]

    def shadow(self, rows: slice, views: slice, lengths: bool = False) -> Values:
        """The line integrals of the metal alone, or the `lengths` of the rays in it, in voxels."""
        geometry, (points, lowest, highest) = self.found.geometry.select_views(views), self._places
        near = (highest > rows.start - 1) & (lowest < rows.stop)
        masses = self._voxels[1][near] * self.found.grid.pixel_size
        points, masses = points[:, near], np.ones_like(masses) if lengths else masses
        shape = rows.stop - rows.start + 3, geometry.columns + 3
        sums = np.zeros((geometry.views, *shape), np.float32)
        count = max(1, PIXELS_AT_ONCE // 4 // max(len(masses), shape[0] * shape[1]))
        for first in range(0, geometry.views * near.any(), count):
            some = geometry.select_views(slice(first, first + count))
            weights = np.tile(masses, (some.views, 1))
            if some.fan:  # A voxel near the source shades more pixels.
                turn = np.deg2rad(some.angles_deg)[:, None]
                depths = points[1] * np.cos(turn) - points[0] * np.sin(turn)
                weights = weights / (1 + depths / some.fan.source_origin) ** (1 + some.is_cone)
            columns, down = pixels_of(some, points).swapaxes(0, 1)
            sums[first : first + count] = _spread(
                weights, down - rows.start + 1, columns + 1, shape
            )
        return sums[:, 1:-2, 1:-2]

    def _read(self, rows: slice, views: slice) -> tuple[Values, Mask]:
        values, valid = self.inner.read(rows, views)
        clear = self.shadow(rows, views, lengths=True) < _GRAZING
        fill_invalid(values, clear)
        return values, valid & clear

    @cached_property
    def _voxels(self) -> tuple[NDArray[np.intp], Values]:
        """([slice, y, x], voxel), and their values. There are none if they would be too many."""
        indices, values = [], []
        most = _MOST_METAL * self.found.grid.size**2 * slice_count(self.found.geometry)
        for first, slab in _all_slabs(self.inner, self.found):
            metal = slab > self.value
            indices.append(np.add(metal.nonzero(), [[first], [0], [0]]))
            values.append(slab[metal])
            if sum(map(len, values)) > most:
                return np.zeros((3, 0), np.intp), np.zeros(0, np.float32)
        return np.concatenate(indices, axis=1), np.concatenate(values)

    @cached_property
    def _places(self) -> tuple[NDArray[np.float64], ...]:
        """The voxels as ([x, y, z], voxel), and the first and last row that shows each."""
        geometry, grid, (slices, y, x) = self.found.geometry, self.found.grid, self._voxels[0]
        heights, middle = slice_heights(geometry), (grid.size - 1) / 2
        heights -= heights.mean() * (not geometry.crosses_slices)
        points = np.stack(
            [(x - middle) * grid.pixel_size, (middle - y) * grid.pixel_size, heights[slices]]
        )
        some = geometry.select_views(spread_views(geometry.angles_deg, self.found.used, 4 * _VIEWS))
        rows = pixels_of(some, points)[:, 1]
        # The other views may be shifted or turned further.
        turned = np.deg2rad(np.ptp(geometry.roll_deg) + np.ptp(geometry.nod_deg)) + np.ptp(
            geometry.scale
        )
        margin = np.ptp(geometry.shift_v_px) + turned * grid.size + 0.02 * np.ptp(rows, axis=0)
        return points, rows.min(axis=0) - margin, rows.max(axis=0) + margin


def _shaded_row(scan: PreparedScan, found: Calibration) -> int | None:
    """The slice with the darkest narrow shadow in most of its views, if that is dark enough."""
    fine, geometry, depths = scan.unbinned, found.geometry, []
    count, faced = slice_count(geometry), faced_heights(geometry) * geometry.travels
    # In heights of a view, from its middle.
    span, rows = (
        count * geometry.pixel_size_at_axis / view_height(geometry),
        fine.geometry.rows or 1,
    )
    places = span * np.linspace(-0.5, 0.5, round(span * rows))
    faced = (faced - (faced.min() + faced.max()) / 2) / view_height(geometry)
    most = round(_VIEWS * geometry.views / views_of_a_slice(geometry))
    for view in spread_views(geometry.angles_deg + 1e6 * faced, found.used, most).tolist():
        # Without spikes.
        image = ndimage.minimum_filter1d(fine.whole_view(view)[fine.first_row :][:rows], 3)
        background = ndimage.grey_opening(image, (1, image.shape[1] // _NARROW + 1))
        own = geometry.flips[1] * (places - faced[view])
        depth = np.interp(own, np.linspace(-0.5, 0.5, rows), (image - background).max(axis=1))
        depths.append(np.ma.masked_where(np.abs(own) > 0.501, depth))
    usual = np.ma.filled(np.ma.median(np.ma.stack(depths), axis=0), 0)
    if usual.max() < _SHADOW:
        return None
    # Of several as dark, the one nearest to the middle, where a cone's rows are slices.
    dark = np.flatnonzero(usual >= 0.8 * usual.max())
    return int(dark[np.abs(dark - len(usual) / 2).argmin()] * count / len(usual))


def _plain(found: Calibration) -> Calibration:
    return replace(found, imaging=Imaging(), depth=None, box=None)


def _fbp(scan: PreparedScan, found: Calibration, slices: slice) -> Values:
    return fbp_slabs(scan, _plain(found))(slices).cpu().numpy()


def _all_slabs(scan: PreparedScan, found: Calibration) -> Iterator[tuple[int, Values]]:
    slabs = fbp_slabs(scan, _plain(found))
    for part in in_steps(slice_count(found.geometry), slabs.step):
        yield part.start, slabs(part).cpu().numpy()


def _spread(
    weights: NDArray[np.floating],
    rows: NDArray[np.float64],
    columns: NDArray[np.float64],
    shape: tuple[int, int],
) -> NDArray[np.float64]:
    """Each (view, point) over its four pixels. What misses them lands on the rim of `shape`."""
    rows, columns = rows.clip(0, shape[0] - 2), columns.clip(0, shape[1] - 2)
    (down, row), (across, column) = np.modf(rows), np.modf(columns)
    corner = ((np.arange(len(rows))[:, None] * shape[0] + row) * shape[1] + column).astype(np.intp)
    sums = np.zeros(len(rows) * shape[0] * shape[1])
    for step, share in ((0, 1 - down), (shape[1], down)):
        for offset, part in ((step, 1 - across), (step + 1, across)):
            sums += np.bincount(
                (corner + offset).ravel(), (weights * share * part).ravel(), len(sums)
            )
    return sums.reshape(-1, *shape)
