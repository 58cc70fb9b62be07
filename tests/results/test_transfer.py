"""A geometry applied to other rows, or to a scan that states another scanner."""

import json
from dataclasses import replace
from unittest import mock

import closed_forms
import numpy as np
import pytest
import wobbling
from hypothesis import given, settings
from hypothesis import strategies as st
from known_results import record_of
from scan_phantoms import mentions
from scanner_folders import NIKON, nikon
from tilt_series import imod, small

import tomocal
from tomocal.calibration.result import Plate
from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, FanBeam, ScanGeometry
from tomocal.geometry.binning import binned_rows
from tomocal.results import Result, load
from tomocal.results.contents import Saved
from tomocal.scans import open_scan
from tomocal.workflow import apply_geometry

ROWS, COLUMNS = 45, 40
KINDS = {
    "stack": {},
    "plate": {},
    "cone": {"fan": ConeBeam(90, 180)},
    "laminography": {"lean_deg": 30},
    "leaning cone": {"fan": ConeBeam(90, 180), "lean_deg": -25},
}
WINDOWS = st.tuples(st.integers(0, 18), st.integers(27, ROWS))


@pytest.fixture(scope="module", autouse=True)
def no_report():
    with mock.patch("tomocal.reporting.scan.page.scan_report", return_value=None):
        yield


def on_whole_detector(geometry, first_row, rows=ROWS):
    """By the definition of `ScanGeometry`: the same pixels under other numbers."""
    middle = first_row + (geometry.rows - rows) / 2
    return replace(geometry, rows=rows, shift_v_px=geometry.shift_v_px + middle)


def saved_for(kind, seed, rows, wobbles):
    """A result for these rows, as a fit might leave it."""
    generator = np.random.default_rng(seed)
    labels = np.arange(-55.0, 56, 10) if kind == "plate" else np.arange(12) * 30.0
    nominal = ScanGeometry(labels, COLUMNS, rows[1] - rows[0], **KINDS[kind])
    turn, across, along, roll, nod, scale = wobbles * generator.normal(size=(6, 12))
    geometry = replace(
        nominal,
        angles_deg=labels + turn,
        centre_px=generator.uniform(17, 22),
        axis_tilt_deg=generator.uniform(-40, 40) + 180 * (seed % 2) if kind == "plate" else 5.0,
        shift_u_px=across,
        shift_v_px=along + nominal.is_cone * ((ROWS - sum(rows)) / 2 + 2),
        roll_deg=2 * roll,
        nod_deg=nod * (kind != "plate") * (seed % 3 > 0),
        scale=1 + 0.02 * scale,
    )
    record = replace(
        record_of(geometry),
        nominal=nominal,
        first_row=rows[0],
        input_rows=ROWS,
        length_unit="mm",
        plate=Plate(0, 0, 3, 0, 8, 0, 12) if kind == "plate" else None,
    )
    return Result(**vars(record), _contents=Saved(None, None, None))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(st.integers(0, 99), WINDOWS, WINDOWS, st.integers(1, 3), st.booleans())
def test_a_geometry_keeps_its_landmarks_on_any_other_rows(kind, seed, old, new, factor, wobbles):
    saved = saved_for(kind, seed, old, wobbles)
    true = on_whole_detector(saved.geometry, old[0])
    views = closed_forms.noisy(closed_forms.project(true, 6, oversampling=1))
    options = {"rows": new, "bin": factor, "reconstruction": "fbp", "blank_views": False}
    applied = saved.apply(views, stripes=False, zingers=False, **options)
    assert wobbling.landmark_error(on_whole_detector(applied.geometry, new[0]), true) < 1e-6

    # The images are made with the binned geometry, whose pixels are means of the input's.
    binned = applied._contents.fit.calibration.geometry
    covered = binned_rows(new[1] - new[0], factor)[0]
    unbinned = replace(
        binned,
        columns=COLUMNS,
        rows=binned.rows * factor,
        pixel_size=1,
        centre_px=factor * (binned.centre_px + 0.5) - 0.5,
        shift_u_px=factor * binned.shift_u_px,
        shift_v_px=factor * binned.shift_v_px,
        column_offsets_px=0,
    )
    assert wobbling.landmark_error(on_whole_detector(unbinned, new[0] + covered.start), true) < 1e-6


