"""A quasi-Newton optimiser that spends exactly one evaluation of the loss on each step."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from tomocal.operators.transfers import floats

_SUFFICIENT_DECREASE = 1e-4


class GuardedLbfgs(torch.optim.Optimizer):
    """L-BFGS whose line search is spread over steps: a trial that is no better is taken back.

    `torch.optim.LBFGS` either takes unguarded steps or evaluates twice for each, and here every
    evaluation is a pass through the Unet. A group's `scale` is a symmetric linear map of its
    parameters, about 1/√curvature. The first step only evaluates the starting point.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], memory: int = 12) -> None:
        super().__init__(groups, {"scale": torch.clone})
        self._scaled = [(p, group["scale"]) for group in self.param_groups for p in group["params"]]
        self._history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=memory)
        self._gradient: Tensor | None = None
        self._move: Tensor | None = None
        self.loss = float("inf")

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> float:  # type: ignore[override]
        """Try a move, and return the lowest loss so far, which is that of the parameters."""
        before = [parameter.clone() for parameter, _ in self._scaled]
        if self._move is not None:
            self._shift(self._move)
        with torch.enable_grad():
            found = closure().detach()
        gradient = self._scaled_gradient()
        if self._move is None or self._gradient is None:
            loss = float(found)
        else:
            change = gradient - self._gradient
            products = self._move @ self._gradient, self._move @ change, change @ change
            loss, slope, curvature, square = floats(found, *products)
            if not loss <= self.loss + _SUFFICIENT_DECREASE * slope:
                for (parameter, _), value in zip(self._scaled, before, strict=True):
                    parameter.copy_(value)
                parabola_minimum = -slope / (2 * (loss - self.loss - slope))
                self._move *= min(0.5, max(0.02, parabola_minimum))
                return self.loss
            if curvature > 1e-6 * abs(slope) and square > 0:
                self._history.append((self._move, change, curvature))
        self.loss, self._gradient = loss, gradient
        self._move = self._newton_move(gradient)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Nothing: the scales are functions, and a resumed fit soon rebuilds its history."""
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._history.clear()
        self.resume_here()

    def resume_here(self) -> None:
        """Go on from parameters that were changed from outside, keeping the curvature."""
        self._gradient, self._move, self.loss = None, None, float("inf")

    def _newton_move(self, gradient: Tensor) -> Tensor:
        """−H⁻¹·gradient, by the two-loop recursion."""
        direction = -gradient
        shares = []
        for move, change, curvature in reversed(self._history):
            shares.append((move @ direction).double() / curvature)
            direction.addcmul_(change, shares[-1], value=-1)
        if self._history:
            _, change, curvature = self._history[-1]
            direction *= curvature / (change @ change).double()
        for move, change, curvature in self._history:
            direction.addcmul_(move, shares.pop() - (change @ direction).double() / curvature)
        return direction

    def _scaled_gradient(self) -> Tensor:
        parts = [
            torch.zeros_like(p) if p.grad is None else scale(p.grad) for p, scale in self._scaled
        ]
        return torch.cat([part.flatten().float() for part in parts])

    def _shift(self, move: Tensor) -> None:
        parts = move.split([parameter.numel() for parameter, _ in self._scaled])
        for (parameter, scale), part in zip(self._scaled, parts, strict=True):
            parameter += scale(part.view_as(parameter).to(parameter.dtype))
