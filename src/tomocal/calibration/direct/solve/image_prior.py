"""The prior on the image: smoothed total variation, and a penalty on negative values."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def gradient(images: Tensor) -> tuple[Tensor, Tensor]:
    return pad(images.diff(dim=-2), (0, 0, 0, 1)), pad(images.diff(dim=-1), (0, 1))


def gradient_transpose(down: Tensor, across: Tensor) -> Tensor:
    total = -(down + across)
    total[..., 1:, :] += down[..., :-1, :]
    total[..., 1:] += across[..., :-1]
    return total


class ImagePrior:
    """λ Σ e·log(1 + √(|∇x|² + ε²)/e) + μ/2 ‖min(x, 0)‖², to second order around `image`.

    That is total variation for small steps; steps beyond the `edge` e keep more of their height.

    The curvature is that of the primal-dual Newton method (Chan, Golub and Mulet, 1999). With
    `dual` zero it is a safe upper bound; as `dual` converges it becomes exact and lets edges move.
    """

    def __init__(
        self,
        image: Tensor,
        dual: Tensor | None,
        strength: float,
        softness: float,
        edge: float,
        floor: float,
    ) -> None:
        rise = torch.stack(gradient(image))
        self._length = (rise.square().sum(0) + softness**2).sqrt()
        self._direction = rise / self._length
        self._dual = torch.zeros_like(rise) if dual is None else dual
        pull = strength / (1 + self._length / edge)
        stiffness = pull / self._length
        self._down, self._across = stiffness * (1 - self._dual * self._direction)
        self._mixed = -stiffness * (self._dual * self._direction.flip(0)).sum(0) / 2
        # Pixels just above zero get the penalty's curvature too, or they would flip at each step.
        self._negative = floor * torch.exp(-(image / (3 * softness)).clamp(0, 30))
        self.slope = gradient_transpose(*(pull * self._direction)) + floor * image.clamp(max=0)
        self.mean_stiffness = (self._down + self._across).mean() / 2
        self.mean_floor = self._negative.mean()

    def curvature(self, step: Tensor) -> Tensor:
        down, across = gradient(step)
        total = gradient_transpose(
            torch.addcmul(self._down * down, self._mixed, across),
            torch.addcmul(self._across * across, self._mixed, down),
        )
        return total.addcmul_(self._negative, step)

    def dual_after(self, step: Tensor) -> Tensor:
        rise = torch.stack(gradient(step))
        change = (rise - self._dual * (self._direction * rise).sum(0)) / self._length
        dual = self._direction + change
        return dual / dual.square().sum(0).sqrt().clamp(min=1)

    def random_slope(self, noise: Tensor) -> Tensor:
        """A field whose covariance is the curvature, from white `noise` (3, ..., image)."""
        first = self._down.clamp(min=1e-20).sqrt()
        shared = self._mixed / first
        second = (self._across - shared.square()).clamp(min=0).sqrt()
        down, across = first * noise[0], shared * noise[0] + second * noise[1]
        down[..., -1, :] = 0
        across[..., -1] = 0
        return gradient_transpose(down, across) + self._negative.sqrt() * noise[2]
