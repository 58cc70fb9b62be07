"""Conjugate gradients, for several systems side by side."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tomocal.operators import transfers


def conjugate_gradients(
    apply: Callable[[Tensor], Sequence[Tensor]],
    right: Tensor,
    iterations: int,
    precondition: Callable[[Tensor], Tensor] = lambda residual: residual,
    enough: Callable[[Tensor], Tensor | float] = lambda first: 0.0,
    axes: int = 3,
) -> list[Tensor]:
    """x with M x = `right`, from zero. A system spans the last `axes`; gradients pass through.

    `apply` returns M d. Whatever else it returns must be linear in d too, and comes back for x.
    `enough` gives the preconditioned squared residual at which to stop, from the first one.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(tuple(range(-axes, 0)), keepdim=True).clamp(min=1e-30)

    sums, residual, direction, before = [torch.zeros_like(right)], right, right, None
    for _ in range(iterations):
        guess = precondition(residual)
        size = dot(residual, guess)
        if before is None:
            direction, least = guess, enough(size)
        else:
            direction = torch.addcmul(guess, size / before, direction)
        converged, before = (size <= least).all(), size
        # A GPU would have to stop to be asked, so it takes steps of no length instead.
        if transfers.is_on_host(converged) and converged:
            break
        product, *others = apply(direction)
        length = (size / dot(direction, product)).masked_fill(converged, 0)
        residual = torch.addcmul(residual, length, product, value=-1)
        sums += [torch.zeros_like(one) for one in others[len(sums) - 1 :]]
        sums = [
            torch.addcmul(s, length, one) for s, one in zip(sums, (direction, *others), strict=True)
        ]
    return sums
