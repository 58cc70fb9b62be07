"""Tensors in place of the geometry's fields, and the operators under torch's transforms."""

import copy
import gc
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import forward_ad

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry
from tomocal.operators import FourierOperator, NativeOperator, OdlOperator, VolumeOperator

ANGLES = np.arange(14) * 25.7 + 3
PARALLEL = ScanGeometry(ANGLES, 44, centre_px=21.8)
POSED = replace(PARALLEL, rows=36, lean_deg=12, axis_tilt_deg=3)
# Steps of a few tenths of a pixel, which smooth over the interpolation's ripple.
EVEN = {"angles_deg": 1.0, "centre_px": 0.3, "shift_u_px": 0.3, "pixel_size": 0.02}
SLICE = EVEN | {"column_offsets_px": 0.2}
SOURCE = {"source_origin": 1.0, "source_detector": 2.0}
SPACE = SLICE | dict.fromkeys(["axis_tilt_deg", "roll_deg", "lean_deg", "nod_deg"], 1.0)
SPACE |= {"shift_v_px": 0.3, "scale": 0.02, "detector_axes": 0.02}
OPERATORS = {
    "parallel": (NativeOperator, PARALLEL, SLICE),
    "fans": (
        NativeOperator,
        replace(PARALLEL, rows=2, pixel_size=2, fan=FanBeam(70, 140)),
        SLICE | SOURCE,
    ),
    "Fourier": (FourierOperator, PARALLEL, SLICE),
    "ODL": (OdlOperator, PARALLEL, EVEN),
    "posed": (VolumeOperator, POSED, SPACE),
    "cone": (VolumeOperator, replace(POSED, pixel_size=2, fan=ConeBeam(70, 140)), SPACE | SOURCE),
}
each_field = pytest.mark.parametrize(
    ("name", "field"), [(name, field) for name, case in OPERATORS.items() for field in case[2]]
)
each_operator = pytest.mark.parametrize("name", OPERATORS)


def made(name, **changes):
    """Through the constructor, which knows nothing of autograd."""
    kind, scan, _ = OPERATORS[name]
    if distances := {key: changes.pop(key) for key in SOURCE if key in changes}:
        changes["fan"] = replace(scan.fan, **distances)
    kind = NativeOperator if kind is FourierOperator and "column_offsets_px" in changes else kind
    return kind(replace(scan, **changes), ImageGrid(36), *[30] * (kind is VolumeOperator))


def blobs(A, seed=0):
    places = torch.meshgrid([torch.arange(n) - (n - 1) / 2 for n in A.image_shape], indexing="ij")
    centres = np.random.default_rng(seed).uniform(-7, 7, (4, len(places)))
    squares = (sum((p - c) ** 2 for p, c in zip(places, one, strict=True)) for one in centres)
    return sum(torch.exp(-one / 18) for one in squares)


def near(found, expected, share):
    return (found - expected).norm() <= share * expected.norm() and expected.norm() > 0


def moved_both_ways(name, field):
    """The field's value, a random change of it, and the operators after half of it each way."""
    scan = OPERATORS[name][1]
    value = getattr(scan.fan if field in SOURCE else scan, field)
    value = torch.tensor(scan.axes().repeat(scan.views, 0) if value is None else value).double()
    sizes = np.random.default_rng(1).choice([-1, -0.6, 0.6, 1], value.shape)
    change = torch.tensor(sizes) * OPERATORS[name][2][field]
    return value, change, [made(name, **{field: value + way * change}) for way in (0.5, -0.5)]


@each_field
def test_both_modes_agree_with_finite_differences(name, field):
    A, (value, change, (high, low)) = made(name), moved_both_ways(name, field)
    x = blobs(A)
    expected = high(x) - low(x)
    y, tangent = func.jvp(lambda t: A(x, **{field: t}), (value,), (change,))
    # Single pixels of the differences still hold some ripple.
    assert near(y, A(x), 1e-4) and near(tangent, expected, 0.1)
    # With these weights, no view's share of the gradient can cancel another's.
    product = float(expected.square().sum())
    for loss in (lambda t: A(x, **t) * expected, lambda t: A.T(expected, **t) * x):
        loss({field: (leaf := value.clone().requires_grad_())}).sum().backward()
        assert float((leaf.grad * change).sum()) == pytest.approx(product, rel=0.02)


@each_operator
def test_the_transpose_has_a_tangent_in_the_geometry(name):
    A, (value, change, _) = made(name), moved_both_ways(name, "angles_deg")
    x = blobs(A)
    y = func.jvp(lambda t: A(x, angles_deg=t), (value,), (change,))[1]
    tangent = func.jvp(lambda t: A.T(y, angles_deg=t), (value,), (change,))[1]
    assert float((tangent * x).sum()) == pytest.approx(float(y.square().sum()), rel=0.05)


@each_operator
def test_fields_give_the_operator_of_that_geometry_and_add_up(name):
    A, other = made(name), made(name, angles_deg=ANGLES + 2, shift_u_px=0.7)
    x = torch.stack([blobs(A), blobs(A, 1)]).requires_grad_()
    angles, shift = torch.tensor(ANGLES + 2, requires_grad=True), torch.tensor(0.7)
    y = A(x, shift_u_px=shift.requires_grad_(), angles_deg=angles)
    assert near(y, other(x), 1e-5)
    y.backward(weights := A(x.detach()))
    assert near(x.grad, other.T(weights), 1e-5)
    alone = func.grad(lambda t: (other(x.detach(), angles_deg=t) * weights).sum())(angles.detach())
    assert near(angles.grad, alone, 1e-3) and shift.grad.shape == ()


