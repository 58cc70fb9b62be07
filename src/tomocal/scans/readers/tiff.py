"""TIFF: one sinogram, a multipage stack, or a file for each view."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.scans import limits, units
from tomocal.scans.files import reading
from tomocal.scans.frames import Frames, Stored
from tomocal.scans.mapped import MappedArray
from tomocal.scans.raw import RawScan
from tomocal.scans.readers.named import frames_like
from tomocal.scans.settings import ScanSettings

_ROLES = {"flat": re.compile(r"flat|white", re.I), "dark": re.compile(r"dark", re.I)}


@dataclass(frozen=True)
class _Page:
    """One image. `offset` is where its pixels start, if they are stored plainly."""

    path: Path
    index: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int | None


class _Pages:
    """Images as one 3D array, decoded one at a time."""

    def __init__(self, pages: list[_Page]) -> None:
        for page in pages:
            if page.shape != pages[0].shape:
                raise InputError(
                    f"Image {page.index} of {page.path} is {limits.describe(page.shape)}, but the "
                    f"first of the series is {limits.describe(pages[0].shape)}. Remove the odd one."
                )
        self._pages = pages
        self.shape = (len(pages), *pages[0].shape)
        self.dtype = np.result_type(*{page.dtype for page in pages})

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        images = []
        for path, group in groupby(self._pages[key[0]], lambda page: page.path):
            pages = list(group)
            with reading(path):
                if any(page.offset is None for page in pages):
                    with tifffile.TiffFile(path) as file:
                        images += [file.pages[p.index].asarray()[key[1:]].copy() for p in pages]
                else:
                    images += [
                        MappedArray(path, p.offset or 0, p.shape, p.dtype)[key[1:]] for p in pages
                    ]
        return np.stack(images)


def read_tiff(path: Path, settings: ScanSettings) -> RawScan:
    with _open(path) as file:
        pages = _list_pages(path, file)
        pixel_size = _pixel_size(file)
    stored: Stored = _Pages(pages)
    if len(pages) == 1:
        limits.check_shape(str(path), (pages[0].shape[0], 1, pages[0].shape[1]))
        stored = stored[slice(None), slice(None), slice(None)][0]
    raw = RawScan(Frames.of(str(path), stored, settings.layout), "TIFF")
    if pixel_size:
        raw.pixel_size, raw.length_unit = pixel_size
    return raw


def read_tiff_series(location: Path, settings: ScanSettings, is_scan: bool) -> RawScan:
    """A folder, or a pattern such as `folder/proj_*.tif`, in natural order."""
    found = location.iterdir() if location.is_dir() else location.parent.glob(location.name)
    paths = [p for p in found if p.suffix.lower() in (".tif", ".tiff") and p.name[0] != "."]
    if not paths:
        raise InputError(f"There are no TIFF files in {location}. Name the scan's file or folder.")
    if len(paths) > limits.MAX_VIEWS:
        raise InputError(f"{location} has more than the limit of {limits.MAX_VIEWS:,} views.")
    paths.sort(key=_natural_key)
    fields = {role: [p for p in paths if word.search(p.name)] for role, word in _ROLES.items()}
    fields = {role: some for role, some in fields.items() if is_scan and 0 < len(some) < len(paths)}
    taken = {path for some in fields.values() for path in some}
    views = [path for path in paths if path not in taken]
    families = sorted({re.sub(r"[-+]?\d+(\.\d+)?", "*", path.name) for path in views})
    if not views or (len(families) > 1 and location.is_dir()):
        raise InputError(
            f"{location} holds several series of files: {', '.join(families or fields)[:200]}. "
            "Name the views with a pattern, such as FOLDER/proj_*.tif."
        )
    if len(views) == 1:
        raw = read_tiff(views[0], settings)
    else:
        raw = RawScan(Frames.of(str(location), _stack(views), settings.layout), "TIFF series")
        with _open(views[0]) as file:
            raw.pixel_size, raw.length_unit = _pixel_size(file) or (None, None)
        raw.notes.append(f"Files: {views[0].name} to {views[-1].name}, in natural order.")
        raw.warnings += _numbering_warnings(views)
    for role, some in fields.items():
        setattr(raw, role, frames_like(f"the {role} files in {location}", _stack(some), raw.frames))
    raw.inputs += paths
    return raw


def _natural_key(path: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", path.name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _numbering_warnings(paths: list[Path]) -> list[str]:
    numbers = [[part for part in _natural_key(path) if isinstance(part, int)] for path in paths]
    if len({len(row) for row in numbers}) > 1 or not numbers[0]:
        return []
    steps = np.diff(np.array(numbers, dtype=float), axis=0)
    for column in steps.T[steps.any(axis=0)][:1]:
        if (odd := np.flatnonzero(column != np.median(column))).size:
            return [
                f"The files are numbered unevenly, first between {paths[odd[0]].name} and "
                f"{paths[odd[0] + 1].name}. Check that none is missing or out of order."
            ]
    return []


def _stack(paths: list[Path]) -> _Pages:
    pages = []
    for path in paths:
        with _open(path) as file:
            pages += _list_pages(path, file)
    return _Pages(pages)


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


def _list_pages(path: Path, file: tifffile.TiffFile) -> list[_Page]:
    pages = []
    for index, frame in enumerate(file.pages):
        page = frame.aspage()
        if page.is_reduced:
            continue
        if len(page.shape) != 2 or page.dtype is None:
            raise InputError(f"{path} holds colour images. Export the scan in grey levels.")
        limits.check_shape(str(path), (page.shape[0], 1, page.shape[1]))
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        limits.check_complete(path, max(ends))
        offset = page.dataoffsets[0] if page.is_final else None
        pages.append(
            _Page(path, index, page.shape, page.dtype.newbyteorder(file.byteorder), offset)
        )
    if not pages:
        raise ValueError("it holds no images")
    # Past 4 GiB, ImageJ lists only the first image and stores the others straight after it.
    first, stated = pages[0], int((file.imagej_metadata or {}).get("images", 1))
    if len(pages) == 1 < stated and first.offset is not None:
        limits.check_shape(str(path), (stated, first.shape[0], first.shape[1]))
        size = first.shape[0] * first.shape[1] * first.dtype.itemsize
        limits.check_complete(path, first.offset + stated * size)
        return [
            _Page(path, k, first.shape, first.dtype, first.offset + k * size) for k in range(stated)
        ]
    return pages


def _pixel_size(file: tifffile.TiffFile) -> tuple[float, str] | None:
    """Only ImageJ's calibration counts: a plain resolution tag is usually a printer's 72 dpi."""
    unit = units.length_unit(str((file.imagej_metadata or {}).get("unit")))
    per_unit = file.pages.first.resolution[0]
    return units.readable(1 / per_unit, unit) if unit and per_unit > 0 else None
