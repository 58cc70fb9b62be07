"""The prior's proximal step."""

import torch
from torch import Tensor

# What a negative value costs, beside a step of its size. The cost is linear, so noise and streaks
# stop at zero, while contrast that the data insist on passes.
_NEGATIVE_COST = 5.0
# At a strength of 1, and the fewest. The most are by the number of axes, since volumes cost more.
_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 10, 2, {2: 16, 3: 4}


class TotalVariation:
    """R(x) = Σ ‖the differences of a voxel to all its neighbours‖ + κ·max(−x, 0).

    Differences on both sides make R the same for a mirrored object. Volumes are (slice, y, x).
    Each call goes on from the last one's dual, so a few rounds suffice.
    """

    def __init__(self, like: Tensor, signed: bool) -> None:
        self._axes = [axis for axis in range(3) if like.shape[axis] > 1]
        self._dual = like.new_zeros(2 * len(self._axes), *like.shape)
        self._negative_cost = 0.0 if signed else _NEGATIVE_COST
        self._sides = [
            (
                ahead.narrow(axis, 0, like.shape[axis] - 1),
                behind.narrow(axis, 1, like.shape[axis] - 1),
            )
            for axis, ahead, behind in zip(
                self._axes, self._dual[::2], self._dual[1::2], strict=True
            )
        ]
        self._spare = torch.empty_like(like)

    def rounds(self, strength: float) -> int:
        """A stronger prior smooths further, and the rounds spread it only as diffusion does."""
        most = _MOST_ROUNDS.get(len(self._axes), _FEWEST_ROUNDS)
        return min(max(round(_ROUNDS * strength**2), _FEWEST_ROUNDS), most)

    def nearest(self, volume: Tensor, weight: float, rounds: int, out: Tensor) -> Tensor:
        """argmin ½‖x − volume‖² + weight·R(x), approximately."""
        step = 1 / (8 * max(len(self._axes), 1) * weight)
        for _ in range(rounds):
            self._primal(volume, weight, out)
            for axis, (ahead, behind) in zip(self._axes, self._sides, strict=True):
                lower, upper, rise = self._edges(out, axis)
                torch.sub(upper, lower, out=rise)
                ahead.add_(rise, alpha=step)
                behind.add_(rise, alpha=step)
            squares = self._spare.zero_()
            for part in self._dual:
                squares.addcmul_(part, part)
            self._dual.mul_(squares.clamp_(min=1).rsqrt_())
        return self._primal(volume, weight, out)

    def _primal(self, volume: Tensor, weight: float, out: Tensor) -> Tensor:
        out.copy_(volume)
        for axis, sides in zip(self._axes, self._sides, strict=True):
            lower, upper, flow = self._edges(out, axis)
            torch.add(*sides, out=flow)
            lower.add_(flow, alpha=weight)
            upper.sub_(flow, alpha=weight)
        return out.sub_(torch.clamp(out, -self._negative_cost * weight, 0, out=self._spare))

    def _edges(self, volume: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
        """The two voxels of each edge along `axis`, and room for a value on it."""
        count = volume.shape[axis] - 1
        lower, upper = volume.narrow(axis, 0, count), volume.narrow(axis, 1, count)
        return lower, upper, self._spare.narrow(axis, 0, count)
