"""Where the object is. A grid that cuts it off ruins a fit without any sign."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from torch import Tensor
from torch.nn.functional import avg_pool1d

from tomocal.calibration.direct.data.measurements import Measurements
from tomocal.calibration.direct.data.noise import white_noise_level
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.geometry.coverage import covered_arc_deg
from tomocal.geometry.grid import VolumeGrid
from tomocal.geometry.travel import faced_heights, leaves_circle, view_height, views_of_a_slice
from tomocal.operators.transfers import beside

COARSEST_SIZE = 20
_FAINT = 0.03
_EDGE = 0.08
# Room along the axis for the views' rolls, nods and shifts, as a share of the radius.
_LEEWAY = 0.06
# The share of a side that a straight cut fills. Blur widens the chord of a disc that grazes it.
_STRAIGHT = {False: 0.25, True: 0.42}
# As a share of those that show a slice in the middle of a helix.
_FEW_VIEWS = 0.2
_LEAST_REACH, _WIDEST_GRID = 1.5, 768


def is_contained(data: Measurements) -> bool:
    """Whether the object stays inside the detector's width in nearly every view."""
    return _ends_are_empty(*_profiles(data))


def is_interior(data: Measurements, geometry: ScanGeometry) -> bool:
    """Whether a part of the object is seen from only some directions."""
    profiles, peak, noise = _profiles(data)
    return not _ends_are_empty(_far_ends(profiles, geometry), peak, noise)


def _far_ends(profiles: Tensor, geometry: ScanGeometry) -> Tensor:
    """In a full turn, all of the object passes the end that is further from the axis."""
    if covered_arc_deg(geometry.angles_deg, 360.0)[1] < 360 or geometry.lean_deg:
        return profiles
    first, last = np.abs(geometry.detector_coordinates()[:, [0, -1]]).mean(0)
    return profiles[:, [0 if first > last else -1]]


def _ends(profiles: Tensor) -> Tensor:
    return torch.stack([profiles[:, 0], profiles[:, -1]], dim=1)


def _ends_are_empty(profiles: Tensor, peak: float, noise: float) -> bool:
    ends = _ends(profiles).amax(1)
    return float(torch.quantile(ends, 0.95)) <= max(_EDGE * peak, 4 * noise)


def _occupied(profiles: Tensor, peak: float, noise: float) -> Tensor:
    return profiles > max(_FAINT * peak, 5 * noise)


def misses_axis(data: Measurements, geometry: ScanGeometry) -> bool:
    """Whether the axis stands in open air, though in half a turn all of an object passes it."""
    if covered_arc_deg(geometry.angles_deg, 180.0)[1] < 180:
        return False
    occupied = _occupied(*_profiles(data)).cpu().numpy()
    across = np.abs(data.on_detector(geometry).detector_coordinates())[data.used_views()]
    return not np.take_along_axis(occupied, across.argmin(1)[:, None], axis=1).any()


