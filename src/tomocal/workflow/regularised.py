"""A regularised volume in slabs that overlap, so that no seam shows."""

import torch
from torch import Tensor

from tomocal.calibration.direct import Measurements, read_levelled
from tomocal.calibration.result import Calibration, Regularisation
from tomocal.geometry import ImageGrid, ScanGeometry
from tomocal.operators.resampling import levelled
from tomocal.reconstructors.regularised import Problem, regularised
from tomocal.scans import PreparedScan
from tomocal.workflow.source import imaged_source

# The prior's pull has died away after this many slices.
OVERLAP = 4
# Up to so many values in a slice, so many are solved together: the kernels take 16 at a time.
_WINDOWS = ((4e5, 32), (1.1e6, 16))


def regularised_rows(scan: PreparedScan, calibration: Calibration, rows: slice) -> Tensor:
    chosen, geometry = calibration.imaging.regularisation, calibration.geometry
    assert chosen is not None
    window = window_around(geometry, chosen, rows)
    data = read_levelled(imaged_source(scan, calibration), geometry, window)
    problem = problem_of(data, calibration, chosen)
    volume = regularised(problem, chosen.strength, chosen.contrast)
    margin = (chosen.size - calibration.grid.size) // 2
    inner = slice(margin, chosen.size - margin)
    volume = volume[rows.start - window.start : rows.stop - window.start, inner, inner]
    return volume[:, calibration.grid.middle_rows(calibration.depth)].contiguous()


def problem_of(data: Measurements, calibration: Calibration, chosen: Regularisation) -> Problem:
    used = torch.from_numpy(calibration.used)
    return Problem(
        data.values[0, used],
        data.weights[0, used],
        levelled(calibration.geometry, data.values.shape[2]).select_views(calibration.used),
        ImageGrid(chosen.size, calibration.grid.pixel_size),
        chosen.noise,
        chosen.signed,
        chosen.truncated,
    )


def slab_rows(geometry: ScanGeometry, chosen: Regularisation) -> int:
    """1 if slices are so large that each is solved by itself."""
    values = max(chosen.size**2, geometry.views * geometry.columns)
    window = next((rows for most, rows in _WINDOWS if values <= most), None)
    if window is None:
        return 1
    return window if (geometry.rows or 1) <= window else window - 2 * OVERLAP


def window_around(geometry: ScanGeometry, chosen: Regularisation, rows: slice) -> slice:
    """The rows that are solved for `rows`. At the stack's ends it is no thinner."""
    if slab_rows(geometry, chosen) == 1:
        return rows
    count = geometry.rows or 1
    first = max(0, min(rows.start - OVERLAP, count - 2 * OVERLAP - 1))
    return slice(first, min(count, max(rows.stop + OVERLAP, 2 * OVERLAP + 1)))
