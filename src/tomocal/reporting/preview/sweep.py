"""One small slice by filtered backprojection, for several centres of rotation."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from tomocal.geometry import FanBeam, ScanGeometry
from tomocal.geometry.binning import bin_geometry
from tomocal.geometry.columns import on_columns
from tomocal.geometry.coverage import covered_arc_deg, output_grid
from tomocal.geometry.fbp_weights import fade_widths, filter_window, ramp_response, ray_weights
from tomocal.reporting.pictures import Values
from tomocal.scans import PreparedScan
from tomocal.scans.preparation.overview import binned, without_stage
from tomocal.scans.readers.stated_axis import mirror_misfit, opposite_views

_SIDE, _VIEWS, _VALUES_AT_ONCE = 256, 256, 2**23
# In half pixels of the small slice.
_STEPS = (0, 1, 2, 4, 8, 16, 32, 64)


@dataclass(frozen=True, eq=False)
class Sweep:
    """`slices` for the `centres`, in the scan's columns, of which number `likeliest` is the start.

    The `sinogram` has every `view_step`th view, and is `row` of the views turned upright.
    The slices are made of that, binned by `factor`, and span `width_px` of the scan's.
    """

    sinogram: Values
    view_step: int
    row: float
    factor: int
    width_px: int
    centres: NDArray[np.float64]
    likeliest: int
    slices: Values


def axis_sweep(scan: PreparedScan, keeps_centre: bool) -> Sweep:
    """Around the nominal centre if it `keeps_centre`, and otherwise where opposite views put it."""
    nominal = scan.geometry
    factor, view_step = math.ceil(nominal.columns / _SIDE), math.ceil(nominal.views / _VIEWS)
    middle, last = ((nominal.rows or 1) - 1) / 2, (nominal.rows or 1) - 1
    # Only in the source's own plane does a cone's slice fall on one line.
    faced = np.clip(middle + nominal.shift_v_px[0], 0, last)
    row = float(faced if nominal.crosses_slices else _fullest(without_stage(scan.row_signal)))
    reach = math.ceil(abs(math.sin(math.radians(nominal.lean_deg))) * nominal.columns / factor)
    along = factor * np.arange(-(reach := min(reach, int(middle) // factor)), reach + 1)
    sinogram, lines = _upright(scan, view_step, row + along, factor)

    used = scan.used[::view_step]
    fan = nominal.fan and FanBeam(**vars(nominal.fan))
    flat = ScanGeometry(
        nominal.angles_deg[::view_step][used],
        nominal.columns,
        pixel_size=nominal.pixel_size,
        centre_px=nominal.centre_px,
        fan=fan,
    )
    flat, lines = bin_geometry(flat, factor), lines[used]
    if scan.specimen == "plate":
        lines -= lines.mean(axis=(1, 2), keepdims=True)
    start = 0 if keeps_centre else _mirrored_step(lines.mean(axis=1), flat)
    steps = np.unique([0, *(start + sign * step for step in _STEPS for sign in (1, -1))])
    steps = steps[abs(flat.centre_px + steps / 2 - (flat.columns - 1) / 2) <= flat.columns / 2]
    flat = replace(flat, centre_px=flat.centre_px + start / 2)
    width = output_grid(flat).size
    slices = _backprojected(lines, flat, nominal.lean_deg, width, steps - start)
    centres = nominal.centre_px + steps / 2 * factor / math.cos(math.radians(nominal.axis_tilt_deg))
    likeliest = int(abs(steps - start).argmin())
    return Sweep(sinogram, view_step, row, factor, factor * width, centres, likeliest, slices)


def _fullest(row_signal: NDArray[np.float64]) -> int:
    """A row with much of the object, but not at its end, where a stage may be."""
    shares = np.cumsum(row_signal + np.finfo(float).tiny)
    return int(np.searchsorted(shares, shares[-1] / 2))


def pixels_on(geometry: ScanGeometry, u: ArrayLike, upright_row: ArrayLike) -> NDArray[np.float64]:
    """[column, row] of the points `u` pixels from the nominal axis, in an upright view's row."""
    pivot = ((geometry.rows or 1) - 1) / 2 + geometry.shift_v_px[0]
    along = np.subtract(upright_row, pivot)
    turned = np.add(u, 1j * along) * np.exp(-1j * np.deg2rad(geometry.axis_tilt_deg))
    return np.array([geometry.centre_px + turned.real, pivot + turned.imag])


