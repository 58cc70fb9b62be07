"""One Gauss–Newton system in the image and the geometry together."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.image_prior import ImagePrior
from tomocal.operators import Operator
from tomocal.operators.conjugate import conjugate_gradients
from tomocal.operators.normal import padded_shape, pixel_curvature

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
        right, precondition = self.operator.T(residual) + image_force, self.preconditioner()
        change, *responses = conjugate_gradients(
            self._apply, right, iterations, precondition, lambda first: _TOLERANCE * first
        )
        return change, step - responses[0][..., 0] if responses and step is not None else step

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

    def _apply(self, direction: Tensor) -> list[Tensor]:
        weighted, responses = self.weights * self.operator(direction), []
        if self.elimination:
            response = self.elimination.solve(self.elimination.correlate(weighted))
            absorbed = self.elimination.effect(response).view_as(weighted)
            weighted.addcmul_(self.weights, absorbed, value=-1)
            responses.append(response[..., None])
        return [self.prior.curvature(direction).add_(self.operator.T(weighted)), *responses]

    def preconditioner(self) -> Callable[[Tensor], Tensor]:
        """A filter, and a factor on each side of it: the prior is far stiffer in even regions."""
        shape, device = padded_shape(self.prior.slope.shape[-self.prior.axes :]), self.symbol.device
        waves = [torch.sin(torch.pi * torch.fft.fftfreq(side, device=device)) for side in shape]
        waves[-1] = waves[-1][: shape[-1] // 2 + 1]
        laplacian = 4 * torch.stack(torch.meshgrid(waves, indexing="ij")).square().sum(0)
        data = self.symbol * self.weights.mean()
        inverse = 1 / (data + self.prior.mean_stiffness * laplacian + self.prior.mean_floor)
        diagonal = self.prior.diagonal + pixel_curvature(self.operator) * self.weights.mean()
        evening, axes = (
            (diagonal * diagonal.reciprocal().mean()).rsqrt(),
            tuple(range(-self.prior.axes, 0)),
        )
        inner = (..., *map(slice, evening.shape[-self.prior.axes :]))

        def precondition(values: Tensor) -> Tensor:
            spectrum = torch.fft.rfftn(values * evening, shape, axes).mul_(inverse)
            return torch.fft.irfftn(spectrum, shape, axes)[inner] * evening

        return precondition
