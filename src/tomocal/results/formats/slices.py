"""A folder with a TIFF for each slice."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from tomocal.errors import InputError, reading
from tomocal.results.formats import slice_name, tiff
from tomocal.results.stacks import StackLayout


@dataclass(frozen=True)
class Slices:
    """Whole slices are read and written, and a file appears with its values."""

    folder: Path
    layout: StackLayout

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        planes = np.stack([*map(self._read, self._files(key))])
        return planes[0] if self.layout.flat else planes

    def __setitem__(self, key: tuple[slice, ...], values: NDArray[Any]) -> None:
        one = replace(self.layout, shape=(1, *self.layout.shape[1:]), flat=True)
        for file, plane in zip(self._files(key), values.reshape(-1, *one.shape[1:]), strict=True):
            tiff.create(file, one, 1)
            tiff.writable(file, one)[:, :] = plane

    def _files(self, key: tuple[slice, ...]) -> list[Path]:
        return [self.folder / slice_name(index) for index in range(self.layout.shape[0])[key[0]]]

    def _read(self, file: Path) -> NDArray[Any]:
        if not file.is_file():
            raise InputError(f"{file} is missing from the saved slices.")
        with reading(file), tifffile.TiffFile(file) as opened:
            if (shape := opened.pages.first.shape) != (saved := self.layout.shape[1:]):
                raise InputError(f"{file} has shape {shape}, not {saved}: it was replaced.")
            return opened.pages.first.asarray()


def create(path: Path, layout: StackLayout, step: int) -> None:
    path.mkdir(exist_ok=True)


def writable(path: Path, layout: StackLayout) -> Slices:
    return Slices(path, layout)
