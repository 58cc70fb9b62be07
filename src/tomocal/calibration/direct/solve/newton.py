"""One Gauss–Newton system in the image and the geometry together."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.image_prior import ImagePrior
from tomocal.operators import Operator, transfers

_TOLERANCE = 1e-5
# The lowest frequency that an image tells from zero, in cycles over its length.
_LOWEST = 0.35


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

    def unexplained(self, sinograms: Tensor, iterations: int) -> Tensor:
        """What is left of `sinograms` when the image and the unknowns have imitated them."""
        weighted, elimination = self.weights * sinograms, self.elimination
        step = elimination.solve(elimination.correlate(weighted)) if elimination else None
        change, step = self.solve(weighted, 0.0, step, iterations)
        left = sinograms - self.operator(change)
        return (
            left - elimination.effect(step).view_as(left)
            if elimination and step is not None
            else left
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


def normal_symbol(operator: Operator, angles: Tensor) -> Tensor:
    """AᵀA as a convolution: each view adds 1/|frequency| along its own direction, in degrees."""
    grid, device, bins = operator.grid, angles.device, 90
    apart = (torch.arange(bins, device=device)[:, None] * 180 / bins - angles + 90) % 180 - 90
    density = torch.exp(-((apart / 10) ** 2) / 2).sum(1)
    density = density / density.mean() + 0.1
    down = torch.fft.fftfreq(grid.size, device=device)[:, None]
    across = torch.fft.rfftfreq(grid.size, device=device)
    direction = (torch.atan2(-down, across) * bins / torch.pi).round().long() % bins
    radius = torch.hypot(down, across).clamp(min=_LOWEST / grid.size)
    blur = torch.sinc(0.6 * radius) ** 4
    flat = pixel_curvature(operator) / torch.pi * density[direction] * blur / radius
    return flat * radius * _leaning(operator, radius) if operator.geometry.lean_deg else flat


def _leaning(operator: Operator, radius: Tensor) -> Tensor:
    """What becomes of 1/|frequency|, for each frequency along the axis. A cone of them is missing.

    This is the mean over a turn of each view's plane, blurred by the rays' finite length.
    """
    lean, slices = math.radians(operator.geometry.lean_deg), operator.volume.slices
    along = torch.fft.fftfreq(slices, device=radius.device)[:, None, None] * math.sin(lean)
    blur = _LOWEST / min(operator.grid.size, slices / abs(math.sin(lean)))
    return ((blur + 1j * along).square() + (radius * math.cos(lean)).square()).rsqrt().real


def pixel_curvature(operator: Operator) -> float:
    """The scale of AᵀA's diagonal."""
    pitch = operator.grid.pixel_size
    return operator.geometry.views * pitch**3 / operator.geometry.pixel_size_at_axis


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2, 3), keepdim=True)