def covering_grid(data: Measurements, geometry: ScanGeometry, most: float = 3.0) -> ImageGrid:
    """A grid of detector-sized pixels around the object, up to `most` times past the detector."""
    profiles, peak, noise = _profiles(data)
    across = np.abs(geometry.detector_coordinates()) / geometry.pixel_size
    occupied = _occupied(profiles, peak, noise).cpu().numpy()
    used = data.used_views()
    reaches = np.where(occupied, across[used], 0).max(1)
    # A few views with a speck in the air must not triple the work.
    steady = median_filter(reaches[geometry.angles_deg[used].argsort()], 5, mode="mirror")
    radius = 1.06 * float(np.quantile(steady, 0.98)) + 4 if occupied.any() else across.max()
    if data.heights is None:
        radius += abs(math.tan(math.radians(geometry.axis_tilt_deg))) * data.values.shape[2] / 2
    if not _ends_are_empty(_far_ends(profiles, geometry), peak, noise):
        # The higher the object stands at both edges of the detector, the further it goes on.
        height = float((_ends(profiles).amin(1) / profiles.amax(1).clamp(min=1e-30)).median())
        most = np.clip(_WIDEST_GRID / geometry.columns, _LEAST_REACH, most)
        further = min(_LEAST_REACH / (1 - np.clip(height, 0, 0.9)), most)
        guessed = further * max(reaches.max(), geometry.columns / 2)
        # Air in the grid lets a halo and a darker background stand in for a wrong axis.
        outlines = across[used][:, [0, -1]] + _overhangs(profiles, noise)
        outline = np.quantile(outlines.max(1, where=occupied[:, [0, -1]], initial=0), 0.98)
        radius = max(radius, min(guessed, 1.06 * float(outline) + 4))
    radius += _lens_margin(geometry, radius)[0]
    if geometry.fan:
        radius = min(radius, 0.65 * geometry.fan.source_origin / geometry.pixel_size_at_axis)
    return ImageGrid(8 * max(2, math.ceil(radius / 4)), geometry.pixel_size_at_axis)


def _lens_margin(geometry: ScanGeometry, radius: float) -> NDArray[np.float64]:
    """How much further than it seems a lens lets the object reach, across and along the axis."""
    if not geometry.lens:
        return np.zeros(2)
    sides = (geometry.centre_px + radius * np.array([-1, 1])).clip(0, geometry.columns - 1)
    corners = np.meshgrid(sides, [0, (geometry.rows or 1) - 1])
    moves = np.subtract(geometry.lens.undistorted(corners[0], corners[1]), corners)
    return (
        (moves * np.sign(np.subtract(corners, np.mean(corners, (1, 2), keepdims=True))))
        .max((1, 2))
        .clip(0)
    )


