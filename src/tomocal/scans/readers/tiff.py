"""The images in a TIFF file."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from tomocal.errors import InputError, reading
from tomocal.scans import limits, units
from tomocal.scans.readers.hyperstack import ome_pixels, split_pages
from tomocal.scans.readers.images import ImageFile, Page, check_channel

_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_JPEG = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)


def list_tiff(path: Path, channel: int | None, is_scan: bool) -> ImageFile:
    with _open(path) as file:
        pages = _list_pages(path, file)
        stacks, noun = split_pages(path, file, len(pages), not is_scan and channel is None)
        colours, pixel = _colours(file.pages.first), _pixel(file)
    if len(stacks) > 1:
        if channel is None:
            raise InputError(
                f"{path} is a hyperstack of {len(stacks)} {noun}, but a scan is one stack. "
                f"Pick one with channel=N, from 0 to {len(stacks) - 1}."
            )
        check_channel(path, channel, len(stacks))
        return ImageFile("TIFF", [pages[k] for k in stacks[channel]], len(stacks), *pixel)
    if colours > 1:
        check_channel(path, channel, colours)
        pages = [replace(page, colour=channel) for page in pages]
    return ImageFile("TIFF", [pages[k] for k in stacks[0]], colours, *pixel)


@contextmanager
def _open(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile only logs a broken chain of pages, and goes on with the pages before the break."""
    problems: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
            problems.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            yield file
            if problems:
                raise ValueError("its list of images is broken")
    finally:
        logger.removeFilter(note)


def _list_pages(path: Path, file: tifffile.TiffFile) -> list[Page]:
    pages = []
    for index, frame in enumerate(file.pages):
        page = frame.aspage()
        if page.is_reduced:
            continue
        if page.imagedepth > 1 or page.dtype is None:
            raise InputError(f"{path} holds no plain images. Export it as a stack in grey levels.")
        shape = (page.imagelength, page.imagewidth)
        limits.check_shape(str(path), (shape[0], 1, shape[1]))
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        limits.check_complete(path, max(ends))
        is_plain = page.is_final and page.samplesperpixel == 1 and _greys(page) is None
        offset = page.dataoffsets[0] if is_plain else None
        dtype, lossy = page.dtype.newbyteorder(file.byteorder), page.compression in _JPEG
        pages.append(Page(path, index, shape, dtype, _decode, offset, lossy=lossy))
    if not pages:
        raise ValueError("it holds no images")
    # Past 4 GiB, ImageJ lists only the first image and stores the others straight after it.
    first, stated = pages[0], int((file.imagej_metadata or {}).get("images", 1))
    if len(pages) == 1 < stated and first.offset is not None:
        limits.check_shape(str(path), (stated, first.shape[0], first.shape[1]))
        size = first.shape[0] * first.shape[1] * first.dtype.itemsize
        limits.check_complete(path, first.offset + stated * size)
        return [replace(first, index=k, offset=first.offset + k * size) for k in range(stated)]
    return pages


def _decode(path: Path, indices: list[int]) -> Iterator[NDArray[Any]]:
    with tifffile.TiffFile(path) as file:
        for index in indices:
            page = file.pages[index].aspage()
            image = page.asarray()
            if "S" in page.axes:
                yield np.moveaxis(image, page.axes.index("S"), -1)[..., : _colours(page)]
            else:
                yield image if (greys := _greys(page)) is None else greys[image]


def _colours(page: tifffile.TiffPage) -> int:
    if page.photometric == tifffile.PHOTOMETRIC.RGB:
        return 3
    return page.samplesperpixel - sum(extra in _ALPHA for extra in page.extrasamples)


def _greys(page: tifffile.TiffPage) -> NDArray[np.uint8] | None:
    """The levels of a grey palette. ImageJ's, and any in colour, only display the values."""
    palette = page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
    if palette is None or page.bitspersample > 8 or page.parent.is_imagej:
        return None
    if np.ptp(palette, axis=0).any():
        return None
    return (palette[0] >> 8 if palette.max() > 255 else palette[0]).astype("u1")


def _pixel(file: tifffile.TiffFile) -> tuple[tuple[float, str] | None, float]:
    """Its size and aspect, by OME or ImageJ: a plain resolution is usually a printer's 72 dpi."""
    if images := ome_pixels(file):
        size, height = (float(images[0].get(f"PhysicalSize{axis}", 0)) for axis in "XY")
        unit = units.length_unit(images[0].get("PhysicalSizeXUnit", "um"))
    else:
        size, height = (1 / per_unit if per_unit else 0 for per_unit in file.pages.first.resolution)
        unit = units.length_unit(str((file.imagej_metadata or {}).get("unit")))
    if not (unit and 0 < size < np.inf):
        return None, 1.0
    return units.readable(size, unit), height / size or 1.0
