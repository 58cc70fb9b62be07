"""The geometry's share of a Gauss–Newton system, solved in closed form."""

import torch
from torch import Tensor

_VALUES_AT_ONCE = 1 << 22
_SLACK = 1e-10


class Elimination:
    """Solves (JᵀWJ + P) δ = b subject to Cᵀδ = c.

    `planes` is J as (view, plane, ray). The first `per_view` planes have an unknown in each view,
    and the others have one that all views share. So the matrix is block diagonal with a thin
    border, and a solve costs O(views). A δ is (..., view, plane), with shared unknowns repeated;
    in `precision` (P) and in b, their entries add up over the views.
    `constraints` is C as (view, per-view plane, constraint).
    """

    def __init__(
        self, planes: Tensor, weights: Tensor, per_view: int, precision: Tensor, constraints: Tensor
    ) -> None:
        self._planes, self._per_view = planes, per_view
        self._shared = planes.shape[1] - per_view
        views = max(1, _VALUES_AT_ONCE // planes[0].numel())
        parts = zip(planes.split(views), weights.flatten(1)[:, None].split(views), strict=True)
        information = torch.cat([(part * weight) @ part.mT for part, weight in parts]).double()
        matrix = information + torch.diag_embed(precision)
        own, shared = slice(per_view), slice(per_view, None)
        self._blocks = torch.linalg.inv_ex(matrix[:, own, own]).inverse
        border = torch.cat([matrix[:, own, shared], constraints], dim=2)
        self._border = (self._blocks @ border).flatten(0, 1)
        corner = -border.flatten(0, 1).T @ self._border
        corner[: self._shared, : self._shared] += matrix[:, shared, shared].sum(0)
        diagonal = corner.diagonal()
        scale = torch.where(diagonal == 0, 0, diagonal.abs().rsqrt())
        scale = scale[:, None] * scale
        # Constraints may be empty or repeat each other. A pseudo-inverse would cope with that too,
        # but makes the host wait for a GPU.
        corner *= scale
        diagonal[: self._shared] += _SLACK
        diagonal[self._shared :] -= _SLACK
        self._corner = torch.linalg.inv_ex(corner).inverse * scale

    def correlate(self, weighted: Tensor) -> Tensor:
        """Jᵀ r for (sample, view, slice, column)."""
        return (weighted.flatten(2).transpose(0, 1) @ self._planes.mT).transpose(0, 1).double()

    def effect(self, step: Tensor) -> Tensor:
        """J δ as (sample, view, ray)."""
        return (step.to(self._planes.dtype).transpose(0, 1) @ self._planes).transpose(0, 1)

    def solve(self, right: Tensor, targets: Tensor | None = None) -> Tensor:
        own = right[..., : self._per_view]
        rest = -own.flatten(1) @ self._border
        rest[:, : self._shared] += right[..., self._per_view :].sum(1)
        if targets is not None:
            rest[:, self._shared :] += targets
        border = rest @ self._corner
        own = (self._blocks * own[:, :, None]).sum(-1) - (border @ self._border.T).view(own.shape)
        shared = border[:, None, : self._shared].expand(-1, own.shape[1], -1)
        return torch.cat([own, shared], dim=2)

    def variances(self) -> Tensor:
        """The diagonal of the inverse, (view, plane): δ's variance if the image were known."""
        own = self._blocks.diagonal(dim1=1, dim2=2)
        own = own + ((self._border @ self._corner) * self._border).sum(1).view(own.shape)
        shared = self._corner.diagonal()[: self._shared].expand(len(own), -1)
        return torch.cat([own, shared], dim=1).clamp(min=0)
