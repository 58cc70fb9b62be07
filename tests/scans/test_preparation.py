import subprocess
import sys

import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_phantoms import DARK, OPEN_BEAM, counts, half_turn, mentions, noisy, project, values_of

from tomocal.errors import InputError
from tomocal.geometry import FanBeam, ScanGeometry
from tomocal.scans import open_scan, scan_from_arrays
from tomocal.scans.preparation import prepare
from tomocal.scans.preparation.defects import find_defects

GEOMETRY = half_turn(90, 128)
TRUTH, DEGREES = project(GEOMETRY), GEOMETRY.angles_deg
SINOGRAM = noisy(TRUTH)


def error(scan, expected=SINOGRAM):
    return np.abs(values_of(scan) - expected)[scan.used].max()


@pytest.mark.parametrize("sd", [0, 0.002, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_a_clean_scan_is_left_exactly_as_it_is(sd, seed):
    shifts = np.random.default_rng(seed).normal(0, seed, 90)
    sinogram = noisy(project(half_turn(90, 128, shift_u_px=shifts)), sd, seed)
    scan = scan_from_arrays(sinogram, DEGREES)
    np.testing.assert_array_equal(values_of(scan), sinogram)
    assert scan.used.all() and scan.warnings == ()


@pytest.mark.parametrize("hollow", [0, 0.8])
def test_the_edges_of_a_centred_cylinder_are_not_stripes(hollow):
    u = np.linspace(-1.3, 1.3, 128)
    profile = np.sqrt((1 - u**2).clip(0)) - np.sqrt((hollow**2 - u**2).clip(0))
    sinogram = noisy(np.tile(profile, (90, 1)), 0.003)
    scan = scan_from_arrays(sinogram, DEGREES)
    assert error(scan, sinogram) == 0 and scan.warnings == ()


def test_pure_noise_keeps_all_its_views():
    assert scan_from_arrays(noisy(0 * TRUTH, 1), DEGREES).used.all()


@pytest.mark.parametrize(
    ("stored", "signal", "unit"),
    [
        (counts(SINOGRAM, dark=0), "counts", 1),
        ((counts(SINOGRAM, dark=0) - 32768.0).astype("i2"), "counts", 1),
        (np.exp(-SINOGRAM), "transmission", 1),
        (SINOGRAM, "line integrals", 1),
        ((SINOGRAM * 30000 - 31900).astype("i2"), "emission", 30000),
        (0.2 - SINOGRAM, "inverted", 1),
    ],
    ids=["counts", "signed counts", "transmission", "line integrals", "emission", "inverted"],
)
def test_kinds_of_signal_are_told_apart(tmp_path, stored, signal, unit):
    tifffile.imwrite(tmp_path / "scan.tif", stored)
    scan = open_scan(tmp_path / "scan.tif", DEGREES)
    assert mentions(scan.notes, f"Signal: {signal}", "guessed")
    assert error(scan, SINOGRAM * unit) < 0.003 * unit


def test_a_bare_array_holds_line_integrals_but_doubt_is_voiced():
    transmission = np.exp(-SINOGRAM)
    assert mentions(scan_from_arrays(transmission, DEGREES).warnings, "set signal=transmission")
    assert error(scan_from_arrays(transmission, DEGREES, signal="transmission")) < 1e-5


def test_a_flat_field_is_not_applied_twice():
    scan = scan_from_arrays(np.exp(-SINOGRAM), DEGREES, flat=OPEN_BEAM, dark=DARK)
    assert error(scan) < 1e-5 and mentions(scan.warnings, "already corrected")


def test_swapped_flat_and_dark_are_refused():
    with pytest.raises(InputError, match="swapped"):
        scan_from_arrays(counts(SINOGRAM), DEGREES, flat=DARK, dark=OPEN_BEAM)


def test_drift_of_the_beam_is_removed_view_by_view():
    flux = np.linspace(1, 0.7, 90) * np.random.default_rng(1).normal(1, 0.03, 90)
    measured = DARK + (counts(SINOGRAM) - DARK) * flux[:, None]
    assert error(scan_from_arrays(measured, DEGREES, OPEN_BEAM, DARK)) < 0.008
    assert error(scan_from_arrays(measured, DEGREES, OPEN_BEAM, DARK, background="none")) > 0.3


@pytest.mark.parametrize(("scale", "centre"), [(2.2, 63.5), (4, 63.5), (1.2, 95)])
def test_an_object_past_the_edge_is_reported_and_not_taken_for_background(scale, centre):
    sinogram = noisy(project(half_turn(90, 128, centre_px=centre), scale))
    scan = scan_from_arrays(sinogram, DEGREES)
    assert mentions(scan.warnings, "wider than the detector")
    assert error(scan, sinogram) == 0 and scan.used.all()


def test_bad_pixels_are_masked_counted_and_filled():
    measured, flat = counts(SINOGRAM).astype("f4"), np.full(128, OPEN_BEAM)
    measured[[3, 4, 5, 6], [50, 60, 70, 80]] = [DARK, 0, np.nan, np.inf]
    flat[40] = DARK
    measured[:, 75] = 5000
    scan = scan_from_arrays(measured, DEGREES, flat, DARK)
    assert (~scan.read()[1]).sum() == 4 + 2 * 90
    assert mentions(scan.warnings, "Masked 184 measurements")
    assert mentions(scan.warnings, "2 dead", "columns 40, 75")
    assert error(scan) < 0.15


def test_dead_and_erratic_columns_in_line_integrals_are_masked():
    sinogram = SINOGRAM.copy()
    sinogram[:, 50:53], sinogram[7, 20] = 0, 3e38
    sinogram[:, 70] += np.random.default_rng(2).normal(0, 0.3, 90)
    valid = scan_from_arrays(sinogram, DEGREES).read()[1]
    assert np.flatnonzero(~valid.all(axis=(0, 1))).tolist() == [20, 50, 51, 52, 70]


def test_a_mask_names_bad_pixels():
    valid = scan_from_arrays(SINOGRAM, DEGREES, mask=np.arange(128) == 9).read()[1]
    assert np.flatnonzero(~valid.all(axis=(0, 1))).tolist() == [9]


def test_gain_stripes_are_corrected_and_counted():
    striped = SINOGRAM.copy()
    striped[:, [10, 45, 46, 80]] += [0.05, -0.1, -0.1, 0.2]
    scan = scan_from_arrays(striped, DEGREES)
    assert mentions(scan.warnings, "4 gain stripes", "columns 10, 45, 46, 80")
    assert error(scan) < 0.02
    assert error(scan_from_arrays(striped, DEGREES, stripes=False), striped) == 0


def test_a_ripple_in_every_column_is_reduced():
    ripple = np.random.default_rng(3).normal(0, 0.02, 128)
    left = values_of(scan_from_arrays(SINOGRAM + ripple, DEGREES)) - SINOGRAM
    assert np.diff(left).std() < 0.4 * np.diff(ripple).std()


def test_blank_and_blocked_views_are_unused_and_the_rest_keep_their_places():
    measured = counts(SINOGRAM).astype("f4")
    measured[0] = counts(noisy(0 * TRUTH[0]))
    measured[17] = DARK + np.random.default_rng(4).normal(0, 3, 128)
    measured[30:33] = 0
    measured[50] = np.nan
    measured[61, :50] = DARK + 300
    measured[70] = DARK + (measured[70] - DARK) / 100
    scan = scan_from_arrays(measured, DEGREES, OPEN_BEAM, DARK, exclude_views=[89])
    assert np.flatnonzero(~scan.used).tolist() == [0, 17, 30, 31, 32, 50, 61, 70, 89]
    assert mentions(scan.warnings, "Left out 7 blank or blocked views")
    values, valid = scan.read()
    assert not values[~scan.used].any() and not valid[~scan.used].any()
    assert error(scan) < 1e-3
    assert scan_from_arrays(measured, DEGREES, OPEN_BEAM, DARK, blank_views=False).used[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_the_axis_is_guessed_despite_shifts(axis, seed):
    shift_u, shift_v = np.random.default_rng(seed).normal(0, 2, (2, 41))
    geometry = ScanGeometry(
        np.linspace(-60, 60, 41), 64, 56, shift_u_px=shift_u, shift_v_px=shift_v
    )
    stack = noisy(project(geometry), 0.02)
    stored = stack if axis == "vertical" else stack.swapaxes(1, 2)
    scan = scan_from_arrays(stored, geometry.angles_deg)
    assert scan.axis == axis
    np.testing.assert_array_equal(values_of(scan), stack)
    other = "vertical" if axis == "horizontal" else "horizontal"
    assert scan_from_arrays(stored, geometry.angles_deg, axis=other).geometry.shape == (41, 64, 56)


def test_a_slab_with_no_vacuum_keeps_its_views_and_takes_its_axis_from_serialem(tmp_path):
    angles, rng = np.arange(-66, 67, 3.0), np.random.default_rng(5)
    stack = rng.poisson(100 * np.exp(-1 / np.cos(np.deg2rad(angles)))[:, None, None], (45, 32, 40))
    mrcfile.write(tmp_path / "slab.mrc", stack.astype("i2"))
    scan = open_scan(tmp_path / "slab.mrc", angles)
    assert scan.used.all() and mentions(scan.notes, "Signal: counts")
    assert scan.specimen == "plate" and mentions(scan.warnings, "axis=horizontal")
    with mrcfile.open(tmp_path / "slab.mrc", "r+") as mrc:
        mrc.add_label("    Tilt axis angle = -94.7, binning = 1")
    assert open_scan(tmp_path / "slab.mrc", angles).axis == "horizontal"


def test_fields_turn_with_a_horizontal_axis():
    geometry = half_turn(40, 48, 36)
    flat = OPEN_BEAM * np.random.default_rng(6).uniform(0.8, 1, (48, 36))
    measured = counts(project(geometry).swapaxes(1, 2), flat)
    assert (
        error(scan_from_arrays(measured, geometry.angles_deg, flat, DARK), project(geometry)) < 1e-3
    )


def test_counts_in_an_uneven_beam_ask_for_a_flat_field(tmp_path):
    beam = OPEN_BEAM * np.exp(-(np.linspace(-1, 1, 128) ** 2))
    tifffile.imwrite(tmp_path / "scan.tif", counts(0.3 * SINOGRAM, beam))
    assert mentions(open_scan(tmp_path / "scan.tif", DEGREES).warnings, "give flat=FILE")


def damaged_stack():
    stack = counts(noisy(project(half_turn(24, 48, 12))) + np.linspace(0, 0.2, 24)[:, None, None])
    stack[:, 3, 20], stack[:, 7], stack[5], stack[9, 2, 30] = 0, 0, 0, 0
    stack[:, 9, 11] //= 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prepare, "_SAMPLE_VALUES", 1)
        return scan_from_arrays(stack, half_turn(24).angles_deg, OPEN_BEAM, DARK)


@settings(max_examples=12)
@given(st.slices(12), st.slices(24))
def test_values_do_not_depend_on_how_the_scan_is_sliced(rows, views):
    for part, whole in zip(damaged_stack().read(rows, views), damaged_stack().read(), strict=True):
        np.testing.assert_array_equal(part, whole[views, rows])


def test_a_dead_row_is_filled_from_its_neighbours_and_counted_once_read():
    scan = damaged_stack()
    assert not mentions(scan.warnings, "Masked 1,128")
    values, valid = scan.read()
    np.testing.assert_allclose(values[:, 7], (values[:, 6] + values[:, 8]) / 2, atol=1e-6)
    assert not valid[:, 7].any() and mentions(scan.warnings, "Masked 1,128 measurements (")


def test_rows_can_be_picked():
    stack = project(half_turn(24, 48, 40))
    angles = half_turn(24).angles_deg
    scan = scan_from_arrays(stack, angles, rows=[15, 35])
    np.testing.assert_array_equal(values_of(scan), stack[:, 15:35])
    assert (scan.first_row, scan.input_rows) == (15, 40)
    assert scan.row_signal[5] > 0.1 and scan.row_signal[-1] == 0
    np.testing.assert_array_equal(values_of(scan_from_arrays(stack, angles, rows=20)), stack[:, 20])
    assert scan_from_arrays(stack, angles, rows=20).geometry.rows is None


def test_the_scanner_is_described_by_settings():
    lengths = {"source_origin": 400, "source_detector": 550, "pixel_size": 0.2}
    scan = scan_from_arrays(SINOGRAM, DEGREES, centre=60, **lengths)
    assert scan.geometry == half_turn(90, 128, pixel_size=0.2, centre_px=60, fan=FanBeam(400, 550))
    assert scan.length_unit == "mm"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"center": 3}, "Did you mean centre"),
        ({"signal": "photons"}, "Choose from: auto, counts"),
        ({"rows": [0, 2]}, "rows 0 to 0"),
        ({"centre": 128}, "off the detector"),
        ({"exclude_views": [90]}, "the last is 89"),
        ({"exclude_views": range(88)}, "Only 2 views"),
        ({"beam": "fan", "source_origin": 4}, "needs source_detector and pixel_size"),
        ({"angle_range": 180}, "FIRST,LAST"),
        ({"angle_range": [0, 180]}, "not both"),
        ({"axis": "horizontal"}, "layout"),
        ({"layout": ["view", "view"]}, "stored order"),
        ({"length_unit": "inch"}, "Choose from: m, cm"),
        ({"pixel_size": -1}, "positive"),
    ],
)
def test_wrong_settings_name_the_remedy(settings, message):
    with pytest.raises(InputError, match=message):
        scan_from_arrays(SINOGRAM, DEGREES, **settings)


def test_tensors_are_accepted_and_never_changed():
    import torch

    tensor = torch.tensor(np.exp(-SINOGRAM), requires_grad=True)
    scan = scan_from_arrays(tensor, torch.tensor(DEGREES), signal="transmission")
    assert error(scan) < 1e-5
    np.testing.assert_array_equal(tensor.detach().numpy(), np.exp(-SINOGRAM))


def test_an_input_error_does_not_wait_for_torch(tmp_path):
    code = "import sys, tomocal.cli.calibrate, tomocal.cli.apply; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


def test_an_objects_foot_at_the_detectors_end_is_no_stripe():
    foot = np.clip(45.5 - np.arange(48.0), 0, 12) / 12
    values = foot + np.random.default_rng(0).normal(0, 0.003, (60, 4, 48))
    values[..., 20] += 0.1
    found = find_defects(values.astype("f4"), np.ones(values.shape, bool))
    assert np.flatnonzero(found.striped.any(0)).tolist() == [20]
