"""IMOD's formulas, for images as IMOD sees them: (view, y, x)."""

import shlex

import numpy as np
from scipy import ndimage


def matrices(xf):
    return xf[:, :4].reshape(-1, 2, 2)


def axis_angle_deg(xf):
    turns = np.arctan2(xf[:, 2], xf[:, 0])
    return -np.degrees(np.angle(np.exp(1j * turns).mean()))


def apart_deg(first, second, period=360):
    return abs((first - second + period / 2) % period - period / 2)


def landmark_error(xf, tilts_deg, landmarks, shape):
    """The RMS distance in raw pixels between landmarks and their triangulated points."""
    centred = landmarks - (np.array(shape[::-1]) - 1) / 2
    aligned = np.einsum("vij,vpj->vpi", matrices(xf), centred) + xf[:, None, 4:]
    rays = np.column_stack([np.cos(np.radians(tilts_deg)), np.sin(np.radians(tilts_deg))])
    across = aligned[..., 0] - rays @ np.linalg.lstsq(rays, aligned[..., 0], rcond=None)[0]
    along = aligned[..., 1] - aligned[..., 1].mean(axis=0)
    raw = np.einsum("vij,vpj->vpi", np.linalg.inv(matrices(xf)), np.stack([across, along], -1))
    return float(np.sqrt(np.square(raw).sum(axis=-1).mean()))


def newstack(views, xf, size, offset=(0, 0)):
    """`size` is (x, y), as for -size. `offset` is the middle of what is taken, once transformed."""
    y, x = np.indices(size[::-1])
    places = np.stack([x, y], -1) - (np.array(size) - 1) / 2 + offset
    middle = (np.array(views.shape[:0:-1]) - 1) / 2
    aligned = []
    for view, matrix, row in zip(views, matrices(xf), xf, strict=True):
        raw = (places - row[4:]) @ np.linalg.inv(matrix).T + middle
        aligned.append(ndimage.map_coordinates(view, raw.T[::-1], order=1, cval=view.mean()).T)
    return np.stack(aligned)


def tomogram(aligned, tilts_deg, thickness):
    """(z, y, x), as `tilt` and then `trimvol -rx` leave it: x·cos θ + z·sin θ is a view's x."""
    width = aligned.shape[-1]
    padded = np.pad(aligned, ((0, 0), (0, 0), (width // 2, width // 2)), "edge")
    ramp = np.fft.rfftfreq(padded.shape[-1])
    views = np.fft.irfft(np.fft.rfft(padded) * ramp, padded.shape[-1])
    x, z = np.arange(width) - (width - 1) / 2, np.arange(thickness) - (thickness - 1) / 2
    volume = 0
    for view, tilt in zip(views, np.radians(tilts_deg), strict=True):
        at = x * np.cos(tilt) + z[:, None] * np.sin(tilt) + (view.shape[-1] - 1) / 2
        at = at.clip(0, view.shape[-1] - 1.001)
        volume = (
            volume + view[:, at.astype(int)] * (1 - at % 1) + view[:, at.astype(int) + 1] * (at % 1)
        )
    return volume.transpose(1, 0, 2)


def run_script(folder, views):
    """The tomogram of the unbinned `imod.sh` in `folder`."""
    words = shlex.split((folder / "imod.sh").read_text(), comments=True)

    def option(name, usual=None):
        return np.array(words[words.index(name) + 1].split(","), float) if name in words else usual

    xf, size = np.loadtxt(folder / "alignment.xf"), option("-size").astype(int)
    aligned = newstack(views, xf, tuple(size), option("-offset", (0, 0)))
    aligned = aligned if option("-LOG") is None else np.log(aligned + option("-LOG"))
    volume = tomogram(aligned, np.loadtxt(folder / "angles.tlt"), int(option("-THICKNESS")[0]))
    added, factor = option("-SCALE", (0, 1))
    return (volume + added) * factor


def handedness(volume):
    """+1 if `specimens.hand` is right-handed in this (z, y, x) array, and −1 if it is mirrored."""
    smooth = ndimage.gaussian_filter(volume, 1.0)
    peaks = np.argwhere(smooth == ndimage.maximum_filter(smooth, 7))
    beads = peaks[np.argsort(smooth[tuple(peaks.T)])[-4:], ::-1]
    return int(np.sign(np.linalg.det(beads[1:] - beads[0])))
