"""preview.html: what was understood of a scan, a view, a sinogram, and a sweep of the axis."""

from pathlib import Path
from typing import Any

import numpy as np

from tomocal.geometry.travel import leaves_circle
from tomocal.reporting.pages import write_page
from tomocal.reporting.pictures import THINNEST, Values, grey_window, picture, scale_bar
from tomocal.reporting.preview.sweep import Sweep, axis_sweep, pixels_on
from tomocal.scans import PreparedScan

PREVIEW = "preview.html"


def write_preview(scan: PreparedScan, out: Path, keeps_centre: bool) -> Path:
    """With `keeps_centre`, the sweep starts from the nominal axis."""
    scan = scan.unbinned
    sweep = axis_sweep(scan, keeps_centre)
    window = grey_window([sweep.slices[sweep.likeliest]], scan.specimen == "plate")
    return write_page(
        out,
        Path(__file__).parent,
        {},
        PREVIEW,
        scan=scan,
        sweep=sweep,
        nominal=scan.first_column + scan.geometry.centre_px,
        centres=[round(float(scan.first_column + centre), 2) for centre in sweep.centres],
        slices=[picture(one, window) for one in sweep.slices],
        bar=scale_bar(sweep.width_px, scan.geometry.pixel_size_at_axis, scan.length_unit),
        sinogram=_as_read(sweep.sinogram),
        view=_view(scan, sweep) if scan.input_rows >= THINNEST else None,
        keeps_centre=keeps_centre,
        is_circle=not (scan.is_helix or scan.geometry.is_warped or leaves_circle(scan.geometry)),
    )


def _as_read(values: Values) -> dict[str, Any]:
    low, high = np.percentile(values, [0.2, 99.8]).tolist()
    window = low, high if high > low else low + 1
    return {"picture": picture(values, window), "window": window}


def _view(scan: PreparedScan, sweep: Sweep) -> dict[str, Any]:
    """The view nearest to 0° as the input holds it, with the axis and the sinogram's line."""
    geometry = scan.geometry
    index = int(np.where(scan.used, np.abs(geometry.angles_deg), np.inf).argmin())
    image = scan.whole_view(index)
    ends = np.array([-1, 1]) * sum(image.shape)
    axis, line = pixels_on(geometry, 0, sweep.row + ends), pixels_on(geometry, ends, sweep.row)
    lines = np.array([axis.T, line.T]) + np.array([0.5, scan.first_row + 0.5])
    if scan.axis == "horizontal":
        image, lines = image.T, lines[..., ::-1]
    shown = {"shape": image.shape, "lines": lines.round(2).tolist()}
    return _as_read(image) | shown | {"index": index, "degrees": geometry.angles_deg[index]}
