import alnfile
import mrcfile
import numpy as np
import pytest
import tifffile
from alnfile.data_model import AlnData
from scipy import ndimage
from tilt_series import imod, microscope, small

import tomocal
from tomocal.errors import InputError
from tomocal.results.result import UNKNOWN_HAND
from tomocal.scans import open_scan, scan_from_arrays
from tomocal.workflow import apply_geometry, calibrate_scan, corrected_slabs


def write(folder, kind, views, tilts, axis_deg):
    """A file in which IMOD sees `views`, and the settings that state the axis."""
    if kind == "tiff":
        tifffile.imwrite(folder / "scan.tif", views[:, ::-1], photometric="minisblack")
        np.savetxt(folder / "scan.rawtlt", tilts)
        return folder / "scan.tif", {"axis_angle_deg": axis_deg}
    title = None if axis_deg is None else microscope.serialem_title(axis_deg)
    path = microscope.write_mrc(
        folder / "scan.mrc", views[:, :: -1 if kind == "mapr" else 1], tilts, title
    )
    with mrcfile.open(path, "r+") as file:
        file.header.mapr = -2 if kind == "mapr" else 2
    return path, {}


def saved(path, out, fitted=True, **settings):
    scan, images = open_scan(path, **settings), {"reconstruction": "fbp", "thickness": 30}
    if fitted:
        fit = calibrate_scan(scan, estimate=["centre", "shifts", "tilt"], **images)
    else:
        fit = apply_geometry(scan, scan.geometry, **images)
    return tomocal.load(tomocal.Result.from_fit(scan, fit).save(out, format="mrc"))


def assert_right_handed(result, out, views, axis_deg):
    tomogram, theirs = mrcfile.read(out / "reconstruction.mrc"), imod.run_script(out, views)
    assert imod.apart_deg(imod.axis_angle_deg(result.imod_transforms()), axis_deg) < 0.5
    assert result.known_hand and imod.apart_deg(result.axis_angle_deg, axis_deg) < 0.5
    assert [imod.handedness(one) for one in (result.image, tomogram, theirs)] == [1, 1, 1]
    assert np.corrcoef(tomogram.ravel(), theirs.ravel())[0, 1] > 0.97


@pytest.mark.parametrize("kind", ["mrc", "tiff"])
@pytest.mark.parametrize("axis_deg", range(-165, 181, 15))
def test_a_chiral_object_keeps_its_hand_at_every_stated_angle(
    tmp_path, monkeypatch, kind, axis_deg
):
    monkeypatch.setattr("tomocal.reporting.scan.page.scan_report", lambda *_: None)
    views, stage = small.chiral(axis_deg, (40, 44), shift=0.0)
    path, settings = write(tmp_path, kind, views, stage.tilts_deg, axis_deg)
    result = saved(path, tmp_path / "out", fitted=False, stripes=False, **settings)
    assert_right_handed(result, tmp_path / "out", views, axis_deg)


@pytest.mark.parametrize(("kind", "axis_deg"), [("mrc", 175), ("tiff", 60), ("mapr", -95)])
def test_the_fit_stays_on_the_stated_branch(tmp_path, kind, axis_deg):
    views, stage = small.chiral(axis_deg + 1.5, (40, 44))
    path, settings = write(tmp_path, kind, views, stage.tilts_deg, axis_deg)
    result = saved(path, tmp_path / "out", **settings)
    assert result.verdict == "improved"
    assert_right_handed(result, tmp_path / "out", views, axis_deg + 1.5)


@pytest.mark.parametrize(("kind", "axis_deg"), [("mrc", 28), ("tiff", 124)])
def test_without_a_stated_angle_the_axis_is_found_and_imod_agrees(tmp_path, kind, axis_deg):
    views, stage = small.chiral(axis_deg)
    result = saved(write(tmp_path, kind, views, stage.tilts_deg, None)[0], tmp_path / "out")
    tomogram = mrcfile.read(tmp_path / "out/reconstruction.mrc")
    assert imod.apart_deg(result.axis_angle_deg, axis_deg, 180) < 0.5
    assert not result.known_hand and UNKNOWN_HAND in result.warnings
    assert (
        np.corrcoef(tomogram.ravel(), imod.run_script(tmp_path / "out", views).ravel())[0, 1] > 0.97
    )


