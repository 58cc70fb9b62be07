"""The README's picture: the measured needle, as its file describes it and as calibrated.

python benchmarks/readme_picture.py DATA docs/needle.png
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tomocal.scans import open_scan
from tomocal.workflow import calibrate_scan, reconstruct_slabs

HALF_WIDTH = 64

if __name__ == "__main__":
    data, out = map(Path, sys.argv[1:])
    scan = open_scan(data / "needle/HAADF.mrc", data / "needle/HAADF.rawtlt")
    fit = calibrate_scan(scan, reconstruction="fbp")
    found, (y, x) = fit.calibration, fit.middle
    figure = Figure(figsize=(7.8, 5.2), layout="constrained")
    panels = figure.subplots(2, 2, width_ratios=(2 * HALF_WIDTH, scan.geometry.rows))
    white = np.percentile(found.image, 99.9)
    geometries = {"As scanned": scan.geometry, "Calibrated": found.geometry}
    for (title, geometry), row in zip(geometries.items(), panels, strict=True):
        volume = np.concatenate(list(reconstruct_slabs(scan, replace(found, geometry=geometry))))
        down, across = (slice(max(0, at - HALF_WIDTH), at + HALF_WIDTH) for at in (y, x))
        cuts = volume[fit.row, down, across], volume[:, down, x].T
        for axes, cut in zip(row, cuts, strict=True):
            axes.imshow(cut, "gray", vmin=0, vmax=1.1 * white)
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(title, fontsize=13)
    panels[0, 0].set_title("Across the needle")
    panels[0, 1].set_title("Along it")
    figure.savefig(out, dpi=100)
