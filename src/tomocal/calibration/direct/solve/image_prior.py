"""The prior on the image: smoothed total variation, and a penalty on negative values."""

import torch
from torch import Tensor


def gradient(images: Tensor, axes: int = 2) -> Tensor:
    """The differences along each of the last `axes`, stacked in front."""
    rises = images.new_zeros(axes, *images.shape)
    for axis, rise in enumerate(rises, -axes):
        count = images.shape[axis] - 1
        ahead, behind = images.narrow(axis, 1, count), images.narrow(axis, 0, count)
        torch.sub(ahead, behind, out=rise.narrow(axis, 0, count))
    return rises


def gradient_transpose(flows: list[Tensor]) -> Tensor:
    total = torch.zeros_like(flows[0])
    for axis, flow in enumerate(flows, -len(flows)):
        count = flow.shape[axis] - 1
        total.narrow(axis, 0, count).sub_(flow.narrow(axis, 0, count))
        total.narrow(axis, 1, count).add_(flow.narrow(axis, 0, count))
    return total


class ImagePrior:
    """λ Σ e·log(1 + √(|∇x|² + ε²)/e) + μ/2 ‖min(x, 0)‖², to second order around `image`.

    That is total variation over the last `axes` for small steps; steps beyond the `edge` e keep
    more of their height.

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
        axes: int = 2,
    ) -> None:
        self.axes, rise = axes, gradient(image, axes)
        self._length = (rise.square().sum(0) + softness**2).sqrt()
        self._direction = way = rise.div_(self._length)
        self._dual = dual = torch.zeros_like(rise) if dual is None else dual
        pull = strength / (1 + self._length / edge)
        stiffness = pull / self._length
        # The lower triangle of each pixel's matrix.
        self._matrix = [
            [
                stiffness * (float(i == j) - (dual[i] * way[j] + dual[j] * way[i]) / 2)
                for j in range(i + 1)
            ]
            for i in range(axes)
        ]
        # Pixels just above zero get the penalty's curvature too, or they would flip at each step.
        self._negative = floor * torch.exp(-(image / (3 * softness)).clamp(0, 30))
        self.slope = gradient_transpose([*(pull * way)]) + floor * image.clamp(max=0)
        trace = torch.stack([row[-1] for row in self._matrix]).sum(0)
        self.mean_stiffness, self.mean_floor = trace.mean() / axes, self._negative.mean()
        self.diagonal = self._negative + 2 * trace

    def curvature(self, step: Tensor) -> Tensor:
        rises = gradient(step, self.axes)
        flows = [row[-1] * rise for row, rise in zip(self._matrix, rises, strict=True)]
        for i, row in enumerate(self._matrix):
            for j, entry in enumerate(row[:-1]):
                flows[i].addcmul_(entry, rises[j])
                flows[j].addcmul_(entry, rises[i])
        return gradient_transpose(flows).addcmul_(self._negative, step)

    def dual_after(self, step: Tensor) -> Tensor:
        rise = gradient(step, self.axes)
        change = (rise - self._dual * (self._direction * rise).sum(0)) / self._length
        dual = self._direction + change
        return dual / dual.square().sum(0).sqrt().clamp(min=1)

    def random_slope(self, noise: Tensor) -> Tensor:
        """A field whose covariance is the curvature, from white `noise` (axes + 1, ..., image)."""
        left, flows = [[*row] for row in self._matrix], [*torch.zeros_like(noise[1:])]
        for j in range(self.axes):  # Cholesky's factor, a column at a time.
            root = left[j][j].clamp(min=1e-20).sqrt()
            column = {i: left[i][j] / root for i in range(j, self.axes)}
            for i, entry in column.items():
                flows[i].addcmul_(entry, noise[j])
                for k in range(j + 1, i + 1):
                    left[i][k] = left[i][k] - entry * column[k]
        return gradient_transpose(flows) + self._negative.sqrt() * noise[-1]
