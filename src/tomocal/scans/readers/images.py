"""Images in files, seen as one array of grey levels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError, reading
from tomocal.scans import limits
from tomocal.scans.mapped import MappedArray

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

Decoder = Callable[[Path, list[int]], Iterator[NDArray[Any]]]


@dataclass(frozen=True)
class Page:
    """One image. `decode` gives a file's pages as (row, column) or (row, column, colour).

    `offset` is where the pixels start, if they are stored plainly. `colour` picks one.
    """

    path: Path
    index: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    decode: Decoder
    offset: int | None = None
    colour: int | None = None
    lossy: bool = False


@dataclass(frozen=True)
class ImageFile:
    """`channels` counts those that the file offered; the `pages` are of one."""

    format: str
    pages: list[Page]
    channels: int = 1
    pixel_size: tuple[float, str] | None = None
    pixel_aspect: float = 1.0


class Pages:
    """Images as one 3D array, decoded one at a time."""

    def __init__(self, pages: list[Page]) -> None:
        for page in pages:
            if page.shape != pages[0].shape:
                raise InputError(
                    f"Image {page.index} of {page.path} is {limits.describe(page.shape)}, but the "
                    f"first of the series is {limits.describe(pages[0].shape)}. Remove the odd one."
                )
        self._pages = pages
        self.shape = (len(pages), *pages[0].shape)
        self.dtype = np.result_type(*{page.dtype for page in pages})
        is_plain = all(page.offset is not None for page in pages)
        self.compressed_chunks = None if is_plain else (1, *pages[0].shape)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        images = []
        for path, group in groupby(self._pages[key[0]], lambda page: page.path):
            pages = list(group)
            with reading(path):
                if any(page.offset is None for page in pages):
                    decoded = pages[0].decode(path, [page.index for page in pages])
                    images += [
                        _grey(page, image)[key[1:]].copy()
                        for page, image in zip(pages, decoded, strict=True)
                    ]
                else:
                    images += [
                        MappedArray(path, p.offset or 0, p.shape, p.dtype)[key[1:]] for p in pages
                    ]
        return np.stack(images)


def check_channel(name: object, channel: int | None, channels: int) -> None:
    if channel is not None and channel >= channels:
        remedy = f"Choose from 0 to {channels - 1}." if channels > 1 else "Remove channel."
        raise InputError(
            f"channel={channel} does not fit {name}, which has {channels} "
            f"channel{'s' * (channels > 1)}. {remedy}"
        )


def _grey(page: Page, image: NDArray[Any]) -> NDArray[Any]:
    if image.ndim == 2:
        return image
    if page.colour is not None:
        return image[..., page.colour]
    # Lossy compression leaves the colours of a grey image a level or two apart.
    if (np.ptp(image, axis=-1) > 2 * page.lossy).any():
        raise InputError(
            f"{page.path} holds colour images: their channels differ. Export the scan in grey "
            f"levels, or pick one with channel=N, from 0 to {image.shape[-1] - 1}."
        )
    return image[..., 0]
