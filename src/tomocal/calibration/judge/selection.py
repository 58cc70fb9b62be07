"""Forward selection: a block of each view is freed only once the residual asks for it.

A score test needs no fit with the block. Each view is cut into patches, and each patch says by
itself how far the block should move. Noise and faults of the model make the patches disagree,
whereas a real error of the geometry moves them all alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import numpy as np

from tomocal.model.block import Array, Block, RayBlock

# In standard errors.
SIGNIFICANT = 3.0
# Interpolation is not exact, so a move of less than this share of a pixel may be its doing.
FINEST_PX = 0.025


@dataclass(frozen=True, eq=False)
class Score:
    """`size` is the RMS of the errors that the residual shows, and `variance` that of one view's.

    `direction` is (view, block): a unit step in this block, which the free ones hide as they can.
    """

    significance: float
    size: float
    variance: float
    direction: Array


@dataclass(frozen=True, eq=False)
class Patches:
    """The misfit near a fit, as a parabola in `blocks` for each patch of each view.

    `slopes` are (view, patch, block) and point downhill, and `curvatures` are (view, patch, block,
    block). `priors` are the blocks' curvatures without data, and `finest` their smallest values
    that are worth a correction. `pinned` holds each one's gauge, as (pattern, view).
    """

    blocks: Sequence[Block]
    slopes: Array
    curvatures: Array
    priors: Array
    finest: Array
    pinned: Sequence[Sequence[Array]]

    def score(self, block: Block, free: Sequence[Block]) -> Score:
        own, others = self.blocks.index(block), [self.blocks.index(b) for b in free if b != block]
        totals = self.curvatures.sum(1)[:, others]
        pulls = np.stack([totals[..., own], self.slopes.sum(1)[:, others]], axis=2)
        moves = np.zeros((2, len(totals), len(self.blocks)))
        stiffness = totals[..., others] + np.diag(self.priors[others])
        moves[..., others] = -np.linalg.solve(stiffness, pulls).transpose(2, 0, 1)
        moves[0, :, own] = 1
        direction, settling = moves
        bends = np.einsum("vpij,vi->vpj", self.curvatures, direction)
        slopes = (self.slopes * direction[:, None] + bends * settling[:, None]).sum(2)
        weights = (bends * direction[:, None]).sum(2).clip(0)

        weight = weights.sum(1) + 1e-30
        amounts, leverages = slopes.sum(1) / weight, weights / weight[:, None]
        scatter = (slopes - weights * amounts[:, None]) ** 2 / (1 - leverages).clip(0.01)
        by_chance = scatter.sum(1) / weight
        gauge = np.reshape(self.pinned[own], (-1, len(weight))).T * weight[:, None] ** 0.5
        amounts *= weight**0.5
        gain = np.square(amounts - gauge @ np.linalg.lstsq(gauge, amounts)[0]).sum()
        gain -= by_chance.sum()
        significance = gain / (np.sqrt(2 * by_chance @ by_chance) + 1e-30)
        size, variance = np.array([max(gain, 0), by_chance.sum()]) / weight.sum()
        return Score(float(significance), float(size**0.5), float(variance), direction)

    def asked_for(self, candidates: Sequence[Block]) -> list[Block]:
        """The clearest first. Each has to show beyond those before it, which may imitate it."""
        free, waiting = [b for b in self.blocks if b not in candidates], list(candidates)
        while True:
            # A stage that shakes in one way is likely to in others.
            shakes = any(isinstance(block, RayBlock) for block in free)
            scores = {block: self.score(block, free) for block in waiting}
            shown = [
                block
                for block, score in scores.items()
                if score.significance
                > (1 if shakes and isinstance(block, RayBlock) else SIGNIFICANT)
                and score.size > self.finest[self.blocks.index(block)]
            ]
            if not shown:
                return [block for block in free if block in candidates]
            free.append(max(shown, key=lambda block: scores[block].significance))
            waiting.remove(free[-1])


class Fit(Protocol):
    """A volume's least squares, or a plate's Gaussian process."""

    def patches(self, candidates: Sequence[Block]) -> Patches:
        """In the free blocks of each view, and in the `candidates`."""
        ...

    def freeing(self, blocks: Sequence[Block]) -> Self:
        """Fitted again with `blocks` free too, from where it stands."""
        ...


SomeFit = TypeVar("SomeFit", bound=Fit)


def select(fit: SomeFit, candidates: Sequence[Block]) -> SomeFit:
    """The fit with those `candidates` free that its residual asks for."""
    while candidates and (asked := fit.patches(candidates).asked_for(candidates)):
        fit, candidates = fit.freeing(asked), [one for one in candidates if one not in asked]
    return fit
