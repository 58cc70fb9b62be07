import mrcfile
import numpy as np
import pytest
from scan_phantoms import OPEN_BEAM, counts, half_turn, mentions, noisy, project

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.scans import open_scan, scan_from_arrays

GEOMETRY = half_turn()
SINOGRAM, DEGREES = noisy(project(GEOMETRY)), GEOMETRY.angles_deg


def test_radians_without_a_unit_are_recognised_and_reported():
    scan = scan_from_arrays(SINOGRAM, np.deg2rad(DEGREES))
    np.testing.assert_allclose(scan.geometry.angles_deg, DEGREES)
    assert mentions(scan.warnings, "read as radians", "angle_unit=degrees")
    forced = scan_from_arrays(SINOGRAM, np.deg2rad(DEGREES), angle_unit="degrees")
    assert forced.geometry.angles_deg.max() < 3.2


def test_a_range_that_could_be_either_unit_is_refused():
    with pytest.raises(InputError, match=r"degrees or radians.*angle_unit"):
        scan_from_arrays(SINOGRAM, np.linspace(0, 4 * np.pi, 60))


def test_a_wrong_count_gives_both_counts_and_a_layout_that_works():
    with pytest.raises(InputError, match=r"60 angles.*64 views.*layout=\[column,view\]"):
        scan_from_arrays(SINOGRAM.T, DEGREES)
    stack = project(half_turn(rows=5)).swapaxes(0, 1)
    with pytest.raises(InputError, match=r"60 angles.*5 views.*layout=\[row,view,column\]"):
        scan_from_arrays(stack, DEGREES)
    scan = scan_from_arrays(stack, DEGREES, layout=["row", "view", "column"])
    assert scan.geometry.shape == (60, 5, 64)


@pytest.mark.parametrize(
    ("angles", "message"),
    [
        (np.where(np.arange(60) == 7, np.nan, DEGREES), "view 7 is nan"),
        (np.zeros(60), "Every angle"),
        (DEGREES[:-1], "59 angles.*60 views"),
        (np.zeros((2, 30)), "one number for each view"),
    ],
)
def test_unusable_angles_are_refused(angles, message):
    with pytest.raises(InputError, match=message):
        scan_from_arrays(SINOGRAM, angles)


@pytest.mark.parametrize(("last", "closed"), [(180, False), (360, False), (360, True)])
def test_missing_angles_get_a_stated_default_that_suits_the_data(last, closed):
    angles = np.linspace(0, last, 90, endpoint=closed)
    scan = scan_from_arrays(noisy(project(ScanGeometry(angles, 64, centre_px=34))), None)
    np.testing.assert_allclose(scan.geometry.angles_deg, angles)
    assert mentions(scan.warnings, "No angles were given", "angle_range")


def test_angle_range_includes_both_ends():
    scan = scan_from_arrays(SINOGRAM, None, angle_range=[0, 177])
    np.testing.assert_allclose(scan.geometry.angles_deg, DEGREES)
    assert scan.warnings == ()


def test_untidy_angles_stay_in_input_order():
    angles = np.concatenate([16740 - DEGREES, [16740]])
    scan = scan_from_arrays(noisy(project(ScanGeometry(angles, 64))), angles)
    np.testing.assert_array_equal(scan.geometry.angles_deg, angles)
    assert scan.used.all()


