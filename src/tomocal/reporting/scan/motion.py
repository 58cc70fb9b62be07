"""A motion in a scan's report: each field's course, and the field over a picture of the object."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tomocal.geometry import Motion
from tomocal.record import Record
from tomocal.reporting.pictures import Values, Window, shrunk
from tomocal.reporting.scan.figures import FAINT, INK, figure_uri

_ARROWS = 14


def motion_plot(record: Record, image: Values, window: Window, row: int) -> str:
    """`image` is slice `row` of the grid, or a plate's middle plane."""
    motion = record.geometry.motion
    assert motion
    figure = Figure(figsize=(9, 3.4 * len(motion.sizes)), layout="constrained")
    panels = figure.subplots(len(motion.sizes), 2, squeeze=False, width_ratios=(1.1, 1))
    points, pixel = _places(record, row), record.geometry.pixel_size_at_axis
    x, y, z = motion.fields(points).swapaxes(0, 1) / pixel
    # Across and down the picture, and out of it.
    fields = np.stack([x, z, y] if record.plate else [x, -y, z], axis=1)
    outward = "out of the plate" if record.plate else "toward later slices"
    for number, (left, right) in enumerate(panels):
        _course(left, motion, number, record)
        peak = np.abs(motion.courses[record.used, number]).max()
        amount = peak * motion.sizes[number] / pixel
        _field(right, shrunk(image), window, peak * fields[number], amount, outward)
    return figure_uri(figure)


def _places(record: Record, row: int) -> np.ndarray:
    """([x, y, z], down, across), evenly over the picture."""
    shares, grid, voxels = (np.arange(_ARROWS) + 0.5) / _ARROWS, record.grid, record.voxels

    def along(part: slice) -> np.ndarray:
        return (part.start + shares * (part.stop - part.start) - grid.size / 2) * grid.pixel_size

    if record.plate:
        length = (record.geometry.rows or 1) * record.geometry.pixel_size
        x, z = along(slice(0, grid.size)), (shares[:, None] - 0.5) * length
        return np.stack(np.broadcast_arrays(x, 0.0, z))
    height = record.slice_heights[row - voxels.z.start]
    return np.stack(np.broadcast_arrays(along(voxels.x), -along(voxels.y)[:, None], height))


def _course(axes: Axes, motion: Motion, number: int, record: Record) -> None:
    order = np.flatnonzero(record.used)[np.argsort(motion.times[record.used], kind="stable")]
    size = motion.sizes[number] / record.geometry.pixel_size_at_axis
    course, reach = (
        size * motion.courses[order, number],
        1.96 * size * motion.course_sd[order, number],
    )
    axes.fill_between(motion.times[order], course - reach, course + reach, color=FAINT, linewidth=0)
    axes.plot(motion.times[order], course, color=INK, linewidth=1.2)
    axes.axhline(size * motion.shown[number], color="0.5", linewidth=0.8, linestyle="--")
    axes.set(xlabel="Share of the scan", ylabel="pixels, RMS over the object", xlim=(0, 1))
    axes.set_title(f"Course of field {number + 1}", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)


def _field(
    axes: Axes, image: Values, window: Window, moves: np.ndarray, amount: float, outward: str
) -> None:
    rows, columns = image.shape
    axes.imshow(image, "gray", vmin=window[0], vmax=window[1], extent=(0, columns, rows, 0))
    shares, longest = (np.arange(_ARROWS) + 0.5) / _ARROWS, np.hypot(*moves[:2]).max() + 1e-9
    x, y, limit = *np.meshgrid(shares * columns, shares * rows), np.abs(moves[2]).max() + 1e-9
    dots = axes.scatter(x, y, 16, moves[2], cmap="coolwarm", vmin=-limit, vmax=limit)
    scale = longest * _ARROWS / max(rows, columns)
    axes.quiver(x, y, *moves[:2], color="gold", angles="xy", scale_units="xy", scale=scale)
    axes.figure.colorbar(dots, ax=axes, label=f"pixels {outward}", shrink=0.85)
    axes.set_title(f"At +{amount:.2g} px. The longest arrow is {longest:.2g} px", fontsize=10)
    axes.set_axis_off()
