"""The README's picture: measured scans by plain FBP as their files describe them, and by default.

python benchmarks/readme_picture.py DATA docs/before_after.png
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measured_images import fitted, opened

from tomocal.workflow import apply_geometry
from tomocal.workflow.slabs import Volume

# Each scan's title, and half of the width that is shown.
SHOWN = {
    "needle": ("Electron tilt series: shifts", 56),
    "tooth": ("Synchrotron: axis and rings", 165),
    "ta": ("Laboratory CT: beam hardening", 265),
}

if __name__ == "__main__":
    data, out = map(Path, sys.argv[1:])
    figure = Figure(figsize=(9, 6.1), layout="constrained")
    panels = figure.subplots(2, len(SHOWN))
    for (name, (title, half)), column in zip(SHOWN.items(), panels.T, strict=True):
        fit, scan = fitted(data, name), opened(data, name, stripes=False, hardening="off")
        stated = apply_geometry(scan, scan.geometry, "fbp").calibration
        before = Volume(scan, stated).reconstructed(slice(fit.row, fit.row + 1))[0]
        part = tuple(slice(max(0, at - half), at + half) for at in fit.middle)
        for axes, image in zip(column, (before, fit.calibration.image), strict=True):
            axes.imshow(image[part], "gray", vmin=0, vmax=1.1 * np.percentile(image[part], 99))
            axes.set(xticks=[], yticks=[])
        column[0].set_title(title, fontsize=11)
    for axes, label in zip(panels[:, 0], ("As scanned", "By tomocal"), strict=True):
        axes.set_ylabel(label, fontsize=13)
    figure.savefig(out, dpi=100)
