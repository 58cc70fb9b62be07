from dataclasses import replace
from functools import partial

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import relative
from hypothesis import given
from hypothesis import strategies as st
from on_triton import OnTriton, needs_triton
from scipy.ndimage import gaussian_filter

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry, half_turn_scan
from tomocal.operators import NativeOperator, OdlOperator, VolumeOperator, portable

GRID, RADIUS = ImageGrid(128, 0.5), 30
WOBBLE = np.random.default_rng(0).normal(size=240)
TURN = np.arange(240) * 1.5
GEOMETRIES = {
    "half turn": ScanGeometry(TURN / 2 + 0.3, 183, pixel_size=0.45),
    "moved": ScanGeometry(
        TURN[::-1] / 2 + WOBBLE / 3, 150, pixel_size=0.6, centre_px=70.3, shift_u_px=WOBBLE
    ),
    "fan": ScanGeometry(TURN, 160, pixel_size=0.8, centre_px=77.2, fan=FanBeam(150, 240)),
    "short fan": ScanGeometry(TURN * 0.6, 160, pixel_size=0.8, fan=FanBeam(150, 240)),
}
UNEVEN = ScanGeometry(
    TURN / 2, 160, pixel_size=0.5, column_offsets_px=3 * np.sin(np.arange(160) / 30)
)
TRUTH = torch.from_numpy(closed_forms.image(GRID, RADIUS))
SMOOTH = torch.from_numpy(gaussian_filter(TRUTH, 2))


class MiddleSlice:
    """`VolumeOperator` on a single slice and row, which must keep the 2D operators' contract."""

    def __init__(self, geometry, grid):
        cone = geometry.fan and ConeBeam(**vars(geometry.fan))
        self._whole = VolumeOperator(replace(geometry, rows=1, fan=cone), grid, slices=1)

    def __call__(self, image):
        return self._whole(image[None])[:, 0]

    def T(self, projections):
        return self._whole.T(projections[:, None])[0]

    def fbp(self, projections):
        return self._whole.fbp(projections[:, None])[0]


ON_TRITON = [
    pytest.param(partial(OnTriton, kind), id=f"{kind.__name__} on Triton", marks=needs_triton)
    for kind in (NativeOperator, MiddleSlice)
]
backends = pytest.mark.parametrize(
    "backend", [NativeOperator, OdlOperator, MiddleSlice, *ON_TRITON]
)
geometries = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def affordable(backend, geometry):
    """Triton's interpreter would take half a minute for all views in 3D."""
    return (
        geometry.select_views(slice(None, None, 7)) if backend in ON_TRITON[1].values else geometry
    )


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def transpose_error(operator, x, y):
    projected = operator(x).double()
    gap = (projected * y).sum() - (x.double() * operator.T(y)).sum()
    return float(gap.abs() / (projected.norm() * y.norm() / y.numel() ** 0.5 + 1e-20))


@backends
@geometries
def test_transpose(backend, geometry):
    geometry = affordable(backend, geometry)
    operator = backend(geometry, GRID)
    x, y = random(128, 128).abs(), random(*geometry.shape).abs()
    forward, back = (operator(x).double() * y).sum(), (x.double() * operator.T(y)).sum()
    assert float(forward) == pytest.approx(float(back), rel=1e-5)


@given(
    st.integers(1, 40),
    st.integers(1, 50),
    st.sampled_from([0.2, 0.55, 0.99, 1.0, 1.7, 3.0]),
    st.sampled_from([1, 3, 9, 17]),
    st.integers(0, 999),
)
def test_compiled_kernels_match_torch_at_any_size(size, columns, pitch, slices, seed):
    generator = np.random.default_rng(seed)
    angles = [0, 45, 90, *generator.uniform(-400, 400, 4)]
    geometry = ScanGeometry(
        angles, columns, slices, pixel_size=pitch, shift_u_px=generator.normal(0, 4, 7)
    )
    operator = NativeOperator(geometry, ImageGrid(size))
    x, y = random(slices, size, size, seed=seed), random(*geometry.shape, seed=seed)
    for run, values in ((operator, x), (operator.T, y), (operator.fbp, y)):
        torch.testing.assert_close(run(values).double(), run(values.double()), atol=3e-4, rtol=1e-4)
    assert transpose_error(operator, x.double(), y.double()) < 1e-9


@backends
@geometries
def test_projection_matches_analytic_ellipses(backend, geometry):
    geometry = affordable(backend, geometry)
    assert relative(backend(geometry, GRID)(TRUTH), closed_forms.project(geometry, RADIUS)) < 0.01


@geometries
def test_native_matches_astra(geometry):
    assert (
        relative(NativeOperator(geometry, GRID)(TRUTH), OdlOperator(geometry, GRID)(TRUTH)) < 0.01
    )


@backends
@geometries
def test_fbp_inverts_projection(backend, geometry):
    projections = NativeOperator(geometry, GRID)(SMOOTH)
    assert relative(backend(geometry, GRID).fbp(projections), SMOOTH) < 0.03


