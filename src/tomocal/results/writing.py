"""Filling stacks on disk, so that any process can do any slab and none is made twice."""

import threading
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomocal.errors import InputError
from tomocal.results import formats
from tomocal.results.levels import Levels
from tomocal.results.stacks import Slab, Stack, StackLayout

_WRITING = threading.Lock()


class Piece(NamedTuple):
    file: str
    start: int
    stop: int


Cuts = tuple[Slab, ...]
"""The excerpts of a volume, or of a slab of it."""
Done = tuple[Piece, Cuts | None]


@dataclass(frozen=True)
class Job:
    """Writes pieces of `stacks` into `targets`, and a checksum of each into `receipts`."""

    stacks: Mapping[str, Stack]
    targets: Mapping[str, Any]
    receipts: Path

    def __call__(self, piece: Piece) -> Done:
        if not self.receipts.is_dir():
            raise InputError(
                f"{self.receipts.parent} is gone or out of reach. Every worker needs the scan and "
                "the output under the same paths, and two runs cannot share an output folder."
            )
        stack, part = self.stacks[piece.file], slice(piece.start, piece.stop)
        with _WRITING:
            slab = self._kept(piece)
        slab = stack.make(part) if slab is None else slab
        # A kept slab is written too, since its checksum misses a pyramid's coarser levels.
        with _WRITING:
            stack.layout.put(self.targets[piece.file], part, slab)
        _receipt(self.receipts, piece).write_bytes(_checksum(slab))
        return piece, stack.excerpts(slab, piece.start) if stack.excerpts else None

    def _kept(self, piece: Piece) -> Slab | None:
        """After a crash, a receipt may have reached the disk without its slab."""
        if not (receipt := _receipt(self.receipts, piece)).exists():
            return None
        try:
            part = slice(piece.start, piece.stop)
            slab = self.stacks[piece.file].layout.get(self.targets[piece.file], part)
        except ValueError:  # A chunk that was cut short.
            return None
        return slab if _checksum(slab) == receipt.read_bytes() else None


Workers = Callable[[Job, Sequence[Piece]], Iterable[Done]]


def write_stacks(
    stacks: Mapping[str, Stack],
    files: Path,
    receipts: Path,
    workers: Workers = map,
    progress: Callable[[float], None] | None = None,
) -> Cuts | None:
    """Write each stack under its name, and return the cuts of the one that has excerpts."""
    stacks = {name: _as_begun(name, stack, receipts) for name, stack in stacks.items()}
    targets = {name: _target(files / name, stack, receipts) for name, stack in stacks.items()}
    # Side by side, so that rows are read while they are cached and progress is even.
    pieces = sorted(
        (Piece(name, p.start, p.stop) for name, stack in stacks.items() for p in stack.parts),
        key=lambda piece: piece.start,
    )
    shares = {piece: _size_bytes(stacks[piece.file], piece) for piece in pieces}
    missing = {piece for piece in pieces if not _receipt(receipts, piece).exists()}
    pieces.sort(key=missing.__contains__)
    written, total, cuts = 0, sum(shares.values()), {}
    for piece, cut in workers(Job(stacks, targets, receipts), pieces):
        written += shares[piece]
        if cut is not None:
            cuts[piece.start] = cut
        if progress and (piece in missing or written == total):
            progress(written / total)
    for name, stack in stacks.items():
        formats.finish(files / name, stack.layout)
    parts = zip(*(cuts[start] for start in sorted(cuts)), strict=True)
    return tuple(map(np.concatenate, parts)) or None


def round_stack(
    source: Path,
    target: Path,
    layout: StackLayout,
    receipts: Path,
    dtype: str,
    window: Sequence[float] | None,
) -> Levels:
    """Copy a finished stack as whole numbers. Only then is its range known."""
    stack = formats.stored_stack(source, layout)
    levels = Levels.chosen(dtype, window, map(stack.make, stack.parts))
    for receipt in receipts.glob(f"{target.name}-*"):  # Of an earlier start, in floats.
        receipt.unlink()
    rounded = replace(layout, levels=levels)
    stored = _target(target, replace(stack, layout=rounded), receipts)
    for part in stack.parts:
        rounded.put(stored, part, stack.make(part))
    formats.finish(target, rounded)
    return levels


def _as_begun(name: str, stack: Stack, receipts: Path) -> Stack:
    """In the slabs of an earlier start on other devices. If these are too thick, they go."""
    kept = {path.name for path in receipts.glob(f"{name}-*")}
    for step in range(stack.step, 0, -1):
        cut = replace(stack, step=step)
        if kept <= {_receipt(receipts, Piece(name, p.start, p.stop)).name for p in cut.parts}:
            return cut
    for one in kept:
        (receipts / one).unlink()
    return stack


def _target(path: Path, stack: Stack, receipts: Path) -> Any:
    kind = formats.format_of(path)
    if not (path.exists() and any(receipts.glob(f"{path.name}-*"))):
        kind.create(path, stack.layout, stack.step)
    return kind.writable(path, stack.layout)


def _size_bytes(stack: Stack, piece: Piece) -> int:
    layout = stack.layout
    return layout.size_bytes // layout.shape[layout.slab_axis] * (piece.stop - piece.start)


def _receipt(receipts: Path, piece: Piece) -> Path:
    return receipts / "-".join(map(str, piece))


def _checksum(slab: Slab) -> bytes:
    return str(zlib.crc32(np.ascontiguousarray(slab, "<f4").data)).encode()
