"""The pixel grid of a reconstruction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from tomocal.geometry import checks


class Voxels(NamedTuple):
    """A box of a grid: its slices, and the rows and columns of each."""

    z: slice
    y: slice
    x: slice

    @property
    def shape(self) -> tuple[int, int, int]:
        slices, depth, width = (part.stop - part.start for part in self)
        return slices, depth, width


@dataclass(frozen=True)
class ImageGrid:
    """`size`² square pixels centred on the rotation axis.

    Pixel (row, column) lies at x = (column − c)·pixel_size, y = (c − row)·pixel_size with
    c = (size − 1)/2, in the length unit of the scan's geometry.
    """

    size: int
    pixel_size: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.count("The image size", self.size))
        object.__setattr__(self, "pixel_size", checks.positive("pixel_size", self.pixel_size))

    @property
    def width(self) -> float:
        return self.size * self.pixel_size

    def size_seen_by(self, columns: int) -> int:
        """How many of its pixels across a fit resolves, with a detector of that many `columns`."""
        return self.size

    def coarser(self, factor: int) -> Self:
        """As wide, in pixels about `factor` times as large."""
        size = math.ceil(self.size / factor)
        return replace(self, size=size, pixel_size=self.width / size)

    def middle_rows(self, count: int | None) -> slice:
        """All rows without a `count`."""
        first = (self.size - (count or self.size)) // 2
        return slice(first, first + (count or self.size))

    def voxels(self, slices: int, depth: int | None, box: Sequence[int] | None) -> Voxels:
        """Those that an image keeps: the `depth` middle rows, and of these the `box`."""
        z0, z1, y0, y1, x0, x1 = box or (0, slices, 0, depth or self.size, 0, self.size)
        top = self.middle_rows(depth).start
        return Voxels(slice(z0, z1), slice(top + y0, top + y1), slice(x0, x1))


@dataclass(frozen=True, kw_only=True)
class VolumeGrid(ImageGrid):
    """With `slices` of its own, in cubic voxels, whose `middle` lies that far along the axis."""

    slices: int
    middle: float = 0.0
    is_filled: bool = False
    """Whether the object is a plate that goes on past all its sides."""
    in_view: float = 1.0
    """The share of the views that show a slice."""

    def size_seen_by(self, columns: int) -> int:
        """Few views see what lies beyond the detector."""
        return min(self.size, columns)

    def coarser(self, factor: int) -> Self:
        return replace(super().coarser(factor), slices=math.ceil(self.slices / factor))
