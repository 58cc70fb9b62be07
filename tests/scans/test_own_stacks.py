"""Our own stacks, and other Zarr images, as scans."""

import json
import shutil

import closed_forms
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from scan_phantoms import half_turn, mentions, project

from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.results import Result, formats
from tomocal.scans import open_scan, scan_from_arrays
from tomocal.scans.collection import scans_in
from tomocal.workflow import apply_geometry

AS_STORED = {"background": "none", "stripes": False, "zingers": False}
ANGLES = np.arange(20) * 18 + np.random.default_rng(0).normal(0, 1, 20)
CONE = ScanGeometry(ANGLES, 32, 24, pixel_size=0.5, centre_px=17, fan=ConeBeam(60, 120))


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("tomocal.reporting.scan.page.scan_report", lambda *_: None)


@pytest.mark.parametrize("format", formats.SUFFIXES)
@pytest.mark.parametrize(("axis", "factor"), [("vertical", 1), ("horizontal", 2)])
def test_corrected_projections_open_whole(tmp_path, format, axis, factor):
    views = closed_forms.project(CONE, 2.5)
    views = views.swapaxes(1, 2) if axis == "horizontal" else views
    beam = {"beam": "cone", "pixel_size": 0.5, **vars(CONE.fan)}
    scan = scan_from_arrays(views, ANGLES, axis=axis, centre=17, bin=factor, **beam)
    result = Result.from_fit(scan, apply_geometry(scan, scan.geometry, "fbp"))
    path = result.save(tmp_path / "out", format=format) / f"corrected{formats.SUFFIXES[format]}"
    again = open_scan(path, **AS_STORED)
    size = 32 // factor, 24 // factor
    assert again.geometry == ScanGeometry(ANGLES, *size, pixel_size=0.5 * factor, fan=CONE.fan)
    corrected = result.corrected.swapaxes(1, 2) if axis == "horizontal" else result.corrected
    np.testing.assert_array_equal(again.read()[0], corrected)
    assert not scans_in(path) and not mentions(again.warnings, "angle")

    alone = open_scan(shutil.move(path, tmp_path), ANGLES, axis=axis)
    assert (alone.geometry.pixel_size, alone.length_unit) == (pytest.approx(0.5 * factor), "mm")


@pytest.mark.parametrize("version", [2, 3])
def test_a_compressed_zarr_array_opens(tmp_path, version):
    views = project(half_turn(20, 32, 8))
    zarr.create_array(tmp_path / "scan.zarr", data=views, chunks=(4, 4, 32), zarr_format=version)
    scan = open_scan(tmp_path / "scan.zarr", angle_range=[0, 171], **AS_STORED)
    np.testing.assert_array_equal(scan.read()[0], views)
    assert scans_in(tmp_path) == [tmp_path / "scan.zarr"] and not mentions(scan.warnings, "absent")
    next(path for path in scan.inputs if path.name.endswith("0")).unlink()
    scan = open_scan(tmp_path / "scan.zarr", angle_range=[0, 171])
    assert mentions(scan.warnings, "1 of the 10 chunks")


def test_a_zarr_that_would_run_code_is_refused(tmp_path):
    zarr.create_array(tmp_path / "scan.zarr", shape=(20, 8, 32), dtype="f4", zarr_format=2)
    metadata = json.loads((file := tmp_path / "scan.zarr/.zarray").read_text())
    for change in ({"compressor": {"id": "pickle"}}, {"filters": [{"id": "pickle"}]}):
        file.write_text(json.dumps(metadata | change))
        with pytest.raises(InputError, match="pickle"):
            open_scan(tmp_path / "scan.zarr")


def test_other_formats_tell_of_pixels_that_are_not_square(tmp_path):
    views = project(half_turn(20, 32, 8))
    mrcfile.write(tmp_path / "a.mrc", views, voxel_size=(2, 3, 2))
    options = {
        "imagej": True,
        "resolution": (1 / 2, 1 / 3),
        "metadata": {"axes": "ZYX", "unit": "um"},
    }
    tifffile.imwrite(tmp_path / "a.tif", views, **options)
    for name in ("a.mrc", "a.tif"):
        scan, thin = (open_scan(tmp_path / name, angle_range=[0, 171], rows=[0, n]) for n in (8, 4))
        assert scan.geometry.pixel_aspect == pytest.approx(1.5)
        assert mentions(thin.warnings, "1.5 times as high", "taken as square")
