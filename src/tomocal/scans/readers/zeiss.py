"""Zeiss's .txrm: projections and their geometry, as streams of an OLE compound file."""

import os
import threading
import weakref
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import olefile
from numpy.typing import NDArray

from tomocal.errors import InputError, reading
from tomocal.geometry import ConeBeam
from tomocal.scans import units
from tomocal.scans.frames import Frames
from tomocal.scans.raw import Angles, RawScan

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_IMAGES_IN_A_STORAGE = 100


class _Streams:
    """Images as one 3D array. Each process opens the file for itself."""

    def __init__(self, path: Path, names: list[str], shape: tuple[int, int], dtype: str) -> None:
        self._path, self._names = path, names
        self.shape, self.dtype = (len(names), *shape), np.dtype(dtype)
        # A stream can only be read whole.
        self.compressed_chunks = (1, *shape)
        self._opened: tuple[int, Any, Any] = 0, None, None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Streams, (self._path, self._names, self.shape[1:], self.dtype.str)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        with reading(self._path):
            if self._opened[0] != os.getpid():
                self._opened = os.getpid(), olefile.OleFileIO(self._path), threading.Lock()
                weakref.finalize(self, self._opened[1].close)
            _, file, in_use = self._opened
            with in_use:
                images = (_values(file, name, self.dtype) for name in self._names[key[0]])
                return np.stack([one.reshape(self.shape[1:])[key[1:]].copy() for one in images])


def read_txrm(path: Path) -> RawScan:
    with olefile.OleFileIO(path) as file:
        if not file.exists("ImageInfo/NoOfImages"):
            raise InputError(f"{path} holds no images of a Zeiss scanner. Is it a .txrm?")

        def first(name: str, dtype: str = "<f4", otherwise: Any = 0) -> Any:
            return _values(file, name, dtype)[0].item() if file.exists(name) else otherwise

        def images(names: list[str], kind: str) -> _Streams:
            if (code := first(kind, "<i4", first("ImageInfo/DataType", "<i4"))) not in _TYPES:
                raise InputError(
                    f"{path} has pixels of the unknown type {code}. Export it as TIFF."
                )
            return _Streams(path, names, shape, _TYPES[code])

        shape = first("ImageInfo/ImageHeight", "<i4"), first("ImageInfo/ImageWidth", "<i4")
        stated, names = first("ImageInfo/NoOfImages", "<i4"), list[str]()
        while len(names) < stated and file.exists(name := _image_name(len(names))):
            names.append(name)
        raw = RawScan(Frames.of(str(path), images(names, "ImageInfo/DataType")), "Zeiss TXRM")
        if len(names) < stated:
            raw.warnings.append(f"The scan was stopped after {len(names)} of {stated} views.")
        angles = _values(file, "ImageInfo/Angles", "<f4")[: len(names)].astype(np.float64)
        raw.angles, raw.axis = Angles(angles, str(path), "degrees"), "vertical"
        if references := _references(file):
            flat = images(references, references[0].partition("/")[0] + "/DataType")
            raw.flat = Frames.of(f"the reference images of {path}", flat)
        source, detector = (abs(first(f"ImageInfo/{end}toRADistance")) for end in "SD")
        _describe_beam(raw, first("ImageInfo/PixelSize"), source, detector)
    return raw


def _references(file: Any) -> list[str]:
    """One, or several that were taken along the scan."""
    if file.exists("ReferenceData/Image"):
        return ["ReferenceData/Image"]
    return list(takewhile(file.exists, (f"MultiReferenceData/Image{k}" for k in count(1))))


def _describe_beam(raw: RawScan, voxel_um: float, source_mm: float, detector_mm: float) -> None:
    if not voxel_um > 0:
        return
    # A microscope with a lens has a parallel beam, and 1 for both distances.
    if not source_mm > 0 or source_mm == detector_mm == 1:
        raw.pixel_size, raw.length_unit = units.readable(voxel_um, "um")
        return
    raw.fan = ConeBeam(source_mm, source_mm + detector_mm)
    # As the Core Imaging Library's reader has it. Parallel rays would only mirror the image.
    raw.angles = raw.angles and raw.angles.counted_back()
    raw.pixel_size, raw.length_unit, raw.pixel_is_at_axis = voxel_um / 1000, "mm", True


def _image_name(index: int) -> str:
    return f"ImageData{index // _IMAGES_IN_A_STORAGE + 1}/Image{index + 1}"


def _values(file: Any, name: str, dtype: Any) -> NDArray[Any]:
    return np.frombuffer(file.openstream(name).read(), dtype)
