"""The projector and FDK for a source that travels, and for a lens."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from closed_forms import relative
from scipy.ndimage import gaussian_filter
from troubled_cones.scanner import SIZE, VIEWS, Scanner
from troubled_paths.gantry import Gantry

from tomocal.geometry import ConeBeam, ImageGrid, Lens, ScanGeometry
from tomocal.geometry.paths import from_vectors
from tomocal.geometry.travel import rising
from tomocal.operators import VolumeOperator, align_projections


def blob(*shape):
    noise = gaussian_filter(np.random.default_rng(0).random(shape) ** 4, 2)
    inside = np.pad(np.ones(np.subtract(shape, 10)), 5)
    return (noise * gaussian_filter(inside, 1.5)).astype("f4")


def ours(volume):
    """The simulators' y grows with its index."""
    return torch.from_numpy(volume[:, ::-1].copy())


@pytest.mark.parametrize("mirror", [1, -1])
def test_any_path_is_projected_as_marched_rays_are(mirror):
    rng, angles = np.random.default_rng(0), np.arange(12) * 50.0
    gantry = Gantry.of((24, 36), 70, angles, angles / 30 - 9, *rng.normal(0, 5, (2, 12)))
    gantry = gantry.moved(rng.normal(0, 3, (12, 3)))
    gantry.vectors[:, 3] *= 1.3 * mirror
    operator = VolumeOperator(from_vectors(gantry.vectors, 36, 24, True), ImageGrid(30), 50)
    assert (
        relative(operator(ours(volume := blob(50, 30, 30))).numpy(), gantry.project(volume, 1.0))
        < 0.01
    )


@pytest.mark.parametrize("source", [None, 90.0])
def test_a_lens_is_projected_transposed_and_undone(source):
    true = Scanner(np.arange(VIEWS) * 6.0, source, 25.0, lens=(27.0, 20.0, 2e-4))
    plain = ScanGeometry(
        true.angles, SIZE, SIZE, centre_px=25, fan=source and ConeBeam(source, source)
    )
    bent, volume = replace(plain, lens=Lens(*true.lens)), blob(44, 40, 40)
    operator, ideal = (VolumeOperator(one, ImageGrid(40), 44) for one in (bent, plain))
    views, straight = operator(x := ours(volume)), ideal(x)
    assert relative(views.numpy(), true.project(volume, 1.0)) < 0.01
    assert relative(views.numpy(), straight.numpy()) > 0.05
    y = torch.rand(views.shape, generator=torch.Generator().manual_seed(0))
    assert float((views * y).sum() / (x * operator.T(y)).sum()) == pytest.approx(1, rel=1e-4)
    assert relative(operator.fbp(views).numpy(), ideal.fbp(straight).numpy()) < 0.03
    corrected = (align_projections(*pair)[0].numpy() for pair in ((views, bent), (straight, plain)))
    assert relative(*corrected) < 0.01


@pytest.mark.parametrize("rise", [6, 12, -20])
@pytest.mark.parametrize("fan", [None, ConeBeam(70, 70)])
def test_fdk_gives_a_rod_beside_the_axis_one_grey_level_in_any_slab(rise, fan):
    helix = rising(ScanGeometry(np.arange(0, 1260, 6), 40, 16, fan=fan), rise)
    radii = np.hypot(*(np.indices((40, 40)) - np.reshape([15, 24], (2, 1, 1))))
    rod = torch.from_numpy((9.5 - radii).clip(0, 1)).float().expand(120, -1, -1)
    views = VolumeOperator(helix, ImageGrid(40), 120)(rod)
    image = VolumeOperator(helix, ImageGrid(40), 18).fbp(views)
    assert (image[:, radii < 6] - 1).abs().max() < 0.04
    slab = VolumeOperator(helix, ImageGrid(40), 5, middle=2.5).fbp(views)
    torch.testing.assert_close(slab, image[9:14], atol=1e-4, rtol=0)
