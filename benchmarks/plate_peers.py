"""Other ways to align a tilt series. Each is given the true axis, and returns an .xf table."""

import numpy as np
from scipy import ndimage
from skimage.filters import window
from skimage.registration import phase_cross_correlation
from tilt_series import imod


def upright(views, axis_deg):
    """The views turned so that the axis is +Y, and the .xf that does it."""
    cos, sin = np.cos(np.radians(axis_deg)), np.sin(np.radians(axis_deg))
    xf = np.tile([cos, sin, -sin, cos, 0, 0], (len(views), 1))
    return imod.newstack(views, xf, views.shape[:0:-1]), xf


def stretched_correlation(views, tilts_deg, axis_deg):
    """From the least tilted view outward, each stretched by the cosines' ratio and band-passed."""
    views, xf = upright(views, axis_deg)
    views = ndimage.gaussian_filter(views, (0, 1, 1)) - ndimage.gaussian_filter(views, (0, 8, 8))
    views *= window(("tukey", 0.3), views.shape[1:])
    cosines, first = np.cos(np.radians(tilts_deg)), int(np.abs(tilts_deg).argmin())
    for view in (*range(first + 1, len(views)), *range(first - 1, -1, -1)):
        inner = view + (1 if view < first else -1)
        ratio = cosines[view] / cosines[inner]
        offset = [0, (views.shape[2] - 1) / 2 * (1 - ratio)]
        stretched = ndimage.affine_transform(views[view], np.diag([1, ratio]), offset, order=1)
        down, across = phase_cross_correlation(
            views[inner], stretched, upsample_factor=20, normalization=None
        )[0]
        xf[view, 4:] = (xf[inner, 4:] + np.array([across, down])) * [ratio, 1]
    return xf


def by_etspy(method, views, tilts_deg, axis_deg):
    """Its axis runs along the images' rows of pixels, and it wants bright detail on dark."""
    import etspy.api as etspy

    views, xf = upright(views, axis_deg)
    views = (views.mean((1, 2), keepdims=True) - views).swapaxes(1, 2)
    stack = etspy.TomoStack((views - views.min()).astype("f4"), tilts=tilts_deg[:, None])
    xf[:, 4:] = stack.stack_register(method).shifts.data
    return xf