def test_fbp_matches_odl():
    import odl
    from odl.applications import tomo

    geometry, grid = half_turn_scan()
    space = odl.uniform_discr([-64, -64], [64, 64], (128, 128), dtype="float32")
    transform = tomo.RayTransform(space, tomo.parallel_beam_geometry(space, 90), impl="astra_cpu")
    projections = transform(np.rot90(SMOOTH.numpy(), -1).copy())
    operator = NativeOperator(geometry, grid)
    assert relative(operator(SMOOTH), projections.asarray()) < 1e-4
    theirs = np.rot90(tomo.fbp_op(transform)(projections).asarray())
    assert relative(operator.fbp(operator(SMOOTH)), theirs) < 0.03


def test_uneven_detector():
    operator = NativeOperator(UNEVEN, GRID)
    assert relative(operator(TRUTH), closed_forms.project(UNEVEN, RADIUS)) < 0.01
    assert relative(operator.fbp(operator(SMOOTH)), SMOOTH) < 0.02
    with pytest.raises(InputError, match="evenly spaced"):
        OdlOperator(UNEVEN, GRID)(TRUTH)


def test_an_off_centre_full_turn_fills_the_wider_circle():
    operator = NativeOperator(ScanGeometry(TURN, 90, pixel_size=0.5, centre_px=20.3), GRID)
    assert relative(operator.fbp(operator(SMOOTH)), SMOOTH) < 0.02


def test_turning_the_object_equals_turning_the_scanner_back():
    geometry = GEOMETRIES["fan"]
    back = replace(geometry, angles_deg=geometry.angles_deg - 90)
    turned = NativeOperator(geometry, GRID)(torch.rot90(TRUTH))
    assert relative(turned, NativeOperator(back, GRID)(TRUTH)) < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["moved", "fan"])
def test_geometry_derivatives_match_finite_differences(name, dtype):
    geometry = GEOMETRIES[name].select_views(slice(3, None, 17))
    # Smooth, yet not zero at the grid's edge.
    image = (SMOOTH + 0.3).to(dtype)
    value, *derivatives = NativeOperator(geometry, GRID).derivatives(image)
    assert relative(value, NativeOperator(geometry, GRID)(image)) < 1e-6
    for field, derivative in zip(("angles_deg", "shift_u_px"), derivatives, strict=True):
        ahead, behind = (
            NativeOperator(replace(geometry, **{field: getattr(geometry, field) + step}), GRID)(
                image.double()
            )
            for step in (0.004, -0.004)
        )
        # Summing absolute errors discounts the few rays that cross a kink of the interpolation.
        assert (derivative - (ahead - behind) / 0.008).abs().sum() < 0.01 * derivative.abs().sum()


@pytest.mark.parametrize("fan", [None, FanBeam(30, 50)])
def test_gradients(fan):
    operator = NativeOperator(ScanGeometry([10, 70, 130], 7, 2, fan=fan), ImageGrid(4))
    x, y = random(2, 4, 4), random(3, 2, 7)
    for run, values in ((operator, x), (operator.T, y), (operator.fbp, y)):
        assert torch.autograd.gradcheck(run, values.double().requires_grad_())
        single, double = values.clone().requires_grad_(), values.double().requires_grad_()
        (run(single).square().sum() + run(double).square().sum()).backward()
        assert relative(single.grad, double.grad) < 1e-5


@pytest.mark.parametrize("backend", [NativeOperator, OdlOperator, ON_TRITON[0]])
def test_batches_and_stacks_are_independent_slices(backend):
    geometry, grid = half_turn_scan(16, 6)
    volumes = random(2, 9, 16, 16)
    stack = backend(replace(geometry, rows=9), grid)(volumes)
    assert stack.shape == (2, 6, 9, 25)
    torch.testing.assert_close(stack[1, :, 4], backend(geometry, grid)(volumes[1, 4]))


def test_the_portable_path_gives_the_same_in_pieces(monkeypatch):
    operator, x = NativeOperator(*half_turn_scan(16, 6)), random(16, 16).double()
    whole = operator.fbp(operator(operator.T(operator(x))))
    monkeypatch.setattr(portable, "_SAMPLES_AT_ONCE", 1)
    torch.testing.assert_close(operator.fbp(operator(operator.T(operator(x)))), whole)


@pytest.mark.parametrize(
    "device",
    [
        "meta",
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")
        ),
    ],
)
def test_outputs_stay_on_the_device(device):
    operator = NativeOperator(GEOMETRIES["fan"], GRID)
    y = operator(TRUTH.to(device))
    outputs = (y, operator.T(y), operator.fbp(y), *operator.derivatives(TRUTH.to(device)))
    assert {output.device.type for output in outputs} == {device}
    if device == "cuda":
        assert relative(operator.fbp(y).cpu(), operator.fbp(operator(TRUTH))) < 1e-4


def test_bad_input_is_named():
    operator = NativeOperator(*half_turn_scan(16, 6))
    with pytest.raises(InputError, match=r"\(16, 16\), not \(8, 8\)"):
        operator(torch.zeros(8, 8))
    with pytest.raises(InputError, match="floating-point"):
        operator(torch.zeros(16, 16, dtype=torch.int32))
    with pytest.raises(InputError, match="level_rows"):
        NativeOperator(ScanGeometry([0], 4, 4, axis_tilt_deg=1), GRID)
    with pytest.raises(InputError, match="inside the image"):
        NativeOperator(ScanGeometry([0], 4, fan=FanBeam(5, 9)), GRID)(TRUTH)
