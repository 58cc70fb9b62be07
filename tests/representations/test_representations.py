from functools import partial

import numpy as np
import pytest
import torch
from scipy.interpolate import NdBSpline

from tomocal.errors import InputError
from tomocal.representations import Axis, NeuralField, Samples, SeparableField, Spline, field

SMALL_FIELD = partial(NeuralField, width=8, blocks=2, frequencies=3)
PAPER_SPLINE = partial(Spline, degree=18, fixed_degree=2, learn_weights=True, smoothing=None)


def random_samples(*lengths, scans=2):
    values = torch.rand(scans, *lengths, generator=torch.Generator().manual_seed(0)).double()
    return Samples(values, tuple(Axis(torch.arange(n).double(), moves=True) for n in lengths))


def points_within(samples):
    rng = np.random.default_rng(1)
    return [torch.tensor(rng.uniform(axis.low, axis.high, 3)) for axis in samples.axes]


def blob_sinogram(angles, columns):
    """The closed-form Radon transform of an off-centre Gaussian."""
    radians = torch.deg2rad(angles)[:, None]
    return torch.exp(-((columns - 4 * radians.cos() - 2 * radians.sin()) ** 2) / 18)[None]


def half_turn(angles):
    columns = torch.arange(-15.0, 16).double()
    axes = Axis(angles, 180 / len(angles), 360, moves=True), Axis(columns)
    return Samples(blob_sinogram(angles, columns), axes, mirrored=True)


def disturbed(module):
    torch.manual_seed(0)
    for parameter in module.parameters():
        parameter.data += 0.3 * torch.rand_like(parameter)
    return module


@pytest.mark.parametrize("lengths", [(9,), (8, 7), (6, 5, 7), (5, 5, 6, 5)])
def test_nurbs_matches_scipy_in_any_number_of_dimensions(lengths):
    samples = random_samples(*lengths, scans=1)
    spline = disturbed(Spline(samples, degree=3, learn_weights=True, smoothing=None))
    knots = tuple(np.pad(np.linspace(-0.5, n - 0.5, n - 2), 3, mode="edge") for n in lengths)
    weights, controls = spline.weights[0].detach().numpy(), spline.core[0].detach().numpy()
    points = points_within(samples)
    grid = np.stack(np.meshgrid(*[p.numpy() for p in points], indexing="ij"), axis=-1)

    expected = NdBSpline(knots, weights * controls, 3)(grid) / NdBSpline(knots, weights, 3)(grid)

    np.testing.assert_allclose(spline(points)[0].detach(), expected, atol=1e-10)


def test_the_papers_control_values_start_as_the_measurements():
    samples = half_turn(torch.arange(1.0, 180, 2).double())
    assert torch.equal(PAPER_SPLINE(samples).core, samples.values)


@pytest.mark.parametrize("build", [Spline, PAPER_SPLINE, SeparableField, SMALL_FIELD])
@pytest.mark.parametrize("kind", ["sinogram", "volume"])
def test_gradients_in_the_coordinates_match_finite_differences(build, kind):
    angles = torch.arange(0.0, 180, 15).double()
    samples = half_turn(angles) if kind == "sinogram" else random_samples(6, 4, 5)
    torch.manual_seed(0)
    representation = disturbed(build(samples).double())
    points = [nodes.requires_grad_() for nodes in points_within(samples)]
    assert torch.autograd.gradcheck(lambda *axes: representation(axes), points)


@pytest.mark.parametrize("build", [Spline, PAPER_SPLINE, SeparableField])
def test_the_radon_wrap_around_holds_for_any_parameters(build):
    samples = half_turn(torch.arange(2.0, 180, 6).double())
    representation = disturbed(build(samples))
    angles, columns = points_within(samples)
    for turn, side in ((180, -1), (-180, -1), (360, 1)):
        turned = representation([angles + turn, side * columns])
        torch.testing.assert_close(turned, representation([angles, columns]), atol=1e-5, rtol=0)


@pytest.mark.parametrize("build", [Spline, SeparableField])
def test_a_fit_to_uneven_unsorted_views_interpolates_across_the_seam(build):
    rng = np.random.default_rng(0)
    angles = rng.permutation(np.arange(2.0, 180, 4) + rng.normal(0, 1.5, 45))
    samples = half_turn(torch.tensor(angles))
    between = [torch.linspace(-20, 200, 50).double(), samples.nodes[1]]
    assert (build(samples)(between) - blob_sinogram(*between)).abs().max() < 0.01


@pytest.mark.parametrize("build", [Spline, SeparableField])
def test_bandwidth_limits_the_starting_fit_but_not_the_final_one(build):
    nodes = torch.arange(40.0).double()
    slow, fast = (torch.cos(torch.pi * share * nodes)[None] for share in (0.05, 0.5))
    representation = build(Samples(slow + fast, (Axis(nodes, period=40),)), bandwidth=0.2)
    assert (representation([nodes]) - slow).abs().max() < 0.05
    representation.refit(slow + fast, [nodes], final=True)
    assert (representation([nodes]) - slow - fast).abs().max() < 0.05


def test_a_large_grid_gives_the_field_the_same_values_and_gradients(monkeypatch):
    samples = random_samples(6, 4, 5)
    network = SMALL_FIELD(samples)

    def evaluate():
        values = network(samples.nodes)
        return values, torch.autograd.grad(values.square().sum(), list(network.parameters()))

    whole = evaluate()
    monkeypatch.setattr(field, "_POINTS_IN_MEMORY", 7)
    torch.testing.assert_close(evaluate(), whole)


def test_the_fields_fast_layers_give_torchs_own_values_and_gradients(monkeypatch):
    axes = random_samples(6, 5).axes
    network = SMALL_FIELD(Samples(torch.ones(2, 6, 5), axes))
    nodes = [axis.nodes.clone().requires_grad_() for axis in axes]

    def evaluate():
        values = network(nodes)
        return values, torch.autograd.grad(values.square().sum(), [*nodes, *network.parameters()])

    fast = evaluate()
    monkeypatch.setattr(field._Linear, "forward", torch.nn.Linear.forward)
    torch.testing.assert_close(fast, evaluate(), rtol=1e-4, atol=1e-6)


def test_the_papers_field_has_its_layers():
    layers = NeuralField(random_samples(4, 4, scans=1)).modules()
    shapes = [tuple(layer.weight.shape) for layer in layers if isinstance(layer, torch.nn.Linear)]
    blocks = [(256, 40), (256, 256), *[(256, 296), (256, 256)] * 6]
    assert shapes == [*blocks, (256, 256), (128, 256), (1, 128)]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (partial(Spline, degree=-1), "degree"),
        (partial(Spline, smoothing=0), "smoothing"),
        (partial(SeparableField, width=2.5), "width"),
        (lambda samples: Samples(samples.values[0], samples.axes), "leading axis"),
        (lambda samples: Samples(samples.values, samples.axes, mirrored=True), "periodic"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build(random_samples(4, 5))
