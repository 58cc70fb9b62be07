"""An array stored contiguously in a file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

_WINDOW_BYTES = 16 * 2**20


@dataclass(frozen=True)
class MappedArray:
    """Maps a small window at a time, so that resident memory does not grow with the file."""

    path: Path | IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, key, strict=True)]
        values = np.empty(sizes, self.dtype)
        for window, part in self._windows(key, "r"):
            values[part] = window
        return values

    def __setitem__(self, key: tuple[slice, ...], values: NDArray[Any]) -> None:
        for window, part in self._windows(key, "r+"):
            window[...] = values[part]

    def _windows(
        self, key: tuple[slice, ...], mode: Literal["r", "r+"]
    ) -> Iterator[tuple[NDArray[Any], slice]]:
        planes = range(self.shape[0])[key[0]]
        plane_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        count = max(1, _WINDOW_BYTES // (plane_bytes * planes.step))
        for first in range(0, len(planes), count):
            group = planes[first : first + count]
            shape = (group[-1] - group[0] + 1, *self.shape[1:])
            offset = self.offset + group[0] * plane_bytes
            window = np.memmap(self.path, self.dtype, mode, offset, shape)
            yield window[(slice(None, None, planes.step), *key[1:])], slice(first, first + count)