def _upright(
    scan: PreparedScan, step: int, upright_rows: NDArray[np.floating], factor: int
) -> tuple[Values, Values]:
    """Of every `step`th view: the middle one of these rows, and all of them binned."""
    geometry = scan.geometry
    u = np.arange(geometry.columns) - geometry.centre_px
    columns, rows = pixels_on(geometry, u, upright_rows[:, None])
    rows = rows.clip(0, (geometry.rows or 1) - 1)
    band = slice(math.floor(rows.min()), math.ceil(rows.max()) + 1, factor)
    places = np.array([(rows - band.start) / factor, columns])
    sample = partial(ndimage.map_coordinates, coordinates=places, order=1, mode="nearest")
    count = step * max(1, _VALUES_AT_ONCE // (len(range(band.stop)[band]) * geometry.columns))
    middles, parts = [], []
    for first in range(0, geometry.views, count):
        lines = np.array([*map(sample, scan.read(band, slice(first, first + count, step))[0])])
        middles.append(lines[:, len(upright_rows) // 2].copy())
        parts.append(binned(lines, 1, factor))
    return np.concatenate(middles), np.concatenate(parts)


def _mirrored_step(sinogram: Values, geometry: ScanGeometry) -> int:
    """From the nominal centre to the one that opposite views mirror about, in half pixels."""
    degrees = geometry.angles_deg
    if not (views := opposite_views(degrees)):
        return 0
    first, opposite = sinogram[views].astype(float)
    if covered_arc_deg(degrees, 360.0)[1] == 360:  # The mean of a full turn mirrors in a fan too.
        first = opposite = sinogram.mean(axis=0, dtype=float)
    steps = np.arange(2 * geometry.columns - 1) - math.floor(2 * geometry.centre_px)
    misfits = [mirror_misfit(first, opposite, geometry.centre_px + step / 2) for step in steps]
    return int(steps[np.argmin(misfits)])


def _backprojected(
    lines: Values, geometry: ScanGeometry, lean_deg: float, width: int, steps: NDArray[np.int64]
) -> Values:
    """(step, y, x), `width` pixels wide. A moved centre shifts the views, so all share the rest."""
    left, right = fade_widths(geometry)
    wide = on_columns(geometry, range(-left, geometry.columns + right))
    weights = np.broadcast_to(ray_weights(wide), (wide.views, wide.columns)).astype("f4")
    length = 2 * fft.next_fast_len(wide.columns + width // 2, real=True)
    response = 2 * ramp_response(length) * filter_window("shepp_logan", length)
    response = (response / geometry.pixel_size_at_axis).astype("f4")
    faded = np.pad(lines, ((0, 0), (0, 0), (left, right)), "linear_ramp")

    size = min(width, _SIDE)
    y, x = (np.indices((size, size), "f4") - (size - 1) / 2) * (width / size)
    inside = np.hypot(x, y) <= width / 2
    x, y, count = x[inside], -y[inside], lines.shape[1]
    spread = geometry.pixel_size_at_axis / geometry.fan.source_origin if geometry.fan else 0.0
    lean, sums = math.radians(lean_deg), np.zeros((len(steps), x.size), "f4")
    for view, weight, turn in zip(faded, weights, np.deg2rad(wide.angles_deg), strict=True):
        # In half pixels, and periodic, so that nothing lies past its ends.
        filtered = fft.irfft(fft.rfft(view * weight, length) * response, 2 * length).ravel()
        cos, sin = math.cos(turn), math.sin(turn)
        depth = y * cos - x * sin
        near = 1 / np.maximum(1 + depth * (spread * math.cos(lean)), 0.1)
        places = np.rint(2 * ((x * cos + y * sin) * near + wide.centre_px)).astype(np.intp)
        if count > 1:
            line = np.rint(count // 2 - depth * math.sin(lean) * near).clip(0, count - 1)
            places += 2 * length * line.astype(np.intp)
        places %= filtered.size
        near *= near
        for total, step in zip(sums, steps, strict=True):
            total += np.roll(filtered, -step).take(places) * near
    slices = np.zeros((len(steps), size, size), "f4")
    slices[:, inside] = sums * math.cos(lean)
    return slices
