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
    """`image` is slice `row` of the grid."""
    motion = record.geometry.motion
    assert motion
    figure = Figure(figsize=(9, 3.4 * len(motion.sizes)), layout="constrained")
    panels = figure.subplots(len(motion.sizes), 2, squeeze=False, width_ratios=(1.1, 1))
    points, pixel = _places(record, row), record.geometry.pixel_size_at_axis
    fields = motion.fields(points) * np.c_[[1, -1, 1]][..., None] / pixel  # y falls down a slice.
    for number, (left, right) in enumerate(panels):
        _course(left, motion, number, record)
        peak = np.abs(motion.courses[record.used, number]).max()
        _field(
            right, shrunk(image), window, peak * fields[number], peak * motion.sizes[number] / pixel
        )
    return figure_uri(figure)


def _places(record: Record, row: int) -> np.ndarray:
    """([x, y, z], down, across), evenly over the picture."""
    shares, grid, voxels = (np.arange(_ARROWS) + 0.5) / _ARROWS, record.grid, record.voxels

    def along(part: slice) -> np.ndarray:
        return (part.start + shares * (part.stop - part.start) - grid.size / 2) * grid.pixel_size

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


def _field(axes: Axes, image: Values, window: Window, moves: np.ndarray, amount: float) -> None:
    rows, columns = image.shape
    axes.imshow(image, "gray", vmin=window[0], vmax=window[1], extent=(0, columns, rows, 0))
    shares, longest = (np.arange(_ARROWS) + 0.5) / _ARROWS, np.hypot(*moves[:2]).max() + 1e-9
    x, y, limit = *np.meshgrid(shares * columns, shares * rows), np.abs(moves[2]).max() + 1e-9
    dots = axes.scatter(x, y, 16, moves[2], cmap="coolwarm", vmin=-limit, vmax=limit)
    scale = longest * _ARROWS / max(rows, columns)
    axes.quiver(x, y, *moves[:2], color="gold", angles="xy", scale_units="xy", scale=scale)
    axes.figure.colorbar(dots, ax=axes, label="pixels toward later slices", shrink=0.85)
    axes.set_title(f"At +{amount:.2g} px. The longest arrow is {longest:.2g} px", fontsize=10)
    axes.set_axis_off()
