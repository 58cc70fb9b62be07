"""Line integrals on their way to the detector's blocks."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Legendre

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False)
class Integrals:
    """`values` are (view, row, column), on a detector of that many `columns` binned by `factor`.

    `peak` is the height of the measured ones.
    """

    values: "Tensor"
    columns: int
    factor: int
    peak: float

    def polynomial(self, degree: int) -> "Tensor":
        """A Legendre polynomial over the detector's columns."""
        shape = _binned_legendre(degree, self.columns, self.factor)
        return self.beside(shape[: self.values.shape[-1]]).expand_as(self.values)

    def beside(self, array: np.ndarray) -> "Tensor":
        """`array` as a tensor like the `values`."""
        from tomocal.operators.transfers import beside  # So that results open without torch.

        return beside(self.values, array)

    @cached_property
    def height(self) -> "Tensor":
        """The values as a share of the peak. Curves in it go on straight beyond its range."""
        return (self.values / self.peak).clamp(0, 1.25)


@lru_cache
def _binned_legendre(degree: int, columns: int, factor: int) -> np.ndarray:
    shape = Legendre.basis(degree)(np.linspace(-1, 1, columns))
    return shape[: columns - columns % factor].reshape(-1, factor).mean(1)
