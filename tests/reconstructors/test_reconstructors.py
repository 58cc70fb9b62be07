import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
import torch
from commands import run
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from toy_data import blobs, toy_unet, write_lodopab, write_weights

from tomocal.datasets.modules import FolderDataModule, LodopabDataModule
from tomocal.datasets.scanner import Scanner
from tomocal.datasets.simulation import Noise
from tomocal.errors import InputError, TomocalWarning
from tomocal.experiments.scores import snr_db
from tomocal.geometry import FanBeam, ImageGrid, ScanGeometry
from tomocal.operators import NativeOperator
from tomocal.reconstructors import LeastSquares, UnetReconstructor, fitting_unet
from tomocal.reconstructors.catalogue import SHIPPED, find_weights
from tomocal.reconstructors.faded_fbp import FadedFbp, partial_fbp
from tomocal.reconstructors.scope import Scope
from tomocal.reconstructors.storage import load_unet

TOY = Scanner(16, 12)


@given(st.lists(st.integers(3, 11), min_size=2, max_size=3), st.integers(-25, 25))
def test_unet_takes_any_size_and_magnitude(shape, exponent):
    unet = toy_unet(len(shape)).frozen()
    images = torch.rand(2, *shape)
    assert torch.allclose(unet(images * 10.0**exponent) / 10.0**exponent, unet(images), atol=1e-5)
    assert unet(torch.zeros(1, *shape)).abs().max() < 1e-30


@pytest.mark.parametrize("scanner", [TOY, Scanner(8, 6, 60)])
def test_saved_and_frozen_unet_computes_what_was_trained(tmp_path, scanner):
    operator = scanner.operator()
    reconstructor = UnetReconstructor(operator, write_weights(tmp_path / "w", operator)).train()
    scans = torch.rand(2, *operator.geometry.shape, requires_grad=True)
    images = operator.fbp(scans)
    expected = toy_unet(len(operator.image_shape))(images)
    assert torch.allclose(reconstructor(scans) - images, expected - images, rtol=0.01, atol=1e-6)
    reconstructor(scans).sum().backward()
    assert scans.grad.abs().sum() > 0
    assert not any(parameter.requires_grad for parameter in reconstructor.parameters())


@pytest.mark.parametrize("dimensions", [2, 3])
def test_freezing_keeps_the_input_gradient(dimensions):
    unet = toy_unet(dimensions)
    images = torch.rand(1, *(6, 8, 10)[-dimensions:], requires_grad=True)
    plain, frozen = (
        torch.autograd.grad((net(images) - images).square().sum(), images)[0]
        for net in (unet, unet.frozen())
    )
    assert (frozen - plain).norm() < 1e-3 * plain.norm()


def test_weights_are_picked_by_geometry_and_noise(tmp_path, monkeypatch):
    operator = TOY.operator()
    wide = write_weights(tmp_path / "a/wide.safetensors", operator, (30, 50))
    narrow = write_weights(tmp_path / "b/narrow.safetensors", operator, (35, 35))
    more = replace(TOY, views=18).operator()
    picks = [find_weights(operator, snr, tmp_path) for snr in (35, 40, None, 20)]
    assert picks == [narrow, wide, wide, None]
    assert fitting_unet(operator) is None
    monkeypatch.setenv("TOMOCAL_WEIGHTS", str(tmp_path))
    assert fitting_unet(operator).weights == wide
    with pytest.warns(TomocalWarning, match="12 views, not 18"):
        assert UnetReconstructor(more, trained_views=12).weights == wide


