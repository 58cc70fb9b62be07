"""Grey values stored as whole numbers."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomocal.errors import InputError, TomocalWarning
from tomocal.geometry import checks

DTYPES = ("float32", "uint8", "uint16")
_FEWEST_LEVELS = 16


@dataclass(frozen=True)
class Levels:
    """A stored number n stands for the value `offset` + n·`scale`."""

    dtype: str
    offset: float
    scale: float

    def __post_init__(self) -> None:
        checks.choice("dtype", self.dtype, DTYPES[1:])
        checks.finite("offset", self.offset)
        checks.positive("scale", self.scale)

    @classmethod
    def chosen(
        cls, dtype: str, window: Sequence[float] | None, slabs: Iterable[NDArray[np.float32]]
    ) -> "Levels":
        """Those that span the `window`, or else all values of an image's `slabs`."""
        ends = np.array([(slab.min(), slab.max()) for slab in map(_finite, slabs)])
        extremes = np.array([ends.min(), ends.max()])
        low, high = map(float, extremes if window is None else window)
        levels = cls(dtype, low, (high - low) / np.iinfo(dtype).max or 1.0)
        if window is not None and np.ptp(levels.numbers(extremes)) < _FEWEST_LEVELS:
            message = (
                f"window=[{low:g},{high:g}] leaves the saved image all but blank, since its values "
                f"run from {extremes[0]:.3g} to {extremes[1]:.3g}. Give the window in that unit."
            )
            warnings.warn(message, TomocalWarning, stacklevel=2)
        return levels

    def numbers(self, values: NDArray[np.float32]) -> NDArray[Any]:
        counted = (_finite(values).astype(np.float64) - self.offset) / self.scale
        return np.rint(counted).clip(0, np.iinfo(self.dtype).max).astype(self.dtype)

    def values(self, numbers: NDArray[np.float32]) -> NDArray[np.float32]:
        return numbers * self.scale + self.offset

    @property
    def attributes(self) -> dict[str, float]:
        """As the CF conventions name them."""
        return {"add_offset": self.offset, "scale_factor": self.scale}


def check_levels(dtype: str, window: Sequence[float] | None) -> None:
    checks.choice("dtype", dtype, DTYPES)
    if window is None:
        return
    low, high = checks.frozen_vector("window=[LOW,HIGH]", np.atleast_1d(window), 2)
    if low >= high:
        raise InputError(f"window=[LOW,HIGH] must ascend, but {low:g} is not below {high:g}.")
    if dtype == "float32":
        raise InputError("window is the range of an integer image. Add dtype=uint8 or uint16.")


def _finite(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """An image that a user has edited may hold anything."""
    return np.nan_to_num(values, posinf=0, neginf=0)
