import pickle
from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import noisy, relative
from hypothesis import given, settings
from hypothesis import strategies as st

from tomocal.errors import InputError
from tomocal.geometry import FanBeam, ImageGrid, ScanGeometry
from tomocal.operators import FourierOperator, NativeOperator, fastest_operator, fourier
from tomocal.operators.gridding import Gridding

pytestmark = pytest.mark.skipif(not fourier._has_finufft(), reason="needs FINUFFT")


def crooked(seed, views=70, columns=96, **more):
    generator = np.random.default_rng(seed)
    return ScanGeometry(
        np.arange(views) * 180 / views + generator.normal(0, 1, views),
        columns,
        centre_px=columns / 2 + generator.uniform(-4, 4),
        shift_u_px=generator.normal(0, 1, views),
        **more,
    )


def smooth(size):
    line = torch.linspace(-1, 1, size)
    return torch.exp(-40 * (line - 0.3) ** 2 - 90 * (line[:, None] + 0.2) ** 2)


@pytest.mark.parametrize(("size", "pitch"), [(96, 1.0), (95, 0.3)])
def test_projections_match_closed_forms(size, pitch):
    geometry, grid = crooked(size, pixel_size=pitch), ImageGrid(size, pitch)
    image = torch.from_numpy(closed_forms.image(grid, 38 * pitch))
    true = closed_forms.project(geometry, 38 * pitch)
    assert relative(FourierOperator(geometry, grid)(image), true) < 0.012


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(8, 40), st.integers(8, 40), st.sampled_from([None, 3]))
def test_the_transpose_is_the_adjoint(seed, size, columns, rows):
    operator = FourierOperator(crooked(seed, 9, columns, rows=rows), ImageGrid(size))
    generator = torch.Generator().manual_seed(seed)
    image = torch.rand(operator.image_shape, generator=generator)
    views = torch.rand(operator.geometry.shape, generator=generator)
    there, back = (operator(image) * views).sum(), (image * operator.T(views)).sum()
    assert float(there) == pytest.approx(float(back), rel=1e-4)


def test_derivatives_match_finite_differences():
    geometry, grid, image = crooked(0), ImageGrid(80), smooth(80)
    _, *slopes = FourierOperator(geometry, grid).derivatives(image)
    for name, slope in zip(("angles_deg", "shift_u_px"), slopes, strict=True):
        low, high = (
            FourierOperator(replace(geometry, **{name: getattr(geometry, name) + h}), grid)(image)
            for h in (-0.25, 0.25)
        )
        assert relative(slope, (high - low) / 0.5) < 0.02


@pytest.mark.parametrize("turn", [180, 360])
def test_fbp_is_the_native_one_noise_and_corners_included(turn):
    geometry, grid = crooked(1, 150, 128, rows=2), ImageGrid(128)
    geometry = replace(geometry, angles_deg=geometry.angles_deg * turn / 180)
    views = torch.from_numpy(noisy(closed_forms.project(geometry, 50), 0.01))
    images = [kind(geometry, grid).fbp(views) for kind in (FourierOperator, NativeOperator)]
    assert relative(*images) < 0.01


def test_it_is_chosen_only_where_it_applies(monkeypatch):
    large, grid = crooked(0, 400, 256), ImageGrid(256)
    fan = replace(large, fan=FanBeam(900, 900))
    assert type(fastest_operator(large, grid)) is FourierOperator
    for geometry in (fan, replace(large, column_offsets_px=np.linspace(0, 1, 256))):
        assert type(fastest_operator(geometry, grid)) is NativeOperator
    with pytest.raises(InputError, match="parallel beam"):
        FourierOperator(fan, grid)
    monkeypatch.setattr(fourier, "_has_finufft", lambda: False)
    assert type(fastest_operator(large, grid)) is NativeOperator


def test_a_used_operator_can_be_sent_to_a_worker():
    operator = FourierOperator(crooked(0), ImageGrid(64))
    views = operator(smooth(64))
    torch.testing.assert_close(pickle.loads(pickle.dumps(operator))(smooth(64)), views)


@pytest.mark.parametrize("size", [4, 7, 40, 51])
def test_gridding_is_the_plain_sum(size):
    generator = torch.Generator().manual_seed(size)
    down, across = 20 * torch.rand(2, 300, generator=generator) - 10
    values = torch.randn(300, dtype=torch.complex64, generator=generator)
    pixels, image = torch.arange(size) - size // 2, torch.empty(size, size)
    Gridding(size, down, across)(values, image)
    waves = torch.exp(1j * (pixels[:, None, None] * down + pixels[:, None] * across))
    assert relative(image, (waves @ values).real) < 0.02
