"""Each measured view against many candidates at once, for the searches over a view's angle."""

from torch import Tensor


def squared_distances(views: Tensor, candidates: Tensor, weights: Tensor | None = None) -> Tensor:
    """(view, candidate) from (view, ray) and (candidate, ray). `weights` go with the views."""
    # Without their common part, the distances survive float32 rounding.
    common = views.mean(0)
    views, candidates = views - common, candidates - common
    weights = views.new_ones(views.shape) if weights is None else weights
    own = (weights * views.square()).sum(1, keepdim=True)
    return (own + weights @ candidates.square().T - 2 * (weights * views) @ candidates.T).clamp(0)