def _overhangs(profiles: Tensor, noise: float) -> NDArray[np.float64]:
    """(view, end): how far past the detector a convex object can go, by its slope there."""
    columns, heights = profiles.shape[1], _ends(profiles)
    step = min(_window(columns), (columns - 1) // 2)
    rises = _ends(profiles[:, step : columns - step]) - heights - 3 * noise
    return step * heights.cpu().numpy().astype(float) / rises.cpu().numpy().clip(1e-30)


def covering_volume(data: Measurements, geometry: ScanGeometry) -> VolumeGrid:
    """`covering_grid`, with all slices in which rays can meet the object."""
    grid = covering_grid(data, geometry, 3.0 if geometry.lean_deg else 2.0)
    turned = replace(data, values=data.values.mT, weights=data.weights.mT)
    occupied, rows = _occupied(*_profiles(turned)).cpu().numpy(), data.values.shape[2]
    used, radius = geometry.select_views(data.used_views()), grid.size / 2
    heights = np.arange(rows) - (rows - 1) / 2 - used.shift_v_px[:, None]
    order = slice(None, None, int(geometry.flips[1]))
    heights, occupied = (used.flips[1] * used.pixel_aspect * heights)[:, order], occupied[:, order]
    lean = math.radians(abs(geometry.lean_deg))
    leans = np.deg2rad(np.abs(used.lean_deg + used.nod_deg))
    nearest = radius * grid.pixel_size / geometry.fan.source_origin if geometry.fan else 0.0
    ends, goes_on = [], occupied[:, [0, -1]].mean(0) > 0.5
    # Along a path, only a few views may show an end of the object.
    open_ends = occupied[:, [0, -1]].T if leaves_circle(geometry) else goes_on
    for side, is_open in zip((-1, 1), open_ends, strict=True):
        reaches = np.where(occupied | ~occupied.any(), side * heights, -rows).max(1) / np.cos(leans)
        # Rays leave the view's edge obliquely, and meet more of an object that goes on.
        reaches += is_open * (np.abs(reaches) * nearest + radius * (np.tan(leans) + _LEEWAY))
        reaches += side * used.height / grid.pixel_size
        reach = float(np.quantile(reaches, 1 if geometry.travels else 0.98))
        ends.append(side * (reach + _LEEWAY * radius + 2 + _lens_margin(geometry, radius)[1]))
    size, slices = halving_evenly(grid.size, ends[1] - ends[0])
    middle, is_filled = sum(ends) / 2 * grid.pixel_size, bool(lean and goes_on.all())
    volume = VolumeGrid(size, grid.pixel_size, slices=slices, middle=middle, is_filled=is_filled)
    return replace(volume, in_view=views_of_a_slice(geometry) / geometry.views)


def without_sparse_ends(data: Measurements, geometry: ScanGeometry) -> Measurements:
    """Slices that few views show say nothing of the geometry, and fill so slowly as to spoil it."""
    if not geometry.travels:
        return data
    return replace(data, weights=data.weights * well_seen(data.weights, geometry))


def well_seen(views: Tensor, geometry: ScanGeometry) -> Tensor:
    """(view, row, 1): 0 for the rows of `views` past what many others show, and otherwise 1."""
    faced, half = faced_heights(geometry), view_height(geometry) / 2
    heights = faced[:, None] + geometry.flips[1] * half * np.linspace(-1, 1, views.shape[-2])
    ordered, few = np.sort(faced), int(_FEW_VIEWS * views_of_a_slice(geometry))
    inside = (heights >= ordered[few] - half) & (heights <= ordered[-1 - few] + half)
    return beside(views, inside[..., None])


def continued(volume: Tensor, rays: Tensor) -> Tensor:
    """With the voxels that few `rays` reach copied from the nearest others along the axis.

    Left empty, the ends of a long object are false edges that hold each view where it started.
    """
    seen = (rays >= 0.5 * rays.amax(0)).int()
    first, last = seen.argmax(0), len(seen) - 1 - seen.flip(0).argmax(0)
    slices = torch.arange(len(seen), device=seen.device)[:, None, None]
    return volume.gather(0, slices.clamp(first, last))


def halving_evenly(size: float, slices: float) -> tuple[int, int]:
    """A volume's sides, rounded up so that every level of its pyramid covers the same space."""
    step = 2 ** max(0, int(math.log2(size / COARSEST_SIZE)))
    size = step * math.ceil(size / step)
    step *= 1 + (size >= 2 * step * COARSEST_SIZE)
    return size, step * max(1, math.ceil(slices / step))


def meets_edge(image: Tensor, blurred: bool) -> bool:
    """Whether the object is cut by a straight stretch of the grid's edge, not just grazing it."""
    picture = image.mean(0)
    edges = torch.stack([picture[0], picture[-1], picture[:, 0], picture[:, -1]])
    inner = torch.stack([picture[1], picture[-2], picture[:, 1], picture[:, -2]])
    filled = (edges > 0.25 * torch.quantile(picture, 0.9)) & (edges > 0.7 * inner)
    return float(filled.float().mean(1).max()) > _STRAIGHT[blurred]


def _window(columns: int) -> int:
    return 2 * (columns // 128) + 3


def _profiles(data: Measurements) -> tuple[Tensor, float, float]:
    """Each used view's smoothed envelope across the axis, its typical peak, and its noise."""
    used = data.weights.sum((0, 2, 3)) > 0
    bands = data.values.transpose(0, 1)[used].flatten(1, 2)
    bands = torch.stack([band.mean(1) for band in bands.chunk(4, dim=1)], dim=1)
    window = _window(bands.shape[-1])
    noise = white_noise_level(bands, torch.ones_like(bands)) / math.sqrt(window)
    # Smoothing leaves the outermost pixels noisier than the others.
    noise = max(noise, 1.3 * data.grain)
    profiles = avg_pool1d(bands, window, 1, window // 2, count_include_pad=False).abs().amax(1)
    return profiles, float(profiles.amax(1).median()), noise
