"""How alike views are, whatever their sideways shift."""

import numpy as np
from numpy.typing import NDArray

from tomocal.scans.frames import Frames, is_measured

Values = NDArray[np.float32]

# An order is believed if its roughness is under this share of another's.
CLEARLY_SMOOTHER = 0.8

_MOST_FREQUENCIES = 256
_BLOCK_VALUES = 2**22


def mismatches(first: Values, second: Values) -> NDArray[np.float64]:
    """The squared difference of each pair of views at its best shift. `second` may be one view."""
    # Fine detail is mostly noise, and changes with sub-pixel shifts.
    keep = min(max(4, (first.shape[-1] // 2 + 1) // 4), _MOST_FREQUENCIES)
    size = 32 * keep
    second = np.broadcast_to(second, first.shape)
    count = max(1, _BLOCK_VALUES // max(size, first[0].size))
    found = []
    for start in range(0, len(first), count):
        a, b = (
            np.fft.rfft(views[start : start + count].astype(np.float64))[..., :keep]
            for views in (first, second)
        )
        overlap = np.fft.ifft((a * b.conj()).sum(axis=1), size).real.max(axis=-1) * size
        found.append((np.abs(a) ** 2 + np.abs(b) ** 2).sum(axis=(1, 2)) - 2 * overlap)
    return np.concatenate(found)


def differences(first: Values, second: Values) -> NDArray[np.float64]:
    """Like `mismatches`, with no shift."""
    return np.square(first - second).sum(axis=(-2, -1), dtype=np.float64)


def roughness(views: Values, angles: NDArray[np.float64]) -> float:
    """How much the views differ from their neighbours in angle."""
    path = views[np.argsort(angles, kind="stable")]
    return float(mismatches(path[:-1], path[1:]).sum())


def thumbnails(frames: Frames, rows: slice, shape: tuple[int, int]) -> Values:
    """Every frame's raw `rows`, averaged down to at most `shape`."""
    views, height, width = frames.shape
    height = len(range(height)[rows])
    count = max(1, _BLOCK_VALUES // (height * width))
    # Filled in place, since parts kept between large reads fragment the heap.
    small = np.empty((views, *np.minimum(shape, (height, width))), np.float32)
    for start in range(0, views, count):
        block = frames.read(slice(start, start + count), rows)
        block[~is_measured(block)] = 0
        for axis, most in enumerate(shape, start=1):
            parts = np.array_split(block, min(most, block.shape[axis]), axis)
            block = np.stack([part.mean(axis) for part in parts], axis)
        small[start : start + count] = block
    return small
