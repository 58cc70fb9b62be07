"""One Gauss–Newton system in the image and the geometry together."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.image_prior import ImagePrior
from tomocal.operators import Operator, transfers

_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class NewtonSystem:
    """min ½‖r − A dx − J δ‖²_W + priors. δ is eliminated, leaving conjugate gradients in dx.

    Every tensor has a leading axis of samples, which are solved side by side. `symbol` is AᵀA in
    the Fourier domain, for preconditioning. Without `elimination` the geometry is fixed.
    """

    operator: Operator
    weights: Tensor
    prior: ImagePrior
    elimination: Elimination | None
    symbol: Tensor

    def solve(
        self, residual: Tensor, image_force: Tensor | float, step: Tensor | None, iterations: int
    ) -> tuple[Tensor, Tensor | None]:
        """(dx, δ) from the weighted residual, the prior's force, and the best δ for dx = 0."""
        if self.elimination and step is not None:
            residual = residual - self.weights * self.elimination.effect(step).view_as(residual)
        remainder = self.operator.T(residual) + image_force
        inverse = self._preconditioner()
        axes = tuple(range(-inverse.ndim, 0))
        change, direction = torch.zeros_like(remainder), torch.zeros_like(remainder)
        first = previous = None
        for _ in range(iterations):
            spectrum = torch.fft.rfftn(remainder, dim=axes).mul_(inverse)
            smoothed = torch.fft.irfftn(spectrum, remainder.shape[-inverse.ndim :], axes)
            size = _dot(remainder, smoothed)
            first = size if first is None else first
            converged = (size <= _TOLERANCE * first).all()
            # A GPU would have to stop to be asked, so it takes steps of no length instead.
            if transfers.is_on_host(converged) and converged:
                break
            direction = (
                smoothed if previous is None else smoothed.addcmul_(size / previous, direction)
            )
            previous = size.clamp(min=1e-30)
            product, response = self._apply(direction)
            length = (size / _dot(direction, product).clamp(min=1e-30)).masked_fill_(converged, 0)
            change.addcmul_(length, direction)
            remainder.addcmul_(length, product, value=-1)
            if step is not None and response is not None:
                step = step - length[..., 0] * response
        return change, step

    def respond(
        self, weighted: Tensor, image_force: Tensor | float, pull: Tensor | float, iterations: int
    ) -> tuple[Tensor, Tensor]:
        """(dx, δ) for a weighted change of the data, a force on the image and a pull on δ."""
        elimination = self.elimination
        assert elimination is not None
        alone = elimination.solve(elimination.correlate(weighted) + pull)
        change, step = self.solve(weighted, image_force, alone, iterations)
        assert step is not None
        return change, step

    def effect(self, change: Tensor, step: Tensor) -> Tensor:
        """A dx + J δ."""
        assert self.elimination is not None
        projected = self.operator(change)
        return projected + self.elimination.effect(step).view_as(projected)

    def unexplained_products(self, sinograms: Tensor, iterations: int) -> NDArray[np.float64]:
        """The weighted inner products between what is left of each of the `sinograms`."""
        left = (self.unexplained(sinograms, iterations) * self.weights.sqrt()).flatten(1).double()
        return (left @ left.T).cpu().numpy()

    def unexplained(self, sinograms: Tensor, iterations: int) -> Tensor:
        """What is left of `sinograms` when the image and the blocks have imitated them."""
        if self.elimination is None:
            return sinograms - self.operator(
                self.solve(self.weights * sinograms, 0.0, None, iterations)[0]
            )
        return sinograms - self.effect(
            *self.respond(self.weights * sinograms, 0.0, 0.0, iterations)
        )

    def _apply(self, direction: Tensor) -> tuple[Tensor, Tensor | None]:
        weighted, response = self.weights * self.operator(direction), None
        if self.elimination:
            response = self.elimination.solve(self.elimination.correlate(weighted))
            absorbed = self.elimination.effect(response).view_as(weighted)
            weighted.addcmul_(self.weights, absorbed, value=-1)
        return self.prior.curvature(direction).add_(self.operator.T(weighted)), response

    def _preconditioner(self) -> Tensor:
        size, device = self.operator.grid.size, self.symbol.device
        down = torch.sin(torch.pi * torch.fft.fftfreq(size, device=device)).square()
        laplacian = 4 * (down[:, None] + down[: size // 2 + 1])
        data = self.symbol * self.weights.mean()
        return 1 / (data + self.prior.mean_stiffness * laplacian + self.prior.mean_floor)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2, 3), keepdim=True)
