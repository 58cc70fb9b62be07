import weakref
from unittest import mock

import closed_forms
import numpy as np
import pytest
from closed_forms import beyond_translation, noisy, relative

from tomocal.calibration.direct import Holdout, compare, read_binned, stages
from tomocal.calibration.direct.data import source
from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.scans import scan_from_arrays
from tomocal.workflow import (
    apply_geometry,
    calibrate_scan,
    corrected_slabs,
    fbp_slabs,
    reconstruct_slabs,
)
from tomocal.workflow.source import ScanSource

ANGLES = np.arange(30) * 6.0
MOVES = np.random.default_rng(0).normal(0, 1.5, (2, 30))
TRUE = ScanGeometry(
    ANGLES,
    64,
    48,
    centre_px=33.4,
    shift_u_px=MOVES[0],
    shift_v_px=MOVES[1] - MOVES[1].mean(),
    axis_tilt_deg=4,
)


@pytest.fixture(scope="module")
def stack():
    return scan_from_arrays(noisy(closed_forms.project(TRUE, 22)), ANGLES)


@pytest.mark.parametrize("binned", [False, True])
def test_shifts_in_both_directions_and_tilt(stack, binned, monkeypatch):
    if binned:
        monkeypatch.setattr(stages, "_OVERVIEW_PIXELS", 30_000)
        monkeypatch.setattr(stages, "_OVERVIEW_COLUMNS", 32)
    found = calibrate_scan(stack).calibration
    assert found.verdict == "improved"
    assert found.geometry.axis_tilt_deg == pytest.approx(4, abs=0.3)
    assert np.std(beyond_translation(found.geometry, TRUE)) < 0.06
    assert np.std(found.geometry.shift_v_px - TRUE.shift_v_px) < 0.08
    assert found.uncertainty.shift_v_sd_px.min() > 0


def test_slabs_join_into_the_whole(stack, monkeypatch):
    calibration = apply_geometry(stack, TRUE, "fbp").calibration
    whole = np.concatenate(list(reconstruct_slabs(stack, calibration)))
    monkeypatch.setattr(fbp_slabs, "PIXELS_AT_ONCE", 1)
    monkeypatch.setattr(source, "PIXELS_AT_ONCE", 5000)
    pieces = list(reconstruct_slabs(stack, calibration))
    assert len(pieces) > 3
    np.testing.assert_allclose(np.concatenate(pieces), whole, atol=1e-4)
    assert relative(whole[23:25].mean(0), closed_forms.image(calibration.grid, 22)) < 0.3
    corrected = np.concatenate(list(corrected_slabs(stack, calibration)), axis=1)
    assert relative(corrected, closed_forms.project(ScanGeometry(ANGLES, 64, 48), 22)) < 0.03


def test_the_centre_alone_reads_few_rows(monkeypatch):
    tall = scan_from_arrays(
        noisy(closed_forms.project(ScanGeometry(ANGLES, 48, 200, centre_px=26), 20)), ANGLES
    )
    rows_read, read = set(), type(tall).read

    def counting(self, rows=slice(None), views=slice(None)):
        rows_read.update(range(200)[rows])
        return read(self, rows, views)

    monkeypatch.setattr(type(tall), "read", counting)
    assert calibrate_scan(
        tall, estimate=["centre"], reconstruction="fbp"
    ).calibration.geometry.centre_px == pytest.approx(26, abs=0.1)
    assert len(rows_read) <= 17


def test_reading_keeps_no_part_but_the_last(stack, monkeypatch):
    parts, alive, read = [], [], ScanSource.read

    def watched(*arguments):
        alive.append(sum(part() is not None for part in parts))
        data = read(*arguments)
        parts.append(weakref.ref(data.values))
        return data

    monkeypatch.setattr(source, "PIXELS_AT_ONCE", 4 * 48 * 64)
    monkeypatch.setattr(ScanSource, "read", watched)
    np.testing.assert_array_equal(read_binned(ScanSource(stack), 1).values[0], stack.read()[0])
    assert (len(alive), max(alive)) == (8, 1)


def test_held_out_pixels_rank_geometries(stack):
    holdout = Holdout.draw(read_binned(ScanSource(stack), 1), np.random.default_rng(0))
    hidden = holdout.hidden
    assert (holdout.seen.values.take(hidden) != holdout.data.values.take(hidden)).all()
    assert not holdout.seen.weights.take(hidden).any()
    assert compare(holdout, stack.geometry, TRUE).is_better


def test_a_geometry_of_another_shape_is_refused(stack):
    with pytest.raises(InputError, match="shape"):
        apply_geometry(stack, ScanGeometry(ANGLES, 64))


def test_the_axis_of_a_wide_scan_is_placed_on_binned_bands(monkeypatch):
    monkeypatch.setattr(stages, "_SHARED_SAMPLES", 0)
    monkeypatch.setattr(stages, "_COLUMNS_PER_VIEW", 1)
    true = ScanGeometry(np.arange(120) * 1.5, 151, 12, centre_px=81.3)
    scan = scan_from_arrays(noisy(closed_forms.project(true, 60)), true.angles_deg)
    with mock.patch.object(stages, "fit_geometry", wraps=stages.fit_geometry) as fit:
        found = calibrate_scan(scan, estimate=["centre"], reconstruction="fbp").calibration
    assert [call.args[1].columns for call in fit.call_args_list] == [75]
    assert found.geometry.centre_px == pytest.approx(81.3, abs=0.08)


def test_a_thin_wide_stack_is_judged_where_its_shifts_along_the_axis_show(monkeypatch):
    monkeypatch.setattr("tomocal.calibration.direct.fit._JUDGED_COSTS", (0, 0))
    monkeypatch.setattr("tomocal.calibration.direct.evidence.review._SAMPLED_LEVEL_COST", 1)
    true = ScanGeometry(ANGLES, 100, 10, shift_v_px=TRUE.shift_v_px / 3)
    beads = [(2.0, (x, x * x - 0.2, x / 7), (0.12, 0.1, 0.07), 0) for x in (-0.5, -0.2, 0.1, 0.4)]
    values = noisy(closed_forms.project(true, 44, (closed_forms.BODY[0], *beads)))
    found = calibrate_scan(scan_from_arrays(values, ANGLES), reconstruction="fbp").calibration
    assert np.std(found.geometry.shift_v_px - true.shift_v_px) < 0.1
