from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import fft

from tomocal.calibration.plate.brightness import pretilt_by_brightness
from tomocal.calibration.plate.canvas import Canvas
from tomocal.calibration.plate.layers import Layers
from tomocal.calibration.plate.parabola import Tiles, pulls, stiffness
from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.shifts import Shifts
from tomocal.calibration.plate.texture import Sample, Texture
from tomocal.registration.whitening import Whitened

TILTS = np.radians(np.arange(-45.0, 46, 10))
TEXTURE = replace(Texture.usual(len(TILTS), 9.0, 1.0), log_blur=torch.tensor(-6.0))


def drawn(shape, seed=0):
    """Views of a stack of independent layers, each moved by its height, with noise."""
    generator, ones = np.random.default_rng(seed), torch.ones(len(TILTS), *shape)
    across, heights = fft.fftfreq(shape[0])[:, None], (np.arange(60) - 29.5) * 9 / 60
    layers = fft.rfft2(generator.normal(size=(60, *shape))) / 60**0.5
    moves = np.exp(-2j * np.pi * np.multiply.outer(np.outer(np.tan(TILTS), heights), across))
    shares = Process(TEXTURE, TILTS, Canvas(ones, ones, 1.0)).coherences.numpy()
    noise = fft.rfft2(generator.normal(size=ones.shape)) * np.sqrt(1 - shares**2)
    views = fft.irfft2((moves * layers).sum(1) * shares + noise, shape)
    return Canvas(torch.tensor(views, dtype=torch.float32), ones, 1.0)


def test_the_solver_inverts_the_covariance_of_the_pixels_that_are_seen():
    canvas = drawn((9, 7))
    canvas.masks[:4, :3] = canvas.masks[7, :, 4:] = 0
    process, seen = Process(TEXTURE, TILTS, canvas), canvas.masks.flatten() > 0
    units = torch.eye(seen.numel()).view(-1, *canvas.masks.shape)
    links = [process.images(process.from_others(torch.fft.rfft2(one))) + one for one in units]
    covariance = torch.stack(links).flatten(1)[seen][:, seen].double()
    expected = torch.linalg.solve(covariance, canvas.values.flatten()[seen].double())
    found = process.weighed(canvas, None, 100, 1e-5).flatten()[seen]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_no_shifts_of_a_tile_lower_the_misfit_without_end():
    """Clean views of a thick plate have negative links, and steep ones show more of it."""
    tilts, across = np.radians(np.arange(-54.0, 55, 3)), np.abs(np.arange(140) - 69.5)
    masks = torch.tensor(across < 40 / np.cos(tilts)[:, None])[..., None] * torch.ones(32)
    texture = Texture.usual(len(tilts), 20.0, 1.0)
    texture = replace(texture, spectrum=texture.spectrum + 6)
    solver = mock.Mock(texture=texture, tilts=tilts, used=np.ones(len(tilts), bool))
    solver.canvas.return_value = Canvas(masks, masks, 1.0)
    stiff = Shifts.of(solver).stiff
    assert np.linalg.eigvalsh(stiff).min() > -1e-6 * stiff.max()
    assert np.abs(stiff.sum(3)).max() < 1e-6 * stiff.max()


def test_even_layers_are_the_even_plate():
    canvas, heights = drawn((32, 16)), (np.arange(90) - 44.5) / 10
    layers = Layers(TEXTURE, TILTS, canvas, heights)
    layers.variances = torch.full_like(layers.variances, 1 / 90)
    spectra = torch.fft.rfft2(canvas.values)
    even = Process(TEXTURE, TILTS, canvas).from_others(spectra)
    assert (layers.from_others(spectra) - even).norm() < 0.01 * even.norm()


def test_the_pull_on_a_shifted_view_is_its_stiffness_times_the_shift(monkeypatch):
    monkeypatch.setattr(Canvas, "insides", property(lambda canvas: canvas.masks))
    canvas = drawn((160, 160))
    patches, process = Tiles.over(canvas), Process(TEXTURE, TILTS, canvas)

    def pulled(shift):
        values = canvas.values.clone()
        phases = torch.exp(2j * torch.pi * shift * canvas.frequencies()[0])
        values[4] = process.images(torch.fft.rfft2(values[4]) * phases)
        moved = replace(canvas, values=values)
        return pulls(process, process.weighed(moved, None, 30, 1e-4), moved, patches).sum(0)[
            0, :, 2
        ]

    areas = patches.moments()[:, 2, 2]
    expected = np.tensordot(
        areas, stiffness(TEXTURE, TILTS, canvas, patches.seen_by(canvas.insides))[:, 0, 4], 1
    )
    np.testing.assert_allclose(
        (pulled(0.05) - pulled(-0.05)) / 0.1, expected, atol=0.1 * expected[4]
    )


def test_the_thickness_is_measured():
    sample = Sample(drawn((128, 128)), TILTS, np.arange(len(TILTS)))
    found = sample.fitted(sample.with_best_thickness(Texture.usual(len(TILTS), 30.0, 1.0), 128), 40)
    assert found.extent == pytest.approx(9, rel=0.1)


def test_whitening_leaves_unit_power_whatever_the_dose():
    views = np.random.default_rng(0).normal(size=(2, 96, 128)).cumsum(1).cumsum(2) / 50
    views = views + np.random.default_rng(1).normal(size=views.shape)
    power = np.square(Whitened.of((views * [[[1]], [[40]]] + 7).astype("f4")).coefficients)
    np.testing.assert_allclose(power.mean((1, 2)), 1, atol=0.15)


@pytest.mark.parametrize("exposure", [0, 0.5])
def test_the_brightness_shows_the_pretilt(exposure):
    angles = np.arange(-54.0, 55, 3)
    means = 0.6 / np.cos(np.radians(angles + 7)) + exposure * np.log(np.cos(np.radians(angles)))
    means += np.random.default_rng(0).normal(0, 0.002, len(angles))
    pretilt, sd = pretilt_by_brightness(means, angles, 0.0)
    assert abs(pretilt - 7) < 2 * sd < (5 if exposure else 1)


def test_views_of_equal_brightness_show_no_pretilt():
    means = np.random.default_rng(0).normal(0, 0.002, 37)
    assert pretilt_by_brightness(means, np.arange(-54.0, 55, 3), 0.0)[1] > 20