@pytest.mark.parametrize("kind", ["parallel", "cone", "lean"])
def test_a_fit_of_some_binned_rows_serves_the_others(kind):
    labels = wobbling.LABELS[kind][::3]
    true, _, beam = wobbling.scan(kind, 0, shake=0, size=48, labels=labels)
    true = replace(true, axis_tilt_deg=3)
    specimen = wobbling.specimen(np.random.default_rng(0))
    views = closed_forms.noisy(closed_forms.project(true, 14, specimen, oversampling=2))
    beam |= {"lean_deg": 30} if kind == "lean" else {}
    options = {"estimate": ["centre", "tilt"], "reconstruction": "fbp"}
    fitted = tomocal.calibrate(views, labels, rows=[1, 42], bin=2, **options, **beam)
    applied = fitted.apply(views, rows=[20, 47], reconstruction="fbp")
    for result in (fitted, applied):
        whole = on_whole_detector(result.geometry, result.first_row, 48)
        assert wobbling.landmark_error(whole, true) < 0.1


def test_a_plates_fit_of_some_binned_rows_serves_the_others():
    series = small.plate(1, (112, 96), axis_deg=30.0, roll=0.5)
    options = {"axis_angle_deg": 30, "signal": "counts", "reconstruction": "fbp", "thickness": 8}
    fitted = tomocal.calibrate(series.counts, series.labels, rows=[0, 101], bin=2, **options)
    applied = fitted.apply(series.counts, rows=[60, 112], **options)
    assert fitted.plate and applied.plate.depth_px >= fitted.plate.depth_px
    before, after = (
        imod.landmark_error(
            one.imod_transforms(), one.geometry.angles_deg, series.landmarks, (112, 96)
        )
        for one in (fitted, applied)
    )
    assert after == pytest.approx(before, abs=1e-3) and before < 0.1


def test_a_detector_of_another_height_is_refused_where_the_row_matters():
    saved = saved_for("cone", 0, (0, ROWS), False)
    saved = replace(saved, geometry=replace(saved.geometry, axis_tilt_deg=0))
    with pytest.raises(InputError, match="45 × 40 pixels"):
        saved.apply(closed_forms.project(replace(saved.geometry, rows=30), 6))


def result_of(folder, **settings):
    scan = open_scan(folder, **settings)
    return Result.from_fit(scan, apply_geometry(scan, scan.geometry, "fbp"))


def test_a_scan_that_states_other_distances_gets_a_warning(tmp_path):
    saved = result_of(nikon(tmp_path))
    assert not saved.apply(tmp_path, reconstruction="fbp").warnings
    nikon(tmp_path, NIKON.replace("=250.5", "=125.25").replace("=0.05", "=0.025"))
    applied = saved.apply(tmp_path, reconstruction="fbp")
    assert mentions(applied.warnings, "source_origin, 125.25 against 250.5 mm")
    assert applied.geometry.fan == saved.geometry.fan
    overruled = saved.apply(tmp_path, source_origin=125250, length_unit="um", reconstruction="fbp")
    assert [*vars(overruled.geometry.fan).values()] == pytest.approx([125250, 1002000])
    assert not overruled.warnings


def test_one_row_of_a_cone_serves_the_whole_cone(tmp_path):
    saved = result_of(nikon(tmp_path), rows=4, centre=12)
    whole = saved.apply(tmp_path, rows=[0, 8], reconstruction="fbp").geometry
    assert saved.geometry.fan == FanBeam(250.5, 1002) and whole.fan == ConeBeam(250.5, 1002)
    assert (whole.centre_px, whole.shift_v_px[0]) == (12, 1)


@pytest.mark.parametrize("shift", [0.0, np.linspace(-1, 1, 12)])
def test_a_result_that_had_to_find_the_makers_direction_still_applies(tmp_path, shift):
    scan = open_scan(nikon(tmp_path), 5.5 + 30 * np.arange(12))
    found = replace(scan.geometry, angles_deg=-scan.geometry.angles_deg, shift_u_px=shift)
    out = Result.from_fit(scan, apply_geometry(scan, found, "fbp")).save(tmp_path / "out")
    summary = json.loads((out / "summary.json").read_text())
    del summary["angles_negated"]
    (out / "summary.json").write_text(json.dumps(summary))
    assert load(out).apply(tmp_path, reconstruction="fbp").geometry == found
