"""Linear interpolation inside a kernel."""

import triton
import triton.language as tl


@triton.jit
def on_slice(at: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """The linear function of a pixel whose three coefficients are stored `at` that address."""
    return tl.load(at) + tl.load(at + 1) * y + tl.load(at + 2) * x


@triton.jit
def located(position: tl.tensor, last: int) -> tuple[tl.tensor, tl.tensor]:
    """The whole part and the fraction, within [0, last] even if `position` is not a number."""
    clamped = tl.minimum(tl.where(position > 0, position, 0.0), last)
    whole = clamped.to(tl.int32)
    return whole, clamped - whole


@triton.jit
def between(low: tl.tensor, fraction: tl.tensor) -> tl.tensor:
    """Linear interpolation from the address `low` to the next."""
    first = tl.load(low)
    return first + fraction * (tl.load(low + 1) - first)


@triton.jit
def add_between(low: tl.tensor, fraction: tl.tensor, value: tl.tensor, wanted: tl.tensor) -> None:
    """The transpose of `between`."""
    tl.atomic_add(low, value - fraction * value, mask=wanted, sem="relaxed")
    tl.atomic_add(low + 1, fraction * value, mask=wanted, sem="relaxed")
