import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from tomocal.operators.conjugate import conjugate_gradients


def system(seed, size):
    root, other, right = torch.from_numpy(np.random.default_rng(seed).normal(size=(3, size, size)))
    return root @ root.T + torch.eye(size), other, right


@given(st.integers(0, 999), st.integers(1, 8), st.booleans())
def test_each_system_is_solved_and_linear_companions_follow(seed, size, preconditioned):
    matrix, other, right = system(seed, size)
    scales = matrix.diagonal() if preconditioned else 1
    solution, companion = conjugate_gradients(
        lambda way: [way @ matrix, way @ other], right, 2 * size, lambda one: one / scales, axes=1
    )
    expected = torch.linalg.solve(matrix, right.T).T
    torch.testing.assert_close([solution, companion], [expected, expected @ other])


def test_it_stops_once_the_residual_is_small_enough():
    matrix, _, right = system(0, 30)
    (solution,) = conjugate_gradients(
        lambda way: [way @ matrix], right[0], 99, enough=lambda first: 1e-4 * first, axes=1
    )
    assert 1e-3 < (right[0] - solution @ matrix).norm() / right[0].norm() <= 1e-2