def test_the_command_named_for_a_missing_unet_trains_it(tmp_path):
    operator = TOY.operator()
    with pytest.raises(InputError, match="No Unet") as error:
        UnetReconstructor(operator, measurement_snr=25)
    command = str(error.value).splitlines()[1].replace("NEW", str(tmp_path / "new"))
    command = command.replace("DIR", str(write_lodopab(tmp_path / "data")))
    assert run(*shlex.split(command)[1:], "recipe.epochs=1", "unet.features=2", "logger=none") == 0
    assert fitting_unet(operator, 25, tmp_path / "new").info.scope.lowest_snr == 25


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fan": FanBeam(500, 500)}, "parallel beam"),
        ({"pixel_size": 2.0}, "detector pixels"),
        ({"angles_deg": np.arange(12) * 30}, "views over 0° to 180°"),
    ],
)
def test_other_geometries_do_not_fit(change, message):
    operator = TOY.operator()
    scope = Scope.of(operator, 30, 50)
    turned = replace(operator.geometry, angles_deg=operator.geometry.angles_deg - 90)
    assert scope.mismatches(NativeOperator(turned, operator.grid), 30) == []
    other = NativeOperator(replace(operator.geometry, **change), operator.grid)
    assert message in scope.mismatches(other)[0]


def test_wrong_weights_are_refused(tmp_path):
    path = write_weights(tmp_path / "w.safetensors", TOY.operator())
    with pytest.raises(InputError, match="2D Unet"):
        UnetReconstructor(Scanner(8, 6, 60).operator(), path)
    with pytest.raises(InputError, match="real images"):
        UnetReconstructor(TOY.operator(), path).refine(torch.ones(16, 16) * 1j)
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["tomocal_unet"])
    for change, message in (({"format_version": 3}, "Upgrade"), ({"features": 10**6}, "header")):
        save_file(tensors, path, {"tomocal_unet": json.dumps(header | change)})
        with pytest.raises(InputError, match=message):
            load_unet(path)
    torch.save(tensors, path)
    with pytest.raises(InputError, match="no tomocal Unet"):
        load_unet(path)


def test_least_squares_matches_a_dense_solve():
    operator = Scanner(8, 6).operator()
    matrix = operator(torch.eye(64).reshape(64, 8, 8)).reshape(64, -1).T.double().numpy()
    steps = np.diff(np.eye(8), axis=0)
    gradient = np.vstack([np.kron(steps, np.eye(8)), np.kron(np.eye(8), steps)])
    scan = operator(torch.from_numpy(blobs((8, 8))))
    normal = matrix.T @ matrix + 0.25 * 6 * gradient.T @ gradient
    expected = np.linalg.solve(normal, matrix.T @ scan.numpy().ravel())
    images = LeastSquares(operator, iterations=40)(torch.stack([scan, 0 * scan]))
    assert images[0].numpy().ravel() == pytest.approx(expected, abs=1e-3)
    assert not images[1].any()
    turned = LeastSquares(operator, iterations=40)(1j * scan)
    assert turned.numpy().ravel() == pytest.approx(1j * expected, abs=1e-3)


def test_shipped_weights_are_small_and_have_cards():
    paths = list(SHIPPED.glob("*.safetensors"))
    assert len(paths) == 4
    for path in paths:
        assert path.stat().st_size < 5e6
        assert "## Limits" in path.with_suffix(".md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("module", "folder", "scanner"),
    [
        (LodopabDataModule, "chest_ct", Scanner()),
        (FolderDataModule, "head_mri", Scanner(64, 60, 60)),
    ],
)
def test_shipped_unets_beat_fbp_on_real_images(real_data, module, folder, scanner):
    operator = scanner.operator()
    data = module(real_data / folder, scanner.size, dimensions=len(operator.image_shape))
    truth = data.dataset("validation")[0]
    scan = Noise(35).measure(operator(truth), 0)
    assert snr_db(fitting_unet(operator, 35)(scan), truth) > snr_db(operator.fbp(scan), truth) + 5


@pytest.mark.parametrize(
    "part", [np.s_[34:35, 0:70], np.s_[28:41, 0:70], np.s_[3:23, 41:66], np.s_[10:60, 5:9]]
)
def test_a_part_of_a_slice_is_as_in_the_whole(part):
    geometry = ScanGeometry(np.arange(-60, 61, 4), 70, 2, centre_px=36.2, pixel_size=0.5)
    grid, values = (
        ImageGrid(70, 0.5),
        torch.rand(31, 2, 70, generator=torch.Generator().manual_seed(0)),
    )
    whole = FadedFbp(geometry, grid)(values)[:, *part]
    torch.testing.assert_close(partial_fbp(geometry, grid, *part)(values), whole, atol=1e-3, rtol=0)
