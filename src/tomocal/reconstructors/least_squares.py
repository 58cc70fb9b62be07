"""G as regularised least squares."""

import torch
from torch import Tensor

from tomocal.geometry import checks
from tomocal.operators import Operator
from tomocal.operators.conjugate import conjugate_gradients
from tomocal.reconstructors.base import Reconstructor


class LeastSquares(Reconstructor):
    """G(y) = argmin ‖A x − y‖² + λ‖∇x‖², by conjugate gradients from FBP(y).

    λ is `smoothing` times the number of views times the squared pixel size, which makes the
    setting independent of the scan's units. Gradients pass through the iterations.
    """

    def __init__(self, operator: Operator, smoothing: float = 0.25, iterations: int = 20) -> None:
        super().__init__(operator)
        scale = operator.geometry.views * operator.grid.pixel_size**2
        self.weight = checks.positive("smoothing", smoothing) * scale
        self.iterations = checks.count("iterations", iterations)
        self._axes = tuple(range(-len(operator.image_shape), 0))

    def forward(self, projections: Tensor) -> Tensor:
        return self._solve(projections, self.operator.fbp(projections))

    def refine(self, fbp_image: Tensor) -> Tensor:
        """The projections of `fbp_image` stand in for the measurements."""
        return self._solve(self.operator(fbp_image), fbp_image)

    def _solve(self, projections: Tensor, image: Tensor) -> Tensor:
        if image.is_complex():
            parts = (torch.stack([one.real, one.imag]) for one in (projections, image))
            return torch.complex(*self._solve(*parts))
        unit = image.detach().abs().amax(self._axes, keepdim=True)
        unit = torch.where(unit > 0, unit, 1.0)
        image = image / unit
        residual = self.operator.T(projections) / unit - self._normal(image)
        (change,) = conjugate_gradients(
            lambda way: [self._normal(way)], residual, self.iterations, axes=len(self._axes)
        )
        return (image + change) * unit

    def _normal(self, image: Tensor) -> Tensor:
        """(AᵀA + λ∇ᵀ∇) x."""
        result = self.operator.T(self.operator(image))
        for axis in self._axes:
            edge = torch.zeros_like(image.narrow(axis, 0, 1))
            result = result - self.weight * image.diff(dim=axis).diff(1, axis, edge, edge)
        return result
