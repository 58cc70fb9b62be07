"""The unknowns' derivatives against finite differences, and what is read off the data."""

from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from tomocal.calibration.direct import Measurements
from tomocal.calibration.direct.data.extent import covering_grid, meets_edge
from tomocal.calibration.direct.data.fringes import is_signed
from tomocal.calibration.direct.data.noise import NoiseLaw, share_following
from tomocal.calibration.direct.data.row_choice import detailed_bands
from tomocal.calibration.direct.projection import SliceProjection, VolumeProjection, projection_of
from tomocal.geometry import ConeBeam, ImageGrid, Lens, ScanGeometry
from tomocal.geometry.grid import VolumeGrid
from tomocal.model.block import DetectorBlock
from tomocal.model.integrals import Integrals
from tomocal.model.model import Model
from tomocal.model.registry import BLOCKS, ray_blocks

GEOMETRY = ScanGeometry(np.arange(12) * 15.0, 48, 40, centre_px=25.0)


def measurements(values):
    values = torch.as_tensor(values).float().reshape(1, len(values), -1, values.shape[-1])
    return Measurements(values, torch.ones_like(values))


def blobs():
    z, y, x = torch.meshgrid(*[torch.arange(40.0) - 20] * 3, indexing="ij")
    places = (7, 2, 5), (-3, -6, -4)
    return sum(torch.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 50) for a, b, c in places)


def central_difference(block, nominal, level):
    model, grid = Model(nominal), VolumeGrid(40, slices=40)
    step = model.zeros()
    step[:, model.index[block.name]] = model.pixel(block, 20) / 2
    # Only a shared block carries the volume along with the rows.
    after, before = (
        projection_of(level, replace(model, nominal=model.geometry(s)), 0 * s, grid)
        if block.per_view
        else projection_of(level, model, s, grid)
        for s in (step, -step)
    )
    return (after.operator(blobs()) - before.operator(blobs())) / (2 * step.max())


@pytest.mark.parametrize(
    "block",
    [
        b
        for b in ray_blocks()
        if not b.lacks(Model(GEOMETRY)) and b.group not in ("lean", "helix", "distortion")
    ],
    ids=lambda b: b.name,
)
def test_a_blocks_derivative_slice_by_slice_is_that_of_a_volume(block):
    level = measurements(np.zeros(GEOMETRY.shape))
    slope = SliceProjection(level, GEOMETRY, ImageGrid(40)).derivatives(blobs(), [block])[1]
    assert closed_forms.relative(slope, central_difference(block, GEOMETRY, level)) < 0.06


@pytest.mark.parametrize(
    "block", [b for b in ray_blocks() if b.group != "detector"], ids=lambda b: b.name
)
def test_a_blocks_derivative_in_a_binned_cone_is_in_its_own_unit(block):
    cone = replace(GEOMETRY, fan=ConeBeam(90, 90), lens=Lens(22, 17, 2e-4, 20))
    level = measurements(np.zeros(cone.shape)).binned(2)
    slope = VolumeProjection(level, cone, VolumeGrid(40, slices=40)).derivatives(blobs(), [block])[
        1
    ]
    assert closed_forms.relative(slope, central_difference(block, cone, level)) < 0.15


@pytest.mark.parametrize(
    ("name", "value"), [("centre", 1), ("angles", np.rad2deg(1 / 20)), ("scale", 1 / 20)]
)
def test_the_value_that_moves_the_edge_by_a_pixel(name, value):
    assert Model(GEOMETRY).pixel(BLOCKS[name], 20) == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(
    "block", [b for b in BLOCKS.values() if isinstance(b, DetectorBlock)], ids=lambda b: b.name
)
def test_a_detector_blocks_slope_is_the_derivative_of_its_effect(block):
    at = Integrals(0.1 + blobs().double(), 40, 1, 2.0)
    more, less = (block.effect(replace(at, values=at.values + step)) for step in (1e-4, -1e-4))
    expected = (more - less) / 2e-4
    torch.testing.assert_close(block.slope(at) + 0 * expected, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("factor", [1, 2, 3, 4])
def test_softening_moves_nothing(factor):
    ramp = measurements(np.add.outer(2 * np.arange(25.0), np.arange(50.0))[None])
    torch.testing.assert_close(ramp.softened(factor).values, ramp.binned(factor).values)


def test_the_noise_of_counts_grows_with_the_line_integral():
    integrals = np.tile(1 - np.cos(np.linspace(0, 2 * np.pi, 400)), (200, 1))
    generator = np.random.default_rng(0)
    counted = measurements(-np.log(generator.poisson(500 * np.exp(-integrals)) / 500))
    even = measurements(integrals + generator.normal(0, 0.05, integrals.shape))
    assert NoiseLaw.measure(counted.values, counted.weights).rate == pytest.approx(1, abs=0.1)
    assert NoiseLaw.measure(even.values, even.weights).rate < 0.1


@pytest.mark.parametrize("share", [0, 0.5, 0.9])
def test_a_residual_shows_how_much_of_it_follows_the_law(share):
    law, values = NoiseLaw(1, np.log((np.e**2 - 1) / 2), 2), torch.linspace(0, 2, 100_000)
    variance = 1 + share * (law.variance(values) - 1)
    scores = torch.randn(len(values), generator=torch.Generator().manual_seed(0)) * variance.sqrt()
    found = share_following(law.variance(values), scores, torch.ones_like(values))
    assert found == pytest.approx(share, abs=0.03)


def test_fringes_are_signed_and_noise_is_not():
    plain = closed_forms.project(ScanGeometry(np.arange(60) * 3.0, 96), 35)
    assert is_signed(measurements(plain[:, 1:-1] - 5 * np.diff(plain, 2)))
    assert not is_signed(measurements(closed_forms.noisy(plain, 0.3)))


def test_a_blurred_disc_that_grazes_the_grid_is_not_cut_by_it():
    y, x = np.mgrid[-31.5:32, -31.5:32]
    disc = torch.from_numpy(gaussian_filter(1.0 * (np.hypot(x, y) < 33), 1.0))[None]
    assert not meets_edge(disc, blurred=True)
    assert meets_edge(disc[:, 6:-6, 6:-6], blurred=True)


@pytest.mark.parametrize("faint_arm", [False, True])
def test_the_grid_goes_little_further_than_an_outline_that_grazes_the_detector(faint_arm):
    geometry = ScanGeometry(np.arange(90) * 2.0, 128, centre_px=77.0)
    parts = [(1.0, (0, 0, 0), (1, 1, 1), 0), *[(1.0, (0, 0, 0), (1.7, 0.15, 1), 30)] * faint_arm]
    views = closed_forms.noisy(closed_forms.project(geometry, 52, parts))
    radius = covering_grid(measurements(views), geometry).size / 2
    assert radius > 1.7 * 52 if faint_arm else 52 < radius < 1.4 * 52


def test_bands_are_chosen_by_their_angular_detail_not_their_signal():
    geometry = ScanGeometry(np.arange(60) * 3.0, 64, 40)
    cylinder = (2.0, (0, 0, -0.5), (0.9, 0.9, 0.5), 0), (1.0, (0, 0, 0), (0.9, 0.9, 99), 0)
    ball = (1.0, (0.5, 0, 0.4), (0.1, 0.1, 0.1), 0)
    stack = closed_forms.noisy(closed_forms.project(geometry, 25, (*cylinder, ball)), 0.01)
    assert detailed_bands(measurements(stack), geometry, 1, 4) == [slice(28, 32)]
