"""The 3D operator and FDK against RTK, on one thread. Needs the `rtk` extra.

python benchmarks/volume_speed.py [SIZE ...] [FOLDER]

With the walnut's FOLDER it also times the whole command on that, on all cores. Linux only.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from rtk_peer import Rtk
from timing import timed

from tomocal.geometry import ConeBeam, ImageGrid, ScanGeometry
from tomocal.operators import VolumeOperator

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from closed_forms import relative, volume

VIEWS = 180


def compare(size):
    cone, grid = ConeBeam(4 * size, 8 * size), ImageGrid(size)
    geometry = ScanGeometry(np.arange(VIEWS) * 360 / VIEWS, size, size, pixel_size=2, fan=cone)
    phantom, theirs = volume(grid, size, size / 2, oversampling=1), Rtk(geometry, grid, size, 1)
    views, forward = timed(lambda: theirs.project(phantom))
    back = timed(lambda: theirs.backproject(views))[1]
    image, fdk = timed(lambda: theirs.fdk(views))
    A = VolumeOperator(geometry, grid)
    our_views, our_forward = timed(lambda: A(torch.from_numpy(phantom)))
    our_back = timed(lambda: A.T(our_views))[1]
    our_image, our_fdk = timed(lambda: A.fbp(torch.from_numpy(views)))
    # RTK leaves out what a view does not see, where ours continues the detector's edge.
    line = np.arange(size) - (size - 1) / 2
    seen = (np.hypot(line, line[:, None]) < 0.48 * size) & (abs(line) < 0.43 * size)[:, None, None]
    return (
        f"{size}³: projection and backprojection {our_forward + our_back:.2f} s, "
        f"{(forward + back) / (our_forward + our_back):.1f}× as fast as RTK, "
        f"{relative(our_views, views):.2%} apart; FDK {our_fdk:.2f} s, {fdk / our_fdk:.1f}×, "
        f"{relative(our_image.numpy()[seen], image[seen]):.2%} apart where every view sees, "
        f"{relative(our_image, image):.2%} in the whole cube"
    )


def whole_command(path):
    with np.load(path) as file:
        views, angles = file["sinogram"].astype(np.float32), file["angles"]
    geometry = ScanGeometry(
        angles, 256, 256, pixel_size=0.4, centre_px=128.12, fan=ConeBeam(210.66, 553.74)
    )
    beam = [
        f"operator.{name}={value}"
        for name, value in (*vars(geometry.fan).items(), ("pixel_size", 0.4))
    ]
    with tempfile.TemporaryDirectory() as out:
        settings = f"scan={path}", "operator=cone", *beam, f"out={out}", "progress=false"
        process = subprocess.Popen([sys.executable, "-m", "tomocal", "calibrate", *settings])
        (_, status, usage), seconds = timed(lambda: os.wait4(process.pid, 0))
    assert status == 0
    Rtk(geometry, ImageGrid(8), 8, os.cpu_count()).fdk(views)  # Loads ITK's classes.
    theirs = Rtk(geometry, ImageGrid(256, geometry.pixel_size_at_axis), 256, os.cpu_count())
    fdk, peak = timed(lambda: theirs.fdk(views))[1], usage.ru_maxrss * 1024 / 1e9
    return f"walnut: {seconds:.0f} s, {seconds / fdk:.1f}× RTK's FDK, {peak:.1f} GB"


if __name__ == "__main__":
    # First, since a child's peak memory starts from its parent's.
    for folder in (one for one in sys.argv[1:] if not one.isdigit()):
        print(whole_command(Path(folder, "walnut.npz")), flush=True)
    torch.set_num_threads(1)
    compare(16)  # Compiles the kernels.
    for size in [int(one) for one in sys.argv[1:] if one.isdigit()] or (128, 256):
        print(compare(size), flush=True)
