"""The pixel grid of a reconstruction."""

from dataclasses import dataclass

from tomocal.geometry import checks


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

    def middle_rows(self, count: int | None) -> slice:
        """All rows without a `count`."""
        first = (self.size - (count or self.size)) // 2
        return slice(first, first + (count or self.size))