@each_operator
@pytest.mark.parametrize("method", ["__call__", "T", "fbp"])
def test_each_map_works_under_torch_func_and_on_complex_values(name, method):
    A = made(name)
    f, x = getattr(A, method), torch.stack([blobs(A), blobs(A, 1)])
    x = x if method == "__call__" else A(x)
    y = f(x)
    assert near(func.vmap(f, in_dims=-1)(x.movedim(0, -1)), y, 1e-5)
    assert near(func.jvp(f, (x[0],), (x[1],))[1], y[1], 1e-5)
    with forward_ad.dual_level():
        assert near(forward_ad.unpack_dual(f(forward_ad.make_dual(*x))).tangent, y[1], 1e-5)
    gradients = func.vmap(func.grad(lambda one: (f(one) * y[0]).sum()))(x)
    assert float((gradients[1] * x[1]).sum()) == pytest.approx(float((y[1] * y[0]).sum()), rel=0.01)
    assert near(f(torch.complex(*x)), torch.complex(*y), 1e-5)


@pytest.mark.parametrize("name", ["parallel", "cone"])
def test_geometries_can_be_batched_and_both_jacobians_agree(name):
    A, centres = made(name), torch.tensor([20.5, 22.0])
    x = blobs(A)
    both = func.vmap(lambda t: A(x, centre_px=t))(centres)
    assert near(both[0], made(name, centre_px=20.5)(x), 1e-5) and not near(*both, 0.1)
    scaled = func.jvp(func.vmap(lambda t: A(t * x, centre_px=20.5)), (centres,), (centres,))
    assert near(*scaled, 1e-5)

    def moments(shifts):
        return (A(x, shift_u_px=shifts) * torch.arange(44)).flatten(1).sum(1)

    # A view's centre of mass follows its own shift, and no other.
    expected = torch.diag(A(x).flatten(1).sum(1))
    assert all(
        near(way(moments)(torch.zeros(14)), expected, 0.02) for way in (func.jacrev, func.jacfwd)
    )


@pytest.mark.parametrize("name", ["parallel", "cone"])
def test_a_compiled_loss_is_one_graph_with_the_same_gradients(name):
    A = pickle.loads(pickle.dumps(copy.deepcopy(made(name))))

    def loss(x, angles):
        return (A.T(A(x, angles_deg=angles) - A(x)) ** 2).sum()

    found = []
    for one in (loss, torch.compile(loss, backend="aot_eager", fullgraph=True)):
        leaves = blobs(A).requires_grad_(), torch.tensor(ANGLES + 3, requires_grad=True)
        found.append(torch.autograd.grad(one(*leaves), leaves))
    assert all(near(*pair, 1e-4) for pair in zip(*found, strict=True))
    y = A(blobs(A))
    assert near(torch.compile(lambda y: 2 * A.fbp(y), backend="aot_eager")(y), 2 * A.fbp(y), 1e-5)


def test_the_graph_keeps_its_operator():
    angles = torch.tensor(ANGLES, requires_grad=True)
    loss = made("parallel")(blobs(made("parallel")), angles_deg=angles).square().sum()
    gc.collect()
    loss.backward()
    assert angles.grad.abs().min() > 0


def test_a_second_derivative_in_the_geometry_is_refused():
    A = made("parallel")
    with pytest.raises(NotImplementedError, match="again"):
        func.hessian(lambda t: A(blobs(A), centre_px=t).square().sum())(torch.tensor(21.0))


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"angles": ANGLES}, "no field 'angles'. Choose from: angles_deg"),
        ({"shift_v_px": 1}, "VolumeOperator has it"),
        ({"source_origin": 70}, "no field"),
        ({"angles_deg": ANGLES[:3]}, r"shape \(14,\) or \(\), not \(3,\)"),
        ({"centre_px": torch.tensor(torch.nan)}, "finite"),
    ],
)
def test_fields_that_make_no_sense_are_refused(fields, words):
    with pytest.raises(InputError, match=words):
        made("parallel")(torch.zeros(36, 36), **fields)


def test_the_loop_in_the_docs_recovers_the_angles():
    text = (Path(__file__).parents[2] / "docs/conventions.md").read_text(encoding="utf-8")
    (code,) = [one for one in re.findall(r"```python\n(.*?)```", text, re.S) if "Adam" in one]
    assert len(code.splitlines()) <= 20
    exec(code, names := {})
    before, after = ((names[one] - names["true"]).detach().std() for one in ("nominal", "angles"))
    assert before > 0.8 and after < 0.25


class Scaled(NativeOperator):
    """Has an argument and a model of its own."""

    def __init__(self, geometry, grid, gain=1.0):
        super().__init__(geometry, grid)
        self.gain = gain

    def _project(self, images):
        return self.gain * super()._project(images)


class Doubled(NativeOperator):
    def __call__(self, image, **fields):
        return 2 * super().__call__(image, **fields)


@pytest.mark.parametrize("own", [lambda *args: Scaled(*args, gain=2), Doubled])
def test_a_subclass_keeps_its_model_and_its_arguments(own):
    A, pair = made("parallel"), ((torch.tensor(20.3),), (torch.tensor(1.0),))
    B = copy.deepcopy(own(A.geometry, A.grid))
    ours, theirs = (func.jvp(lambda t, f=f: f(blobs(A), centre_px=t), *pair) for f in (A, B))
    assert near(theirs[0], 2 * ours[0], 1e-5) and near(theirs[1], 2 * ours[1], 0.03)
    assert near(B(1j * blobs(A)).imag, 2 * A(blobs(A)), 1e-5)


def test_a_volume_keeps_its_slices_when_the_magnification_changes():
    A = VolumeOperator(OPERATORS["cone"][1], ImageGrid(36))
    assert A(blobs(A), source_origin=90.0).shape == A.geometry.shape
