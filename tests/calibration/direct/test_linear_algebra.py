"""The structured solvers against dense linear algebra."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tomocal.calibration.direct.data.noise import excess_variance, white_noise_level
from tomocal.calibration.direct.solve.elimination import Elimination
from tomocal.calibration.direct.solve.image_prior import ImagePrior
from tomocal.calibration.direct.solve.weights import column_trust


def random(generator, *shape):
    return torch.from_numpy(generator.standard_normal(shape))


@given(st.integers(0, 2), st.integers(0, 2), st.integers(0, 2), st.integers(0, 999))
def test_elimination_solves_the_constrained_system(own, shared, pinned, seed):
    shared, pinned, views, rays = shared or int(not own), pinned * bool(own), 5, 12
    generator = np.random.default_rng(seed)
    planes, weights = (
        random(generator, views, own + shared, rays),
        random(generator, views, 1, rays).abs(),
    )
    precision, constraints = (
        random(generator, views, own + shared).abs(),
        random(generator, views, own, pinned),
    )
    right, targets = random(generator, 1, views, own + shared), random(generator, pinned)

    # `expand` maps the distinct unknowns to the (view, plane) table.
    expand = torch.zeros(views, own + shared, views * own + shared, dtype=torch.float64)
    for view in range(views):
        expand[view, :own, view * own : (view + 1) * own] = torch.eye(own)
        expand[view, own:, views * own :] = torch.eye(shared)
    jacobian, flat = (planes.mT @ expand).flatten(0, 1), expand.flatten(0, 1)
    normal = jacobian.T @ (weights.reshape(-1, 1) * jacobian) + flat.T @ (
        precision.reshape(-1, 1) * flat
    )
    border = torch.cat([constraints.flatten(0, 1), torch.zeros(shared, pinned)])
    full = torch.cat(
        [torch.cat([normal, border], 1), torch.cat([border.T, torch.zeros(pinned, pinned)], 1)]
    )
    inverse = torch.linalg.inv(full)[: len(normal)]

    elimination = Elimination(planes, weights, own, precision, constraints)
    expected = expand @ (inverse @ torch.cat([flat.T @ right.flatten(), targets]))
    torch.testing.assert_close(elimination.solve(right, targets)[0], expected)
    torch.testing.assert_close(elimination.variances(), expand @ inverse.diagonal())

    # Constraints that repeat each other or are empty change nothing.
    more, same = (torch.cat([one, 3 * one, 0 * one], -1) for one in (constraints, targets))
    elimination = Elimination(planes, weights, own, precision, more)
    torch.testing.assert_close(elimination.solve(right, same)[0], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_priors_slope_is_the_gradient_of_its_formula(axes):
    image = random(np.random.default_rng(0), 4, 6, 6).requires_grad_()
    rises = [image.diff(dim=axis, append=image.narrow(axis, -1, 1)) for axis in range(-axes, 0)]
    length = (sum(rise**2 for rise in rises) + 0.1**2).sqrt()
    (2 * 3 * torch.log1p(length / 3) + 5 / 2 * image.clamp(max=0) ** 2).sum().backward()
    prior = ImagePrior(image.detach(), None, strength=2, softness=0.1, edge=3, floor=5, axes=axes)
    torch.testing.assert_close(prior.slope, image.grad)


@pytest.mark.parametrize("axes", [2, 3])
def test_with_its_dual_converged_the_priors_curvature_is_exact(axes):
    def prior(image, dual=None):
        return ImagePrior(image, dual, 2, 0.1, np.inf, 0, axes)

    image, step = random(np.random.default_rng(0), 2, 3, 4, 5)
    change = (prior(image + 1e-6 * step).slope - prior(image - 1e-6 * step).slope) / 2e-6
    exact = prior(image, prior(image).dual_after(0 * image))
    torch.testing.assert_close(exact.curvature(step), change, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("axes", [2, 3])
def test_random_slopes_have_the_priors_curvature_as_covariance(axes):
    image = random(np.random.default_rng(0), 2, 3, 3)
    dual = 0.7 * ImagePrior(image, None, 2, 0.1, 3, 5, axes).dual_after(0 * image)
    prior = ImagePrior(image, dual, 2, 0.1, 3, 5, axes)
    curvature = prior.curvature(torch.eye(18).double().view(18, 2, 3, 3)).view(18, 18)
    basis = torch.eye(18 * (axes + 1)).double().view(-1, axes + 1, 2, 3, 3).transpose(0, 1)
    root = prior.random_slope(basis).view(-1, 18)
    torch.testing.assert_close(root.T @ root, curvature)


def test_noise_level_ignores_the_signal():
    noise = 0.3 * random(np.random.default_rng(0), 60, 200)
    values = noise + 50 * torch.sin(torch.arange(200) / 15)
    assert white_noise_level(values, torch.ones_like(values)) == pytest.approx(0.3, rel=0.05)


def test_only_persistent_residuals_count_as_excess():
    generator, ones = np.random.default_rng(0), torch.ones(80, 1, 128).double()
    white, stripes = random(generator, 80, 1, 128), random(generator, 1, 1, 128) * ones
    assert excess_variance(ones, ones, white, 1.0, 128) < 1.4
    assert excess_variance(ones, ones, stripes, 1.0, 128) > 4


def test_more_views_do_not_hide_the_jitter_of_each():
    def excess(views, per_view):
        ones = torch.ones(views, 1, 16)
        return float(excess_variance(ones, ones, 0.1 * ones, 0.1, 16, per_view))

    assert excess(40_000, True) == pytest.approx(excess(8_000, True), rel=0.05)
    assert excess(40_000, False) == pytest.approx(5 * excess(8_000, False), rel=0.05)


def test_a_stripe_is_distrusted_but_a_ring_about_the_axis_is_not():
    scores = torch.zeros(20, 1, 60)
    scores[..., [8, 42]], scores[..., 15], scores[..., 25] = 5.0, 5.0, 5.0
    trust = column_trust(scores, torch.ones_like(scores), axis_px=25.2)
    assert (trust[0, 0] < 0.1).nonzero().flatten().tolist() == [15, 25]
