from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import wobbling
from closed_forms import relative
from scipy.ndimage import gaussian_filter

import tomocal
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.results import Result
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry, imaging, regularised_volume

ANGLES = np.arange(48) * 7.5
CONE = ScanGeometry(ANGLES, 32, 48, pixel_size=2, fan=ConeBeam(90, 180))
LEANING = ScanGeometry(ANGLES, 32, 32, lean_deg=30)


def imaged(geometry, views, reconstruction):
    scan = scan_from_arrays(views, ANGLES, stripes=False, zingers=False)
    return Result.from_fit(scan, apply_geometry(scan, geometry, reconstruction))


def noisy_body(geometry, parts=closed_forms.BODY):
    return closed_forms.noisy(closed_forms.project(geometry, 13, parts, oversampling=2), 0.1)


@pytest.mark.parametrize("geometry", [CONE, LEANING], ids=["cone", "lean"])
def test_it_is_far_closer_to_the_object_than_fbp(geometry, tmp_path):
    views = noisy_body(geometry)
    plain, result = (imaged(geometry, views, method) for method in ("fbp", "auto"))
    truth = closed_forms.volume(result.grid, geometry.rows, 13, oversampling=2)
    assert relative(result.image, truth) < 0.7 * relative(plain.image, truth)
    assert tomocal.load(result.save(tmp_path / "out")).imaging == result.imaging


def test_slabs_leave_no_seam_in_an_object_that_goes_on(monkeypatch):
    tall = [
        (value, place, (a, b, 4 * c), turn) for value, place, (a, b, c), turn in closed_forms.BODY
    ]
    geometry = replace(CONE, shift_v_px=np.random.default_rng(0).normal(size=len(ANGLES)))
    views = noisy_body(geometry, tall)
    whole = imaged(geometry, views, "regularised").image
    monkeypatch.setattr(regularised_volume.VolumeWindows, "step", 16)
    in_slabs = imaged(geometry, views, "regularised").image
    # Each slab samples its rays on a lattice of its own, which changes the finest noise.
    in_slabs, whole = (gaussian_filter(volume, (0, 1, 1)) for volume in (in_slabs, whole))
    assert 0 < max(map(relative, in_slabs, whole)) < 0.015


def test_a_plate_that_fills_the_view_keeps_its_layer_and_its_absorption():
    parts = wobbling.plate(np.random.default_rng(0), 32)
    views = closed_forms.project(LEANING, 1, parts, oversampling=1)
    result = imaged(LEANING, closed_forms.noisy(views), "regularised")
    truth = closed_forms.volume(result.grid, 32, 1, parts, oversampling=1)
    assert result.imaging.regularisation.filled and not result.image[[0, -1]].any()
    assert relative(result.image.sum(0), truth.sum(0)) < 0.1


def test_the_report_shows_a_slice_of_the_plate():
    parts = [
        (v, (x, y, z + 6), *rest)
        for v, (x, y, z), *rest in wobbling.plate(np.random.default_rng(0), 24)
    ]
    views = closed_forms.project(LEANING, 1, parts, oversampling=1)
    assert abs(apply_geometry(scan_from_arrays(views, ANGLES), LEANING, "fbp").row - 21.5) < 3


def test_a_faint_part_above_the_object_is_imaged():
    faint = (0.05, (0, 0, 1.45), (0.3, 0.3, 0.15), 0)
    views = closed_forms.project(CONE, 13, (*closed_forms.BODY, faint), oversampling=2)
    image = imaged(CONE, views, "regularised").image
    assert image[42, 14:18, 14:18].mean() == pytest.approx(0.05, rel=0.3)


def test_too_little_memory_gives_fbp_and_says_so(monkeypatch):
    monkeypatch.setattr(imaging, "memory_bytes", lambda device: 1)
    result = imaged(CONE, noisy_body(CONE), "regularised")
    assert result.imaging.method == "fbp" and "larger bin" in " ".join(result.warnings)
