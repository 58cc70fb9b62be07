import closed_forms
import numpy as np
import pytest
import torch

from tomocal.geometry import ScanGeometry
from tomocal.operators import align_projections, level_rows, resampling
from tomocal.operators.cores import using_threads
from tomocal.operators.resampling import sample_axis, source_rows

MOVES = np.random.default_rng(0).normal(0, 1.5, (2, 6))
CROOKED = ScanGeometry(
    np.arange(6) * 30,
    90,
    80,
    centre_px=47.3,
    shift_u_px=MOVES[0],
    shift_v_px=MOVES[1],
    axis_tilt_deg=8,
)
SCAN = torch.from_numpy(closed_forms.project(CROOKED, 35))


def test_interpolation_is_exact_for_parabolas():
    positions = np.linspace(1, 7.9, 20)
    found = sample_axis(torch.arange(10.0).square(), positions, -1)
    np.testing.assert_allclose(found, positions**2, rtol=1e-5)


def test_aligning_gives_what_an_ideal_scanner_measures():
    for correct in (align_projections, level_rows):
        values, geometry = correct(SCAN, CROOKED)
        assert not geometry.mixes_rows
        assert closed_forms.relative(values, closed_forms.project(geometry, 35)) < 0.015
    assert align_projections(SCAN, CROOKED)[1] == ScanGeometry(CROOKED.angles_deg, 90, 80)


def test_a_slab_needs_only_its_source_rows():
    rows = slice(30, 34)
    source = source_rows(CROOKED, rows)
    slab = level_rows(SCAN[:, source], CROOKED, rows, source.start)[0]
    assert source.stop - source.start < 30
    torch.testing.assert_close(slab, level_rows(SCAN, CROOKED)[0][:, rows])


@pytest.mark.parametrize(("dim", "shape"), [(-1, (5, 1, 20)), (-1, (11,)), (-2, (5, 4, 1))])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_kernel_for_large_stacks_samples_as_torch_does(threads, dim, shape, monkeypatch):
    generator = np.random.default_rng(0)
    values = torch.from_numpy(generator.random((2, 5, 7, 9), np.float32))
    positions = generator.uniform(-2, 10, shape)
    expected = resampling.sample_axis(values.double(), positions, dim)
    monkeypatch.setattr(resampling, "_KERNEL_WINS", 0)
    with using_threads(threads):
        found = resampling.sample_axis(values, positions, dim)
    torch.testing.assert_close(found, expected.float())


@pytest.mark.parametrize("tilt", [0.0, 3.0, 40.0, -175.0])
def test_rolled_and_scaled_views_are_aligned_as_the_geometry_defines(tilt):
    generator = np.random.default_rng(0)
    roll, scale, across, along = generator.normal(size=(4, 5)) * [[2], [0.03], [2], [2]]
    moves = {"shift_u_px": across, "shift_v_px": along, "roll_deg": roll, "scale": 1 + scale}
    geometry = ScanGeometry(np.arange(5), 50, 44, centre_px=27.5, axis_tilt_deg=tilt, **moves)
    rows, columns = np.indices((44, 50))

    def blob(places):
        return np.exp(-(np.abs(places - (5 - 3j)) ** 2) / 30)

    each = np.s_[:, None, None]
    raw = columns - 27.5 - across[each] + 1j * (rows - 21.5 - along[each])
    views = blob(raw * (np.exp(1j * np.radians(tilt + roll)) / (1 + scale))[each])
    aligned = align_projections(torch.tensor(views), geometry)[0]
    assert np.abs(aligned.numpy() - blob(columns - 24.5 + 1j * (rows - 21.5))).max() < 0.02
