"""Radial distortion, as by the lens between a scintillator and its camera."""

from dataclasses import dataclass, replace
from typing import Any

from tomocal.geometry import checks

# Beyond these values of cubic·r² the factor stays as it is, so that the picture never folds over.
_LEAST, _MOST = -0.25, 2.0
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Lens:
    """A pixel at r from (`column`, `row`) shows what lies at r·(1 + cubic·(r² − radius²)).

    So a positive `cubic` is barrel distortion, and the circle of that `radius` stays in place.
    r counts in the width of a pixel, whose height is `aspect` times that. Places may be arrays or
    tensors.

    >>> Lens(10, 10, 0.001).undistorted(20.0, 10.0)
    (21.0, 10.0)
    """

    column: float
    row: float
    cubic: float
    radius: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, checks.finite(f"The lens's {name}", value))
        checks.positive("The lens's magnification at its centre", self._zoom)

    def undistorted(self, column: Any, row: Any, aspect: float = 1.0) -> tuple[Any, Any]:
        bend = _clipped(self._bend(column, row, aspect) / self._zoom, _LEAST, _MOST)
        return self._scaled(column, row, self._zoom * (1 + bend))

    def distorted(self, column: Any, row: Any, aspect: float = 1.0) -> tuple[Any, Any]:
        ends = (end * (1 + end) ** 2 for end in (_LEAST, _MOST))
        bend = _clipped(self._bend(column, row, aspect) / self._zoom**3, *ends)
        factor = (1 + 3 * bend) ** (-1 / 3)
        for _ in range(_NEWTON_STEPS):
            factor = factor - (factor + bend * factor**3 - 1) / (1 + 3 * bend * factor**2)
        return self._scaled(column, row, factor / self._zoom)

    def moved(self, columns: float = 0.0, rows: float = 0.0) -> "Lens":
        return replace(self, column=self.column + columns, row=self.row + rows)

    def binned(self, factor: float) -> "Lens":
        column, row = ((place + 0.5) / factor - 0.5 for place in (self.column, self.row))
        return Lens(column, row, self.cubic * factor**2, self.radius / factor)

    @property
    def _zoom(self) -> float:
        return 1 - self.cubic * self.radius**2

    def _bend(self, column: Any, row: Any, aspect: float) -> Any:
        return self.cubic * ((column - self.column) ** 2 + (aspect * (row - self.row)) ** 2)

    def _scaled(self, column: Any, row: Any, factor: Any) -> tuple[Any, Any]:
        return self.column + (column - self.column) * factor, self.row + (row - self.row) * factor


def _clipped(values: Any, low: float, high: float) -> Any:
    return values.clip(low, high) if hasattr(values, "clip") else min(max(values, low), high)
