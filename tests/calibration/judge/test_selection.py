"""Forward selection on small linear problems, whose blocks are random patterns."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomocal.calibration.judge.selection import Patches, select
from tomocal.model.block import Block

VIEWS, PATCHES, PIXELS = 60, 12, 10
A, B, C = BLOCKS = [Block(name=name, label=name, per_view=True, width=1.0) for name in "abc"]
seeds = st.integers(0, 999)


@dataclass(frozen=True)
class Linear:
    """readings = Σ values·patterns + errors, by least squares in the `free` blocks."""

    patterns: np.ndarray
    readings: np.ndarray
    free: tuple = ()
    finest: float = 0.0
    pinned: tuple = ()

    def patches(self, candidates):
        residual, free = self.readings.copy(), [BLOCKS.index(block) for block in self.free]
        for own, left in zip(self.patterns[..., free], residual, strict=True):
            own = own.reshape(PATCHES * PIXELS, -1)
            left -= (own @ np.linalg.lstsq(own, left.ravel())[0]).reshape(left.shape)
        blocks = [*self.free, *candidates]
        own = self.patterns[..., [BLOCKS.index(block) for block in blocks]]
        slopes, sizes = np.einsum("vpnk,vpn->vpk", own, residual), np.ones(len(blocks))
        return Patches(
            blocks, slopes, own.mT @ own, 0 * sizes, self.finest * sizes, [self.pinned] * 3
        )

    def freeing(self, blocks):
        return replace(self, free=(*self.free, *blocks))


def problem(seed, sizes=(0, 0, 0), likeness=0.0, mean=0.0):
    """The second pattern has that `likeness` to the first. The noise is 1."""
    generator = np.random.default_rng(seed)
    patterns = generator.normal(size=(VIEWS, PATCHES, PIXELS, 3))
    patterns[..., 1] = likeness * patterns[..., 0] + (1 - likeness**2) ** 0.5 * patterns[..., 1]
    values = generator.normal(size=(VIEWS, 3)) * sizes + [mean, 0, 0]
    noise = generator.normal(size=patterns.shape[:3])
    return Linear(patterns, np.einsum("vpnk,vk->vpn", patterns, values) + noise)


def test_noise_gives_a_standard_normal_score():
    scores = [problem(seed).patches([A]).score(A, []) for seed in range(200)]
    significances = [score.significance for score in scores]
    assert abs(np.mean(significances)) < 0.2 and 0.8 < np.std(significances) < 1.2
    assert np.mean([s.variance for s in scores]) == pytest.approx(1 / PATCHES / PIXELS, rel=0.05)


@given(seeds, st.sampled_from([(0.3, 0, 0), (0, 1, 0.3), (2, 0.3, 1)]))
def test_the_blocks_that_are_off_are_freed_and_no_others(seed, sizes):
    wanted = {block for block, size in zip(BLOCKS, sizes, strict=True) if size}
    assert set(select(replace(problem(seed, sizes), finest=0.1), BLOCKS).free) == wanted


@given(seeds)
def test_a_block_that_only_imitates_another_stays_nominal(seed):
    fit = replace(problem(seed, (1, 0, 0), likeness=0.8), finest=0.15)
    assert fit.patches([B]).asked_for([B]) == [B]
    assert select(fit, BLOCKS).free == (A,)


@given(seeds, st.floats(0.3, 3))
def test_the_size_is_that_of_the_errors(seed, size):
    assert problem(seed, (size, 0, 0)).patches([A]).score(A, []).size == pytest.approx(
        size, rel=0.35
    )


def test_a_fault_that_each_patch_has_to_itself_is_no_error_of_the_view():
    def significance(seed):
        fit, amounts = (
            problem(seed),
            np.random.default_rng([seed, 1]).normal(size=(VIEWS, PATCHES, 1)),
        )
        fit = replace(fit, readings=fit.readings + 3 * amounts * fit.patterns[..., 0])
        return fit.patches([A]).score(A, []).significance

    assert abs(np.mean([significance(seed) for seed in range(50)])) < 0.5


@given(seeds)
def test_one_view_far_off_is_enough(seed):
    fit = problem(seed)
    fit.readings[7] += 3 * fit.patterns[7, ..., 2]
    assert C in select(fit, BLOCKS).free


@given(seeds)
def test_neither_a_gauge_nor_a_trifle_is_asked_for(seed):
    pinned = replace(problem(seed, mean=1.0), pinned=(np.ones(VIEWS),), finest=0.1)
    assert not select(pinned, [A]).free
    assert not select(replace(problem(seed, (0.3, 0, 0)), finest=1.0), [A]).free
