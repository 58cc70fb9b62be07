"""A few binned views of a scan, from which its signal and axis are guessed."""

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.geometry.gaps import fill_invalid
from tomocal.geometry.sampling import spread
from tomocal.scans.frames import Frames, is_measured

Images = NDArray[np.float32]

_VIEWS = 16
_SIDE = 256
# An object on a stage has between these shares of its signal.
_LIGHTEST, _LIGHTER = 0.02, 0.35


def overview(frames: Frames) -> NDArray[np.float32]:
    """(view, row, column) with at most about 256 pixels a side, finite everywhere."""
    views, rows, columns = frames.shape
    images = []
    for view in spread(views, _VIEWS if rows > 16 else 4 * _VIEWS):
        image = frames.read(np.array([view]))
        finite = is_measured(image)
        if finite.any():
            if not finite.all():
                image[~finite] = np.median(image[finite])
                fill_invalid(image, finite)
            images.append(binned(image[0], bin_side(rows), bin_side(columns)))
    if not images:
        raise InputError(f"{frames.name} holds only NaN or infinite values. Export it again.")
    return np.stack(images)


def bin_side(pixels: int) -> int:
    """How many of a side's `pixels` make one of the overview's."""
    return -(-pixels // _SIDE)


def on_detector(mask: NDArray[np.bool_], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """A mask of the overview, for the whole images."""
    places = (
        (np.arange(n) // bin_side(n)).clip(max=m - 1)
        for n, m in zip(shape, mask.shape, strict=True)
    )
    return mask[np.ix_(*places)]


def binned(images: NDArray[np.float32], down: int, across: int) -> NDArray[np.float32]:
    """Means over blocks of the last two axes."""
    *leading, rows, columns = images.shape
    rows, columns = rows // down, columns // across
    blocks = images[..., : rows * down, : columns * across]
    return blocks.reshape(*leading, rows, down, columns, across).mean(axis=(-3, -1))


def shows_two_directions(images: NDArray[np.float32]) -> bool:
    """Whether the views are images rather than strips, so that the axis could lie either way."""
    rows, columns = images.shape[1:]
    return min(rows, columns) >= 16 and columns <= 4 * rows


def borders(images: NDArray[np.float32]) -> NDArray[np.float32]:
    """The pixels along the left and right edges, as (view, pixel)."""
    width = max(1, images.shape[-1] // 32)
    sides = np.concatenate([images[..., :width], images[..., -width:]], axis=-1)
    return sides.reshape(len(images), -1)


def vacuum_level(images: NDArray[np.float32]) -> float:
    """The level along whichever pair of opposite edges is the more uniform."""
    pairs = [borders(images)]
    if shows_two_directions(images):
        pairs.append(borders(images.swapaxes(1, 2)))
    return float(np.median(min(pairs, key=lambda pair: float(np.median(pair.std(axis=1))))))


def row_signal(
    images: Images, shape: tuple[int, int], rows: range, tilt_deg: float, plate: bool
) -> NDArray[np.float64]:
    """How much of the object each of `rows` holds once the views, of `shape`, are turned upright.

    A plate is in all of them, but shifts cut the outer ones off.
    """
    if plate:
        return np.hanning(len(rows) + 2)[1:-1]
    pitches, tilt = np.divide(shape, images.shape[1:]), np.deg2rad(tilt_deg)
    count, middle = images.shape[1], (rows.start + rows.stop) / 2
    down, across = (np.indices(images.shape[1:]) + 0.5) * pitches[:, None, None]
    along = middle + (down - middle) * np.cos(tilt) + (across - shape[1] / 2) * np.sin(tilt)
    bands = np.floor(along / pitches[0]).clip(-1, count).astype(int).ravel() + 1
    sums = [np.bincount(bands, view.ravel(), count + 2) for view in images - vacuum_level(images)]
    profile = np.median(sums, axis=0) / np.bincount(bands, minlength=count + 2).clip(1)
    return np.interp((np.array(rows) + 0.5) / pitches[0] - 0.5, range(count), profile[1:-1].clip(0))


def without_stage(signal: NDArray[np.float64]) -> NDArray[np.float64]:
    """`row_signal` less a dense part at one end, on which something much lighter stands."""
    dense, step = signal > signal.max() / 2, max(2, len(signal) // 16)
    if dense[0] == dense[-1]:
        return signal
    way = 1 if dense[0] else -1
    rest = signal[::way].copy()
    rest[: int(dense[::way].argmin()) + step] = 0
    stands = (
        rest > _LIGHTEST * signal.max()
    ).mean() > 0.25 and rest.max() < _LIGHTER * signal.max()
    return rest[::way] if stands else signal