@pytest.mark.parametrize("stack_is_sorted", [False, True])
def test_an_mdoc_in_acquisition_order_is_matched_to_its_stack(tmp_path, stack_is_sorted):
    acquired = np.array(sorted(np.arange(-60.0, 61, 4), key=abs))
    angles = np.sort(acquired) if stack_is_sorted else acquired
    shifts = np.random.default_rng(0).normal(0, 1.5, (2, angles.size))
    stack = project(ScanGeometry(angles, 48, 40, shift_u_px=shifts[0], shift_v_px=shifts[1]))
    mrcfile.write(tmp_path / "series.mrc", noisy(stack, 0.03))
    blocks = (f"[ZValue = {z}]\nTiltAngle = {angle}\n" for z, angle in enumerate(acquired))
    (tmp_path / "series.mrc.mdoc").write_text("PixelSpacing = 5.4\n" + "".join(blocks))
    scan = open_scan(tmp_path / "series.mrc")
    np.testing.assert_array_equal(scan.geometry.angles_deg, angles)
    assert (scan.geometry.pixel_size, scan.length_unit) == (0.54, "nm")
    forced = open_scan(tmp_path / "series.mrc", angle_order="descending")
    np.testing.assert_array_equal(forced.geometry.angles_deg, np.sort(acquired)[::-1])


def test_zingers_are_sought_among_the_neighbours_of_the_settled_order():
    angles = np.arange(-60.0, 61, 3)
    wire = np.abs(np.arange(96) - 47.5 - 40 * np.sin(np.deg2rad(angles))[:, None])
    sinogram = noisy(project(ScanGeometry(angles, 96)) + 2 * (1 - wire).clip(0))
    scan = scan_from_arrays(sinogram, sorted(angles, key=abs), angle_order="ascending")
    assert scan.read()[1].all()


@pytest.mark.parametrize("jitter", [0, 1])
@pytest.mark.parametrize("returns", [[], [0], [90, 0], [0, 0]], ids=str)
@pytest.mark.parametrize(("last", "closed"), [(180, 0), (180, 1), (360, 0), (360, 1)])
def test_frames_that_return_take_the_angle_they_repeat(last, closed, returns, jitter):
    angles = np.r_[np.arange(0, last + closed, 3), returns]
    shifts = np.random.default_rng(0).normal(0, jitter, angles.size)
    sinogram = noisy(project(ScanGeometry(angles, 96, centre_px=50, shift_u_px=shifts)))
    scan = scan_from_arrays(sinogram, None)
    np.testing.assert_allclose((scan.geometry.angles_deg - angles + 180) % 360, 180)
    if last == 180:
        assert mentions(scan.warnings, "repeats view 0") == bool(returns)


def test_a_spoilt_last_view_is_no_return():
    sinogram = SINOGRAM.copy()
    sinogram[-1] = np.roll(sinogram[-1], 5)
    sinogram[-4, 20:30] += 0.3
    np.testing.assert_allclose(scan_from_arrays(sinogram, None).geometry.angles_deg, DEGREES)


def test_a_measured_turn_that_has_drifted_still_ends_where_it_began(real_data):
    with np.load(real_data / "walnut/walnut.npz") as walnut:
        scan = scan_from_arrays(walnut["sinogram"], None)
    np.testing.assert_allclose(scan.geometry.angles_deg, np.linspace(0, 360, 241))


def with_fields(before, after):
    return np.concatenate([before, np.arange(0.0, 181, 2), after])


@pytest.mark.parametrize(
    ("before", "after"),
    [([0] * 10, [180] * 10), ([0] * 10, [0] * 10), ([-90] * 4, []), ([], [180.004, 179.998])],
)
def test_angles_listed_for_the_fields_are_left_out(before, after):
    views = counts(project(ScanGeometry(np.arange(0.0, 181, 2), 32)))
    scan = scan_from_arrays(views, with_fields(before, after), flat=OPEN_BEAM)
    assert scan.geometry.angles_deg.tolist() == list(range(0, 181, 2))
    assert mentions(scan.warnings, f"first {len(before)} and the last {len(after)} are repeats")


@pytest.mark.parametrize(
    ("before", "after"), [([0] * 10, [182] * 10), ([], [182, 184]), ([0] * 10, [180] * 9 + [181])]
)
def test_surplus_angles_that_leave_a_doubt_are_refused(before, after):
    views = counts(project(ScanGeometry(np.arange(0.0, 181, 2), 32)))
    with pytest.raises(InputError, match="angles in the list given, but 91 views"):
        scan_from_arrays(views, with_fields(before, after), flat=OPEN_BEAM)