@pytest.mark.parametrize("turn", [25, 60, 160])
def test_the_axis_of_a_turned_needle_is_found(real_data, turn):
    scan = open_scan(real_data / "needle/HAADF.mrc")
    views = scan.read(views=slice(None, None, 4))[0] + 50
    views += np.random.default_rng(0).normal(size=views.shape)
    turned = ndimage.rotate(views, turn, (1, 2), reshape=False, order=1)
    found = scan_from_arrays(turned, scan.geometry.angles_deg[::4])
    assert imod.apart_deg(found.frame.axis_angle_deg(found.geometry.axis_tilt_deg), -turn, 180) < 4


@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_padding_is_masked_and_not_blamed_on_the_detector(axis):
    views, stage = small.chiral(0, (48, 56))
    views[:, :, :6] = views[:, -4:] = 0
    scan = scan_from_arrays(views, stage.tilts_deg, axis=axis, zingers=False)
    valid = scan.read()[1] if axis == "vertical" else scan.read()[1].swapaxes(1, 2)
    assert not valid[:, :, :6].any() and valid[:, :-6, 8:].all()
    assert any(note.startswith("Padding") for note in scan.notes)
    assert not [warning for warning in scan.warnings if warning.startswith("Masked")]


@pytest.mark.parametrize("axis_deg", [40, 130, 180])
def test_rows_are_chosen_where_the_upright_object_lies(axis_deg):
    rows, columns = np.indices((96, 96)) - 47.5
    ball = np.exp(-((columns - 14) ** 2 + (rows + 22) ** 2) / 50)
    views = ball + np.random.default_rng(0).normal(0, 0.005, (11, 96, 96))
    settings = {"axis_angle_deg": axis_deg, "axis": "vertical", "stripes": False}
    scan = scan_from_arrays(views, np.arange(-50, 51, 10), **settings)
    upright = np.concatenate(
        list(corrected_slabs(scan, apply_geometry(scan, scan.geometry, "fbp").calibration)), 1
    )
    assert abs(scan.row_signal.argmax() - upright.sum((0, 2)).argmax()) <= 2


def test_an_object_that_leaves_by_a_corner_is_no_sloping_background():
    rows, columns = np.indices((64, 64)) - 31.5
    rod = np.exp(-((columns * np.cos(0.6) - rows * np.sin(0.6)) ** 2) / 60) * (rows < 15)
    noise = np.random.default_rng(0).normal(0, 0.01, (21, 64, 64))
    settings = {"axis_angle_deg": -34.4, "axis": "vertical", "stripes": False}
    scan = scan_from_arrays(rod + noise + 0.5, np.arange(-50, 51, 5), **settings)
    np.testing.assert_allclose(scan.read()[0].mean(0), rod, atol=0.02)


def test_a_stated_angle_that_the_data_contradict_is_not_trusted(tmp_path):
    views, stage = small.chiral(85)
    scan = open_scan(write(tmp_path, "mrc", views, stage.tilts_deg, 175)[0])
    assert scan.axis == "horizontal" and not scan.frame.known_hand
    assert any("the data put it about 90°" in one for one in scan.warnings)
    with pytest.raises(InputError, match="far from axis=vertical"):
        open_scan(tmp_path / "scan.mrc", axis="vertical", axis_angle_deg=85)


def test_alnfile_reads_the_same_alignment(tmp_path):
    views, stage = small.chiral(-100, (40, 44))
    path, _ = write(tmp_path, "mrc", views[::-1], stage.tilts_deg[::-1], -100)
    result = saved(path, tmp_path / "out", exclude_views=[3])
    table, whole = (
        alnfile.read(tmp_path / "out/alignment.aln"),
        AlnData.from_file(tmp_path / "out/alignment.aln"),
    )
    sections = table["sec"].to_numpy()
    assert sections.tolist() == [view for view in range(24, -1, -1) if view != 3]
    assert whole.RawSize == (44, 40, 25) and [one.val2 for one in whole.DarkFrames] == [3]
    theirs, ours = alnfile.df_to_xf(table), result.imod_transforms()[sections]
    np.testing.assert_allclose(theirs[:, :, :2], imod.matrices(ours), atol=1e-5)
    np.testing.assert_allclose(theirs[:, :, 2], ours[:, 4:], atol=2e-3)
    np.testing.assert_allclose(table["tilt"], result.geometry.angles_deg[sections], atol=1e-3)
    assert "-EXCLUDELIST2 4\n" in (tmp_path / "out/imod.sh").read_text()
