import json
from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import tifffile
import wobbling
from closed_forms import relative
from commands import run

import tomocal
from tomocal.calibration.direct import volume_stage
from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.results import Result
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry, fbp_slabs

LABELS = np.arange(45) * 8.0
CONE = {"beam": "cone", "pixel_size": 2, "source_origin": 100, "source_detector": 200}
XTEKCT = """[XTekCT]
Name=part
InputSeparator=_
SrcToObject=120
SrcToDetector=240
DetectorPixelSizeX=2
Projections=45
AngularStep=-8
WhiteLevel=60000
"""


def test_a_scanners_folder_is_calibrated_saved_and_applied(tmp_path):
    true, views, _ = wobbling.scan("cone", 0, sense=-1, size=40, labels=LABELS)
    (tmp_path / "part.xtekct").write_text(XTEKCT)
    for number, view in enumerate(views, 1):
        tifffile.imwrite(
            tmp_path / f"part_{number:04}.tif", (60000 * np.exp(-view / 30)).astype("u2")
        )
    out = tmp_path / "out"
    assert run("calibrate", f"scan={tmp_path}", f"out={out}", "progress=false") == 0
    result, summary = tomocal.load(out), json.loads((out / "summary.json").read_text())
    assert result.verdict == "improved" and {"direction", "roll", "centre"} <= set(result.kept)
    assert wobbling.landmark_error(result.geometry, true) < 0.2
    # The shifts' gauge moves the object, which only the magnifications can make up for.
    assert {"shifts_across", "scale"} <= set(result.kept)
    assert (summary["format_version"], summary["source_detector"]) == (3, 240)
    assert np.loadtxt(out / "astra_cone_vec.txt").shape == (45, 12)
    assert "Source to detector" in (out / "report.html").read_text()
    again = result.apply(tmp_path)
    assert again.geometry == result.geometry and relative(again.image, result.image) < 1e-5


def test_a_wrong_lean_is_found():
    true, views, settings = wobbling.scan("lean", 0, shake=0, size=64, labels=LABELS)
    result = tomocal.calibrate(
        views, LABELS, estimate=["centre", "lean"], reconstruction="fbp", **settings
    )
    error = abs(result.geometry.lean_deg - true.lean_deg)
    assert error < 0.5 and error / 2 < result.uncertainty.lean_sd_deg < 0.5


def test_a_large_cone_is_refined_in_its_central_plane(monkeypatch):
    monkeypatch.setattr(volume_stage, "_MOST_SAMPLES", 1)
    monkeypatch.setattr(volume_stage, "_FEWEST_COLUMNS", 32)
    true, views, settings = wobbling.scan("cone", 1, 0, sense=-1, size=128, labels=LABELS, rows=48)
    result = tomocal.calibrate(views, LABELS, estimate=["centre"], reconstruction="fbp", **settings)
    assert result.geometry.is_cone and result.is_reversed
    assert result.geometry.centre_px == pytest.approx(true.centre_px, abs=0.05)
    assert result.uncertainty.centre_sd_px < 0.06


def known(true, views, reconstruction="fbp", **settings):
    scan = scan_from_arrays(views, true.angles_deg, stripes=False, **CONE | settings)
    geometry = replace(scan.geometry, centre_px=true.centre_px) if settings else true
    return Result.from_fit(scan, apply_geometry(scan, geometry, reconstruction))


def test_the_volume_is_the_object_in_any_slabs_rows_and_bins(monkeypatch):
    true = ScanGeometry(
        np.arange(90) * 4, 48, 41, pixel_size=2, centre_px=24.2, fan=ConeBeam(100, 200)
    )
    views = closed_forms.project(true, 18, oversampling=2)
    whole = known(true, views)
    assert relative(whole.image, closed_forms.volume(whole.grid, 41, 18, oversampling=2)) < 0.2
    monkeypatch.setattr(fbp_slabs, "_SLAB_VOXELS", 1)
    assert relative(known(true, views).image, whole.image) < 1e-5
    assert relative(known(true, views, rows=[2, 24]).image[4:-4], whole.image[6:20]) < 0.01
    binned = whole.apply(views, bin=2, stripes=False, reconstruction="fbp").image
    assert relative(binned, whole.image[:40].reshape(20, 2, 24, 2, 24, 2).mean((1, 3, 5))) < 0.12


def test_astras_cone_vectors_are_the_rays():
    true = wobbling.scan("cone", 0, size=16, labels=LABELS)[0]
    true = replace(true, fan=ConeBeam(100, 200), lean_deg=10)
    result = known(true, np.random.default_rng(0).random(true.shape))
    source, middle, across, along = result.astra_vectors().reshape(-1, 4, 3).transpose(1, 0, 2)
    point = np.array([3.0, -2.0, 4.0])
    ray = point * [1, -1, 1] - source
    hits = np.linalg.solve(np.stack([across, along, -ray], axis=2), (source - middle)[..., None])
    assert hits[:, :2, 0] + 7.5 == pytest.approx(wobbling.seen_at(true, point[None])[:, 0])


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (4, CONE, "operator=fan"),
        (16, {"beam": "cone", "source_origin": 50}, "operator=cone operator.source_origin"),
        (16, {"beam": "laminography"}, "lean_deg"),
        (16, {"estimate": ["distance"]}, "no `distance`"),
        (16, CONE | {"estimate": ["detector"]}, "no `detector`"),
        (16, CONE | {"beam": "fan", "estimate": ["pose"]}, "operator=cone"),
    ],
)
def test_what_cannot_be_fitted_is_named(rows, settings, message):
    views = closed_forms.project(ScanGeometry(LABELS, 24, rows), 9, oversampling=1)
    with pytest.raises(InputError, match=message):
        tomocal.calibrate(views, LABELS, **settings)
