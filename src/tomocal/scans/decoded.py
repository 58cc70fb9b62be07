"""A compressed array whose chunks are decoded once, however often they are read."""

import itertools
import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from tomocal.scans.frames import Frames, Stored
from tomocal.scans.mapped import MappedArray

_TILE_BYTES, _IN_MEMORY_BYTES = 2**25, 2**27
# The result may go to the same disk, and is about this many times as large as the scan.
_ROOM_LEFT = 4
# Unlike /tmp, it is seldom held in memory.
_LARGE_TEMPORARY = Path("/var/tmp")

ON_DECODING: ContextVar[Callable[[float], None] | None] = ContextVar("decoding", default=None)
"""Is told each further share of a scan that has been decoded."""


def decoded_once(frames: Frames, rows: range | None = None) -> Frames:
    """If the stored array has `compressed_chunks`. Of what they hold, only `rows` are kept."""
    stored = frames.stored
    if (chunks := getattr(stored, "compressed_chunks", None)) is None:
        return frames
    kept = [range(size) for size in stored.shape]
    if rows is not None and frames.has_rows:
        if "row" in frames.flipped:
            rows = range(frames.shape[1] - rows.stop, frames.shape[1] - rows.start)
        kept[frames.layout.index("row")] = rows
    return replace(frames, stored=DecodedOnce(stored, chunks, tuple(kept)))


class DecodedOnce:
    """Keeps tiles of whole chunks as they are first read, in a file that has no name.

    So a killed run leaves nothing behind. Without room for it, chunks are decoded each time.
    """

    def __init__(self, source: Stored, chunks: tuple[int, ...], kept: tuple[range, ...]) -> None:
        self.source, self._chunks, self._kept = source, chunks, kept
        self.shape, self.dtype = source.shape, source.dtype
        self._size_bytes = math.prod(map(len, kept)) * self.dtype.itemsize
        self._tile = _grown(chunks, kept, _TILE_BYTES // self.dtype.itemsize)
        self._start_empty()

    def __reduce__(self) -> tuple[Any, ...]:
        return DecodedOnce, (self.source, self._chunks, self._kept)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        if self._process != os.getpid():
            self._start_empty()
        wanted = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        pairs = zip(wanted, self._kept, strict=True)
        if not all(one and one[0] in kept and one[-1] in kept for one, kept in pairs):
            return self.source[key]
        values = np.empty([len(one) for one in wanted], self.dtype)
        for pieces in itertools.product(*map(_pieces, wanted, self._kept, self._tile)):
            tile, within, target = zip(*pieces, strict=True)
            with self._in_use:
                values[target] = self._decoded(tile)[within]
        return values

    def _start_empty(self) -> None:
        self._process, self._in_use = os.getpid(), threading.Lock()
        self._tiles: dict[tuple[range, ...], Stored] = {}
        self._file: IO[bytes] | None = None

    def _decoded(self, tile: tuple[range, ...]) -> Stored:
        if tile in self._tiles:
            return self._tiles[tile]
        values = self.source[tuple(slice(one.start, one.stop) for one in tile)]
        if observer := ON_DECODING.get():
            observer(values.nbytes / self._size_bytes)
        if self._size_bytes <= _IN_MEMORY_BYTES:
            self._tiles[tile] = values
        else:
            with suppress(OSError):
                self._tiles[tile] = self._on_disk(np.ascontiguousarray(values))
        return values

    def _on_disk(self, values: NDArray[Any]) -> MappedArray:
        unset = "TMPDIR" not in os.environ and os.access(_LARGE_TEMPORARY, os.W_OK)
        folder = _LARGE_TEMPORARY if unset else tempfile.gettempdir()
        if shutil.disk_usage(folder).free < _ROOM_LEFT * self._size_bytes:
            raise OSError(f"{folder} is too full")
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        offset = self._file.seek(0, os.SEEK_END)
        self._file.write(values.reshape(-1).view(np.uint8).data)
        self._file.flush()
        return MappedArray(self._file, offset, values.shape, values.dtype)


def _grown(chunks: tuple[int, ...], kept: tuple[range, ...], values: int) -> list[int]:
    """The shape of whole chunks that hold up to `values` kept ones, the last axes filled first."""
    tile = list(chunks)
    for axis in reversed(range(len(tile))):
        held = math.prod(min(size, len(one)) for size, one in zip(tile, kept, strict=True))
        tile[axis] *= max(1, values // held)
    return tile


def _pieces(wanted: range, kept: range, size: int) -> list[tuple[range, slice, slice]]:
    """Along one axis: each tile that `wanted` meets, the part of it, and where that goes."""
    pieces, done = [], 0
    while done < len(wanted):
        edge = wanted[done] - wanted[done] % size
        tile = range(max(edge, kept.start), min(edge + size, kept.stop))
        part = range(wanted[done], min(tile.stop, wanted.stop), wanted.step)
        within = slice(part.start - tile.start, part.stop - tile.start, part.step)
        pieces.append((tile, within, slice(done, done + len(part))))
        done += len(part)
    return pieces
