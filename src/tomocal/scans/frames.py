"""A stored array seen as (view, row, column), read on demand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError, reading
from tomocal.scans import limits

AXES = ("view", "row", "column")
ALL = slice(None)
Views = NDArray[np.intp]


class Stored(Protocol):
    """An array, or a handle on one that can be sliced with positive steps."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class Frames:
    """`layout` names the stored axes; `picked` lists the stored views that count, in their order.

    The image axes named in `flipped` are read backwards. After that, only a part of the `cropped`
    one counts.
    """

    name: str
    stored: Stored
    layout: tuple[str, ...]
    picked: Views | None = None
    flipped: frozenset[str] = frozenset()
    cropped: tuple[str, slice] = ("column", ALL)

    @classmethod
    def of(cls, name: str, stored: Stored, layout: Sequence[str] | None = None) -> "Frames":
        rank = len(stored.shape)
        if rank not in (2, 3):
            raise InputError(
                f"{name} has shape {tuple(stored.shape)}, but a scan is (view, column) "
                "or (view, row, column). Save one scan with those axes."
            )
        if stored.dtype.kind not in "biuf":
            raise InputError(f"{name} holds {stored.dtype} values, but a scan needs real numbers.")
        usual = AXES if rank == 3 else ("view", "column")
        if layout is not None and not (np.iterable(layout) and _is_permutation(layout, usual)):
            raise InputError(
                f"layout must list the {rank} axes of {name} in their stored order, "
                f"such as [{','.join(usual)}], not {layout!r}."
            )
        frames = cls(name, stored, tuple(layout or usual))
        limits.check_shape(name, frames.shape)
        return frames

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, columns = (len(self._indices(axis)) for axis in AXES)
        return views if self.picked is None else self.picked.size, rows, columns

    @property
    def has_rows(self) -> bool:
        return "row" in self.layout

    @property
    def stored_views(self) -> Views:
        return np.arange(self.shape[0]) if self.picked is None else self.picked

    def pick(self, views: Views) -> "Frames":
        return replace(self, picked=views if self.picked is None else self.picked[views])

    def transposed(self) -> "Frames":
        swap = {"row": "column", "column": "row"}
        layout = tuple(swap.get(axis, axis) for axis in self.layout)
        flipped, (cropped, part) = frozenset(swap[a] for a in self.flipped), self.cropped
        return replace(self, layout=layout, flipped=flipped, cropped=(swap[cropped], part))

    def read(self, views: Views | slice = ALL, rows: slice = ALL) -> NDArray[np.float32]:
        """A new (view, row, column) array."""
        indices = self.stored_views[views]
        values = np.empty((indices.size, len(range(self.shape[1])[rows]), self.shape[2]), "f4")
        if values.size == 0:
            return values
        down, across = (-1 if axis in self.flipped else 1 for axis in ("row", "column"))
        rows = as_slice(self._indices("row")[rows][::down])
        columns = as_slice(self._indices("column")[::across])
        present = [axis for axis in AXES if axis in self.layout]
        order = [self.layout.index(axis) for axis in present]
        starts = np.flatnonzero(np.diff(indices, prepend=-2) != 1)
        for start, stop in zip(starts, [*starts[1:], indices.size], strict=True):
            run = slice(int(indices[start]), int(indices[stop - 1]) + 1)
            key = {"view": run, "row": rows, "column": columns}
            with reading(self.name):
                block = np.asarray(self.stored[tuple(key[axis] for axis in self.layout)])
            with np.errstate(over="ignore", invalid="ignore"):
                block = block.transpose(order).reshape(values[start:stop].shape)
                values[start:stop] = block[:, ::down, ::across]
        return values

    def _indices(self, axis: str) -> range:
        """The stored ones that count, in their order."""
        size = dict(zip(self.layout, self.stored.shape, strict=True)).get(axis, 1)
        indices = range(size)[:: -1 if axis in self.flipped else 1]
        return indices[self.cropped[1]] if axis == self.cropped[0] else indices


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop, indices.step)


def is_measured(values: NDArray[np.float32]) -> NDArray[np.bool_]:
    """False for NaN, infinities and the huge numbers that some programs write in their place."""
    return np.abs(values) < 1e15


def _is_permutation(layout: Sequence[str], axes: Sequence[str]) -> bool:
    return sorted(map(str, layout)) == sorted(axes)
