"""A stack that is made a slab at a time, in any order."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError
from tomocal.results.levels import Levels

Slab = NDArray[np.float32]

SLAB_VALUES = 2**24


@dataclass(frozen=True)
class StackLayout:
    """`shape` is cut into slabs along `slab_axis`; `spacing` is in `unit`, per axis.

    A file drops the slab axis of a `flat` stack, which holds one slice or one sinogram. It holds
    the axes in `order`, and those in `backwards` reversed. With `levels`, it holds whole numbers.
    """

    shape: tuple[int, int, int]
    slab_axis: int
    flat: bool
    spacing: tuple[float, float, float]
    unit: str | None
    order: tuple[int, int, int] = (0, 1, 2)
    backwards: tuple[int, ...] = ()
    levels: Levels | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.levels.dtype if self.levels else "f4").newbyteorder("<")

    @property
    def size_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.stored_axes)

    @property
    def stored_axes(self) -> list[int]:
        return [axis for axis in self.order if not (self.flat and axis == self.slab_axis)]

    @property
    def planes_at_once(self) -> int:
        return max(1, SLAB_VALUES * self.shape[self.slab_axis] // math.prod(self.shape))

    def get(self, stored: Any, part: slice) -> Slab:
        values = np.asarray(stored[self._key(part)], "f4")
        values = self.levels.values(values) if self.levels else values
        if self.flat:
            return np.expand_dims(values, self.slab_axis)
        return np.flip(values.transpose(np.argsort(self.order)), self.backwards)

    def put(self, stored: Any, part: slice, slab: Slab) -> None:
        if slab.shape[self.slab_axis] != part.stop - part.start:
            raise RuntimeError(f"Got a slab of shape {slab.shape} for {part} of {self.shape}.")
        slab = self.levels.numbers(slab) if self.levels else slab
        turned = np.flip(slab, self.backwards).transpose(self.order)
        stored[self._key(part)] = slab.squeeze(self.slab_axis) if self.flat else turned

    def _key(self, part: slice) -> tuple[slice, ...]:
        if self.slab_axis in self.backwards:
            count = self.shape[self.slab_axis]
            part = slice(count - part.stop, count - part.start)
        return tuple(part if a == self.slab_axis else slice(None) for a in self.stored_axes)


@dataclass(frozen=True)
class Stack:
    """`make` gives any one of the `parts`, and can be pickled for another process.

    `excerpts` gives what a report wants of a slab, which starts at the given plane. If `make`
    works on `gpus`, that many threads may call it at once.
    """

    layout: StackLayout
    step: int
    make: Callable[[slice], Slab]
    excerpts: Callable[[Slab, int], tuple[Slab, ...]] | None = None
    gpus: int = 0

    @property
    def parts(self) -> list[slice]:
        count = self.layout.shape[self.layout.slab_axis]
        return [slice(at, min(at + self.step, count)) for at in range(0, count, self.step)]

    def whole(self) -> Slab:
        try:
            whole = np.empty(self.layout.stored_shape, np.float32)
        except MemoryError:
            raise InputError(
                f"This stack needs {self.layout.size_bytes / 1e9:,.0f} GB of memory. "
                "Use save(), which writes it a slab at a time."
            ) from None
        with in_threads(self.gpus) as each:
            list(each(lambda part: self.layout.put(whole, part, self.make(part)), self.parts))
        return whole


@contextmanager
def in_threads(count: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Gives a `map`. When it is left, what has started is finished and the rest is dropped."""
    if count < 2:
        yield map
        return
    pool = ThreadPoolExecutor(count)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
