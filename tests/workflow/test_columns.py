"""`columns`: only some are read, and the geometry stays in the input's pixels."""

from dataclasses import replace

import closed_forms
import numpy as np
import pytest
from closed_forms import noisy, relative
from hypothesis import given
from hypothesis import strategies as st

import tomocal
from tomocal.geometry import ScanGeometry
from tomocal.scans import scan_from_arrays
from tomocal.scans.frames import Frames

TRUE = ScanGeometry(np.arange(60) * 3.0, 90, 40, centre_px=52.3, axis_tilt_deg=1.5)
PICKED = [26, 78]


def behind_slits():
    """Counts, and their flat field. Beyond the slits there is only junk."""
    generator = np.random.default_rng(0)
    flat = generator.uniform(900, 1100, TRUE.shape[1:])
    counts = flat * np.exp(-noisy(closed_forms.project(TRUE, 20)) / 40)
    counts[..., :24], counts[..., 80:] = generator.uniform(1, 30, (2, 60, 1, 1))
    return counts, flat


@pytest.fixture(scope="module", params=["vertical", "horizontal"])
def cropped(request):
    counts, flat = (one.mT if request.param == "horizontal" else one for one in behind_slits())
    settings = {"flat": flat, "axis": request.param, "reconstruction": "fbp"}
    unknowns = ["centre", "tilt"]
    result = tomocal.calibrate(
        counts, TRUE.angles_deg, estimate=unknowns, columns=PICKED, **settings
    )
    return result, counts, settings


def test_the_geometry_is_the_inputs_and_the_image_the_picked_columns(cropped, tmp_path):
    result = tomocal.load(cropped[0].save(tmp_path))
    assert (result.verdict, result.picked_columns) == ("improved", range(*PICKED))
    assert (result.geometry.shape, result.nominal.centre_px) == (TRUE.shape, 44.5)
    assert result.geometry.centre_px == pytest.approx(52.3, abs=0.05)
    assert sorted(result.corrected.shape) == [40, 52, 60]
    assert relative(40 * result.image[20], closed_forms.image(result.grid, 20, height=0.5)) < 0.15
    middle = result.project_points([[19.5, 25.5, 25.5]])[0, 0]
    assert sorted(middle) == pytest.approx([19.5, 52.3], abs=0.05)


def test_the_geometry_serves_other_columns(cropped):
    result, counts, settings = cropped
    other = result.apply(counts, TRUE.angles_deg, columns=[28, 76], bin=2, **settings)
    np.testing.assert_allclose(other.astra_vectors(), result.astra_vectors(), atol=1e-9)
    assert relative(40 * other.image[10], closed_forms.image(other.grid, 20, height=1)) < 0.15


def test_a_horizontal_axis_is_found_before_the_columns_are_picked():
    upright = closed_forms.project(replace(TRUE, axis_tilt_deg=0), 24)
    scan = scan_from_arrays(upright.mT, TRUE.angles_deg, columns=PICKED, background="none")
    assert scan.axis == "horizontal" and len(set(scan.notes)) == len(scan.notes)
    np.testing.assert_allclose(scan.read()[0], upright[..., 26:78], atol=1e-5)


def test_defects_are_named_by_the_inputs_columns():
    values = noisy(closed_forms.project(replace(TRUE, rows=None, axis_tilt_deg=0), 20))
    values[:, 60] = np.nan
    assert "at column 60" in scan_from_arrays(values, TRUE.angles_deg, columns=PICKED).warnings[-1]


def test_an_axis_that_is_left_out_moves_to_the_middle_unless_it_was_set():
    values = closed_forms.project(ScanGeometry(TRUE.angles_deg, 90, centre_px=68), 15)
    scan = scan_from_arrays(values, TRUE.angles_deg, columns=[50, 90])
    assert scan.geometry.centre_px == 19.5 and "69.5" in scan.warnings[-1]
    with pytest.raises(tomocal.InputError, match="must include the axis"):
        scan_from_arrays(values, TRUE.angles_deg, columns=[50, 90], centre=40)


@pytest.mark.parametrize("columns", [5, [9, 9], [30, 10], [0, 91], [-3, 40], [1.5, 40], [0, 5]])
def test_wrong_columns_are_refused(columns):
    with pytest.raises(tomocal.InputError, match=r"columns|at least 8"):
        scan_from_arrays(np.eye(90)[:60], TRUE.angles_deg, columns=columns)


@given(
    st.sets(st.sampled_from(["row", "column"])), st.sampled_from(["row", "column"]), st.booleans()
)
def test_frames_are_flipped_then_cropped_then_transposed(flipped, cropped, transposed):
    stored = np.arange(2 * 7 * 9).reshape(2, 7, 9)
    frames = replace(Frames.of("a", stored), flipped=flipped, cropped=(cropped, slice(1, 5)))
    axes = {"row": 1, "column": 2}
    expected = np.flip(stored, [axes[name] for name in flipped]).take(range(1, 5), axes[cropped])
    if transposed:
        frames, expected = frames.transposed(), expected.mT
    assert frames.shape == expected.shape
    np.testing.assert_array_equal(frames.read(rows=slice(1, None, 2)), expected[:, 1::2])
