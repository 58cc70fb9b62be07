"""NumPy's .npy and .npz files."""

import math
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tomocal.scans import limits
from tomocal.scans.frames import Frames
from tomocal.scans.mapped import MappedArray
from tomocal.scans.raw import RawScan
from tomocal.scans.readers.catalogue import Catalogue
from tomocal.scans.readers.named import scan_from_catalogue
from tomocal.scans.settings import ScanSettings


def read_npy(path: Path, settings: ScanSettings, is_scan: bool) -> RawScan:
    with path.open("rb") as file:
        shape, fortran_order, dtype = _header(file)
        offset = file.tell()
    if len(shape) == 1 and not is_scan:
        shape = (1, *shape)
    stored = MappedArray(path, offset, shape, dtype)
    frames = Frames.of(str(path), stored, settings.layout)
    limits.check_complete(path, stored.end)
    if fortran_order:
        frames = Frames(
            str(path), MappedArray(path, offset, shape[::-1], dtype), frames.layout[::-1]
        )
    return RawScan(frames, "NumPy array", signal="line_integrals")


def read_npz(path: Path, settings: ScanSettings, is_scan: bool) -> RawScan:
    catalogue = Catalogue(path)
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _header(file)
                catalogue.arrays[member.removesuffix(".npy")] = _Member(path, member, shape, dtype)
    return scan_from_catalogue(catalogue, "NumPy archive", settings, is_scan)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


@dataclass(frozen=True)
class _Member:
    """An array in an archive, loaded when it is first sliced."""

    path: Path
    member: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @cached_property
    def _values(self) -> NDArray[Any]:
        size = math.prod(self.shape) * self.dtype.itemsize
        limits.check_loadable(f"{self.member} in {self.path}", size)
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[self.member]

    def __getitem__(self, key: Any) -> NDArray[Any]:
        return self._values[key]
