"""Representations that are a tensor product of one basis for each axis."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tomocal.geometry import checks
from tomocal.operators.conjugate import conjugate_gradients
from tomocal.operators.transfers import is_on_host
from tomocal.representations.base import Samples, are_scattered

_CACHED_MATRICES = 16
# Smaller entries change no float32 sum, but their denormal products are very slow.
_NEGLIGIBLE = 1e-12
_ITERATIONS, _DAMPING = 30, 1e-3


class Separable(nn.Module):
    """r(ω) = Σ core[i, j, …]·b¹ᵢ(ω₁)·b²ⱼ(ω₂)⋯, so a product grid costs one matrix product an axis.

    Each of `bases` maps n coordinates to an (n, size) matrix, and its `squared_frequencies()` is
    a quadratic form in units of the Nyquist frequency. `penalties` holds for each the form that
    `refit` adds to its squared error. Along the first axis, frequencies above `bandwidth` are
    faded out of the starting fit and of the preconditioner's steps.
    """

    def __init__(
        self,
        samples: Samples,
        bases: Sequence[Any],
        penalties: Sequence[Tensor],
        bandwidth: float | None,
    ) -> None:
        super().__init__()
        self.bases = nn.ModuleList(bases)
        for axis, penalty in enumerate(penalties):
            self.register_buffer(f"penalty_{axis}", penalty, persistent=False)
        limit = math.inf if bandwidth is None else checks.positive("bandwidth", bandwidth)
        cutoff = torch.linalg.matrix_power(bases[0].squared_frequencies() / limit**2, 4)
        self.register_buffer("cutoff", cutoff, persistent=False)
        self.half_period = (samples.axes[0].period or 0) / 2 if samples.mirrored else None
        self._cache: dict[tuple[object, ...], tuple[Tensor, Tensor]] = {}
        self.to(samples.values.device)
        self.core = nn.Parameter(samples.values.new_empty(0))

    def forward(self, coordinates: Sequence[Tensor]) -> Tensor:
        return self.evaluate(self.core, coordinates)

    def evaluate(self, core: Tensor, coordinates: Sequence[Tensor]) -> Tensor:
        """The values that `core` would give in place of the module's own."""
        if are_scattered(coordinates):
            return self._at_points(core, coordinates)
        for axis, nodes in enumerate(coordinates):
            core = _multiply(self._matrix(axis, nodes, core.dtype), core, axis)
        return core

    def _at_points(self, core: Tensor, coordinates: Sequence[Tensor]) -> Tensor:
        points = torch.broadcast_tensors(*coordinates)
        *leading, last = (
            self._matrix(axis, nodes.flatten(), core.dtype) for axis, nodes in enumerate(points)
        )
        values = core @ last.T
        for matrix in reversed(leading):
            values = (values * matrix.T).sum(-2)
        return values.unflatten(-1, points[0].shape)

    @torch.no_grad()
    def refit(self, values: Tensor, coordinates: Sequence[Tensor], final: bool = False) -> None:
        """Make the core a smoothed least-squares fit to `values` at `coordinates`.

        A `final` fit has no limit on its bandwidth, and smooths less the more even the nodes are,
        since only uneven ones amplify noise.
        """
        if are_scattered(coordinates):
            return self._refit_points(values, coordinates)

        def solve(array: Tensor, axis: int, nodes: Tensor) -> Tensor:
            inverse = torch.linalg.solve(
                self._normal(axis, nodes, final), self.bases[axis](nodes).T
            )
            return _multiply(_rounded(inverse, array.dtype), array, axis)

        *leading, last = self._with_opposite_views(coordinates)
        core = solve(values, len(leading), last)
        if self.half_period is not None:
            core = torch.cat([core, solve(values, len(leading), -last)], dim=1)
        for axis, nodes in enumerate(leading):
            core = solve(core, axis, nodes)
        self.core.data = core.contiguous()

    def _refit_points(self, values: Tensor, coordinates: Sequence[Tensor]) -> None:
        """Conjugate gradients from the present core, which stays where no point tells otherwise."""
        if not self.core.numel():
            sizes = [self.get_buffer(f"penalty_{axis}").shape[0] for axis in range(len(self.bases))]
            self.core.data = values.new_zeros(len(values), *sizes)
        fixed = [nodes.detach() for nodes in coordinates]
        with torch.enable_grad():
            fitted = self.evaluate(self.core, fixed)

        def transposed(misfit: Tensor) -> Tensor:
            return torch.autograd.grad(fitted, self.core, misfit, retain_graph=True)[0]

        (change,) = conjugate_gradients(
            lambda way: [transposed(self.evaluate(way, fixed)) + _DAMPING * way],
            transposed(values - fitted),
            _ITERATIONS,
            axes=len(self.bases),
        )
        self.core.data += change

    @torch.no_grad()
    def preconditioner(self, coordinates: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        """A symmetric map of cores after which a fit at `coordinates` has even curvature."""
        if are_scattered(coordinates):
            return torch.clone
        roots = []
        for axis, nodes in enumerate(self._with_opposite_views(coordinates)):
            curvatures, modes = torch.linalg.eigh(self._normal(axis, nodes))
            roots.append(_rounded(modes * curvatures.rsqrt() @ modes.T, self.core.dtype))

        def whiten(core: Tensor) -> Tensor:
            for axis, root in enumerate(roots):
                core = _multiply(root, core, axis)
            return core

        return whiten

    def _with_opposite_views(self, coordinates: Sequence[Tensor]) -> list[Tensor]:
        first, *others = coordinates
        if self.half_period is not None:
            first = torch.cat([first, first + self.half_period])
        return [first, *others]

    def _normal(self, axis: int, nodes: Tensor, final: bool = False) -> Tensor:
        basis: Tensor = self.bases[axis](nodes)
        penalty = self.get_buffer(f"penalty_{axis}")
        if final:
            penalty = penalty * _unevenness(nodes)
        elif axis == 0:
            penalty = penalty + self.get_buffer("cutoff")
        return basis.T @ basis + penalty

    def _matrix(self, axis: int, nodes: Tensor, dtype: torch.dtype) -> Tensor:
        """The basis at `nodes`. Most are the same at every step, and are kept."""
        learnt = any(True for _ in self.bases[axis].parameters())
        if (
            learnt
            or nodes.requires_grad
            or torch.is_inference_mode_enabled()
            or nodes.is_inference()
        ):
            return _rounded(self.bases[axis](nodes), dtype)
        # Reading a device's values would make the host wait, so there the tensor stands for them.
        same = nodes.numpy().tobytes() if is_on_host(nodes) else (id(nodes), nodes._version)
        key = (axis, dtype, same)
        if key not in self._cache or not (is_on_host(nodes) or self._cache[key][1] is nodes):
            if len(self._cache) >= _CACHED_MATRICES:
                self._cache.clear()
            self._cache[key] = _rounded(self.bases[axis](nodes), dtype), nodes
        return self._cache[key][0]


def _unevenness(nodes: Tensor) -> float:
    """The spread of the gaps between nodes relative to their mean, kept within [0.15, 1]."""
    gaps = nodes.sort().values.diff()
    return float((gaps.std() / gaps.mean()).nan_to_num().clamp(0.15, 1)) if len(gaps) > 1 else 1.0


def _rounded(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    return nn.functional.hardshrink(matrix, _NEGLIGIBLE).to(dtype)


def _multiply(matrix: Tensor, array: Tensor, axis: int) -> Tensor:
    """Replace one axis of `array`, not counting that of the scans, by its product with `matrix`."""
    if axis == array.ndim - 2:
        return array @ matrix.T
    product = matrix @ array.flatten(axis + 2)
    return product.unflatten(-1, array.shape[axis + 2 :])
