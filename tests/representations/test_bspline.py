import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from tomocal.representations import Axis
from tomocal.representations.bspline import BSplineBasis


@given(degree=st.integers(0, 18), spans=st.integers(1, 9), seed=st.integers(0, 999))
def test_values_and_slopes_match_scipy_on_uneven_clamped_knots(degree, spans, seed):
    rng = np.random.default_rng(seed)
    breaks = np.cumsum(rng.uniform(0.2, 2, spans + 1))
    knots = np.pad(breaks, degree, mode="edge")
    points = np.concatenate([rng.uniform(breaks[0], breaks[-1], 20), breaks])
    controls = rng.normal(size=spans + degree)
    x = torch.tensor(points, requires_grad=True)

    values = BSplineBasis(knots, degree)(x) @ torch.tensor(controls)
    values.sum().backward()

    reference = BSpline(knots, controls, degree)
    np.testing.assert_allclose(values.detach(), reference(points), atol=1e-9)
    np.testing.assert_allclose(x.grad[:20], reference(points[:20], nu=1), atol=1e-7)


@pytest.mark.parametrize("degree", [1, 2, 3, 18])
def test_a_ring_is_a_periodic_sum_of_cardinal_splines_centred_on_the_nodes(degree):
    axis = Axis(torch.arange(5.0, 360, 30).double(), spacing=30, period=360)
    points = np.linspace(-400, 800, 77)
    cardinal = BSpline.basis_element(30 * (np.arange(degree + 2) - (degree + 1) / 2), False)
    turns = 360 * np.arange(-4, 5)[:, None, None]
    expected = np.nansum(cardinal(points[:, None] - axis.nodes.numpy() + turns), axis=0)

    actual = BSplineBasis.ring(axis, degree, 12)(torch.tensor(points))

    np.testing.assert_allclose(actual, expected, atol=1e-10)


def test_an_open_basis_is_constant_beyond_its_domain():
    basis = BSplineBasis.uniform(Axis(torch.arange(6.0).double()), 3, 1.0)
    far, farther = basis(torch.tensor([50.0, 900.0]).double())
    assert torch.equal(far, farther)
    assert float(far.sum()) == pytest.approx(1)
