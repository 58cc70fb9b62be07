"""The unknowns' derivatives against finite differences, and what is read off the data."""

from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from tomocal.calibration.direct import Measurements
from tomocal.calibration.direct.model.extent import covering_grid, meets_edge
from tomocal.calibration.direct.model.forward import observed, slopes_of
from tomocal.calibration.direct.model.fringes import is_signed
from tomocal.calibration.direct.model.noise import NoiseLaw
from tomocal.calibration.direct.model.parameters import Parameters
from tomocal.calibration.direct.model.row_choice import detailed_bands
from tomocal.calibration.direct.model.slopes import Projected, Slopes
from tomocal.calibration.direct.model.unknowns import INDEX, MOVES, NUISANCES
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.geometry.grid import VolumeGrid

GEOMETRY = ScanGeometry(np.arange(12) * 15.0, 48, 40, centre_px=25.0)


def measurements(values):
    values = torch.as_tensor(values).float().reshape(1, len(values), -1, values.shape[-1])
    return Measurements(values, torch.ones_like(values))


def blobs(geometry):
    """Projections of two Gaussians, by the formula in ScanGeometry's docstring."""
    du = geometry.detector_coordinates()[:, None]
    dv = (np.arange(40) - 19.5 - geometry.shift_v_px[:, None])[..., None]
    tilt, turn = np.deg2rad(geometry.axis_tilt_deg), np.deg2rad(geometry.angles_deg)[:, None, None]
    u, v = du * np.cos(tilt) - dv * np.sin(tilt), du * np.sin(tilt) + dv * np.cos(tilt)
    return sum(
        np.exp(-((u - x * np.cos(turn) - y * np.sin(turn)) ** 2 + (v - z) ** 2) / 72)
        for x, y, z in ((7, 2, 5), (-3, -6, -4))
    )


@pytest.mark.parametrize(
    "move", [move for move in MOVES if move.derivative], ids=lambda move: move.name
)
def test_a_moves_derivative_is_that_of_its_field(move):
    parameters = Parameters(GEOMETRY, (move.name,))

    def change(name):
        table = parameters.zeros()
        table[:, INDEX[name]] = 1e-3
        after, before = (blobs(parameters.geometry(sign * table)) for sign in (1, -1))
        return torch.from_numpy(after - before).float() / 2e-3

    data = measurements(blobs(GEOMETRY))
    slopes = Slopes(data.values[0], data, GEOMETRY, 1.0, change("angle"), change("centre"))
    assert closed_forms.relative(move.derivative(slopes), change(move.name)) < 0.06


@pytest.mark.parametrize("move", [m for m in MOVES if m.rung != "detector"], ids=lambda m: m.name)
def test_a_moves_derivative_in_3d_is_in_the_tables_unit(move):
    cone = replace(GEOMETRY, fan=ConeBeam(90, 90))
    parameters, grid = Parameters(cone, (move.name,)), VolumeGrid(40, slices=40)
    z, y, x = torch.meshgrid(*[torch.arange(40.0) - 20] * 3, indexing="ij")
    volume = torch.exp(-((x - 7) ** 2 + (y + 3) ** 2 + (z - 5) ** 2) / 50)
    level = measurements(blobs(GEOMETRY)).binned(2)
    table = parameters.zeros()
    table[:, INDEX[move.name]] = step = {"distance": 0.2, "scale": 0.02}.get(move.name, 1.0)
    after, before, there = (
        observed(level, parameters.geometry(s * table), grid)[2] for s in (1, -1, 0)
    )
    slope = slopes_of(volume, there, level, cone, parameters).by_field[move.field]
    assert closed_forms.relative(slope, (after(volume) - before(volume)) / (2 * step)) < 0.15


@pytest.mark.parametrize("nuisance", NUISANCES, ids=lambda nuisance: nuisance.name)
def test_a_nuisances_slope_is_the_derivative_of_its_effect(nuisance):
    data = measurements(0.1 + blobs(GEOMETRY))
    at = Projected(data.values[0].double(), data, GEOMETRY, 2.0)
    more, less = (nuisance.effect(replace(at, values=at.values + step)) for step in (1e-4, -1e-4))
    expected = (more - less) / 2e-4
    torch.testing.assert_close(nuisance.slope(at) + 0 * expected, expected, atol=1e-5, rtol=0)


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
