"""Line integrals by ASTRA, on a detector finer than the scan's."""

import astra
import numpy as np
from scipy import ndimage

SAMPLES = 3


def project(specimen, motion):
    """(view, row, point), with SAMPLES points in each column."""
    turn = np.radians(motion.angles)
    ray = np.column_stack([np.sin(turn), -np.cos(turn)])
    across = np.column_stack([np.cos(turn), np.sin(turn)]) / specimen.pixel
    middle = (motion.columns - 1) / 2 - motion.axis
    vectors = np.hstack([ray, middle[:, None] * across, across / SAMPLES])
    detector = astra.create_proj_geom("parallel_vec", motion.columns * SAMPLES, vectors)
    grid = astra.create_vol_geom(*specimen.slices.shape[1:])
    projector = astra.create_projector("linear", detector, grid)
    try:
        operator = astra.OpTomo(projector)
        sinograms = np.stack([operator.FP(image) for image in specimen.slices.astype("f4")], 1)
    finally:
        astra.projector.delete(projector)
    sinograms = sinograms.astype(float) * specimen.pixel
    return _row_shares(specimen, motion) @ sinograms if motion.tilt_series else sinograms


def binned(fine):
    return fine.reshape(*fine.shape[:-1], -1, SAMPLES).mean(-1)


def escaping_share(specimen, motion, depth_in, depth_out):
    """The share of each ray's fluorescence that reaches a detector at right angles to the beam.

    The depths are optical, along the specimen's thickest chord. The share is smooth, so a coarse
    grid that turns with the beam is enough.
    """
    image, size = specimen.slices[0], 72
    half = (len(image) - 1) / 2
    image = ndimage.gaussian_filter(image, half / size)
    line = np.linspace(-half, half, size)
    points = (line + 1j * line[:, None]) * np.exp(1j * np.radians(motion.angles))[:, None, None]
    turned = ndimage.map_coordinates(image, [half - points.imag, half + points.real], order=1)
    turned /= turned.sum(1).max()
    depth = depth_in * turned.cumsum(1) + depth_out * turned.cumsum(2)
    weights = turned + 1e-9
    shares = (weights * np.exp(-depth)).sum(1) / weights.sum(1)
    pairs = zip(motion.across(SAMPLES), shares, strict=True)
    return np.stack([np.interp(u, line * specimen.pixel, share) for u, share in pairs])[:, None]


def _row_shares(specimen, motion):
    """How much of each slice's thickness falls on each row: (view, row, slice)."""
    count = len(specimen.slices)
    heights = (np.arange(count) - (count - 1) / 2) * specimen.pixel + (motion.rows - 1) / 2
    apart = heights + motion.along[:, None, None] - np.arange(motion.rows)[:, None]
    return np.clip((1 + specimen.pixel) / 2 - np.abs(apart), 0, specimen.pixel)
