"""The CalibrationModule beyond a tomograph's real-valued grid."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from toy_data import blobs

from tomocal.calibration.consistency import CalibrationModule, ConsistencyMethod, FitSettings
from tomocal.calibration.direct import DirectMethod
from tomocal.errors import InputError
from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator
from tomocal.reconstructors import Fbp
from tomocal.representations import Axis, NeuralField, Samples, SeparableField, Spline


def waves(x, y):
    return (torch.sin(x / 2) * torch.cos(y / 3))[None].float()


@pytest.mark.parametrize("kind", [Spline, SeparableField, partial(NeuralField, width=8, blocks=1)])
@pytest.mark.parametrize("lengths", [(7, 9), (5, 4, 6)])
def test_scattered_points_of_a_grid_give_the_grids_values(kind, lengths):
    torch.manual_seed(0)
    axes = tuple(Axis(torch.arange(n).double(), moves=True) for n in lengths)
    representation = kind(Samples(torch.rand(2, *lengths), axes))
    nodes = [axis.nodes + torch.rand(len(axis.nodes)) for axis in axes]
    scattered = representation(torch.meshgrid(*nodes, indexing="ij"))
    torch.testing.assert_close(scattered, representation(nodes), atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", [Spline, SeparableField])
def test_scattered_samples_are_interpolated(kind):
    torch.manual_seed(0)
    known, asked = 12 * torch.rand(2, 1500, 1).double(), 2 + 8 * torch.rand(2, 50, 1).double()
    representation = kind(Samples(waves(*known), tuple(Axis(x, moves=True) for x in known)))
    assert (representation(asked) - waves(*asked)).abs().max() < 0.05


class Cubics(torch.nn.Module):
    """Measurements are the values of cubics, which are the images."""

    def __init__(self, nodes):
        super().__init__()
        self.powers = torch.linalg.vander(nodes / 30, N=4).cfloat().T

    def operator(self, images):
        return images @ self.powers

    def forward(self, values):
        return values @ torch.linalg.pinv(self.powers)


def test_the_times_of_complex_signals_are_recovered():
    torch.manual_seed(0)
    nominal = torch.arange(-30, 30).double()
    errors = 0.3 * torch.randn(60).double()
    values = Cubics(nominal + errors).operator(torch.randn(6, 4, dtype=torch.cfloat))
    settings = FitSettings(consistency_weight=20, max_steps=60, tolerance=0)
    module = CalibrationModule(
        values, [Axis(nominal, moves=True)], Cubics(nominal), Spline, settings
    )
    (found,) = module.fit().coordinates()
    assert (found - nominal - errors).std() < 0.3 * errors.std()
    assert module().shape == (6, 4) and module().is_complex()
    with pytest.raises(InputError, match="no ScanGeometry"):
        _ = module.geometry


@pytest.mark.parametrize("weights", [torch.ones(3), -torch.ones(8), torch.zeros(8)])
def test_wrong_weights_are_refused(weights):
    nodes = torch.arange(8).double()
    with pytest.raises(InputError, match="weights"):
        CalibrationModule(
            torch.ones(8), [Axis(nodes)], Cubics(nodes), Spline, FitSettings(), weights=weights
        )


def test_a_complex_sinogram_is_calibrated_as_its_two_parts_are():
    nominal, grid = half_turn_scan(24, 36)
    true = replace(
        nominal, angles_deg=nominal.angles_deg + np.random.default_rng(0).normal(size=36)
    )
    scan, G = (
        NativeOperator(true, grid)(torch.from_numpy(blobs((24, 24)))),
        Fbp(NativeOperator(nominal, grid)),
    )
    method = ConsistencyMethod(max_steps=4)
    parts, whole = (
        method.calibrate(one, nominal, G) for one in (torch.stack([0 * scan, scan]), 1j * scan)
    )
    np.testing.assert_allclose(whole.geometry.angles_deg, parts.geometry.angles_deg, atol=1e-3)
    np.testing.assert_allclose(whole.image, 1j * parts.image[1], atol=1e-3)
    with pytest.raises(InputError, match="real projections"):
        DirectMethod().calibrate(1j * scan, nominal, G)
