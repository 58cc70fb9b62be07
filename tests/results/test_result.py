import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from known_results import known_result, misaligned
from scan_phantoms import SPHERES, half_turn, mentions, project
from stored_stacks import read_with_its_library

from tomocal import __version__, workflow
from tomocal.errors import InputError
from tomocal.results import Result, folder, formats, load
from tomocal.scans import open_scan

STORED = Path(__file__).parent / "format_version_1"


@pytest.fixture(autouse=True)
def plain_report(monkeypatch):
    monkeypatch.setattr("tomocal.reporting.scan.page.scan_report", lambda *_: "<p>report</p>")


@pytest.fixture(scope="module")
def flat():
    return known_result(replace(misaligned(), pixel_size=0.5), exclude_views=[3])


def test_the_table_and_summary_follow_the_contract(flat, tmp_path):
    flat.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "geometry.csv").read_text().splitlines()))
    assert ",".join(rows[0]) == (
        "view,used,nominal_deg,angle_deg,angle_sd_deg,"
        "shift_u_px,shift_u_sd_px,shift_v_px,shift_v_sd_px,"
        "roll_deg,roll_sd_deg,nod_deg,nod_sd_deg,scale,scale_sd"
    )
    assert [row["view"] for row in rows if row["used"] == "false"] == ["3"]
    for column, expected in (
        ("nominal_deg", flat.nominal.angles_deg),
        ("angle_deg", misaligned().angles_deg),
        ("shift_u_px", misaligned().shift_u_px),
        ("angle_sd_deg", 0.125),
    ):
        np.testing.assert_allclose([float(row[column]) for row in rows], expected, atol=1e-8)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    expected = {
        "format_version": 1,
        "centre_px": 26,
        "centre_sd_px": 0.125,
        "verdict": "improved",
        "warnings": list(flat.warnings),
        "settings": {"estimate": ["centre"]},
        "package_version": __version__,
        "axis_tilt_sd_deg": None,
    }
    assert {key: summary[key] for key in expected} == expected


@pytest.mark.parametrize("format", formats.SUFFIXES)
@pytest.mark.parametrize("axis", [None, "vertical", "horizontal"])
def test_stacks_keep_pixel_size_and_handedness_and_load_again(tmp_path, format, axis):
    geometry = replace(misaligned(40, 48, 36 if axis else None), pixel_size=0.5)
    result = known_result(geometry, axis or "vertical")
    result.save(tmp_path, format=format)
    suffix = formats.SUFFIXES[format]
    image, pixel_size = read_with_its_library(tmp_path / f"reconstruction{suffix}")
    assert pixel_size == pytest.approx(result.grid.pixel_size)
    for x, y, z, _, density in SPHERES[1:3]:
        middle = (np.array(image.shape) - 1) / 2
        offset = np.array([24 * z, -12 * y / pixel_size, 12 * x / pixel_size])[-image.ndim :]
        value = image[tuple((middle + offset).round().astype(int))]
        assert 12 * value == pytest.approx(density + 0.5, rel=0.25)

    corrected, pixel_size = read_with_its_library(tmp_path / f"corrected{suffix}")
    ideal = project(replace(half_turn(40, 48, geometry.rows), angles_deg=geometry.angles_deg))
    ideal = ideal.swapaxes(1, 2) if axis == "horizontal" else ideal
    assert pixel_size == pytest.approx(0.5)
    assert np.linalg.norm(corrected - ideal) < 0.05 * np.linalg.norm(ideal)

    loaded = load(tmp_path)
    for same in (loaded, result):
        np.testing.assert_array_equal(same.image, image)
        np.testing.assert_array_equal(same.corrected, corrected)
    assert (loaded.geometry, loaded.nominal, loaded.grid) == (geometry, result.nominal, result.grid)
    assert (loaded.evidence, loaded.notes, loaded.axis) == (
        result.evidence,
        result.notes,
        result.axis,
    )
    np.testing.assert_equal(vars(loaded.uncertainty), vars(result.uncertainty))


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def test_an_earlier_result_is_replaced_only_when_asked(flat, tmp_path):
    (tmp_path / "mine.txt").write_text("kept")
    before = contents(flat.save(tmp_path))
    with pytest.raises(InputError, match=r"earlier result.*overwrite=true"):
        flat.save(tmp_path)
    assert contents(tmp_path) == before
    flat.save(tmp_path, format="mrc", corrected=False, overwrite=True)
    assert contents(tmp_path).keys() ^ before.keys() == {
        "reconstruction.tif",
        "corrected.tif",
        "reconstruction.mrc",
    }
    with pytest.raises(InputError, match="without its corrected"):
        _ = load(tmp_path).corrected


def test_an_interrupted_save_leaves_the_earlier_result_whole(flat, tmp_path):
    before = contents(flat.save(tmp_path))

    def interrupt(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        flat.save(tmp_path, overwrite=True, progress=interrupt)
    assert contents(tmp_path) == before


def test_an_image_that_was_read_is_saved_though_its_folder_is_gone(flat, tmp_path):
    loaded = load(flat.save(tmp_path / "first"))
    image = loaded.image
    shutil.rmtree(tmp_path / "first")
    np.testing.assert_array_equal(load(loaded.save(tmp_path / "second")).image, image)


def test_an_input_is_never_replaced(flat, tmp_path):
    flat.save(tmp_path)
    scan = open_scan(tmp_path / "corrected.tif", tmp_path / "angles.tlt")
    again = Result.from_fit(scan, workflow.apply_geometry(scan, scan.geometry))
    with pytest.raises(InputError, match="would replace the input"):
        again.save(tmp_path, overwrite=True)


def test_hopeless_destinations_are_refused_without_creating_anything(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a folder"):
        folder.check_destination(tmp_path / "file/out", False)
    with pytest.raises(InputError, match="GB free"):
        folder.check_destination(tmp_path / "new/out", False, size_bytes=2**60)
    assert list(contents(tmp_path)) == ["file"]


def test_a_result_of_format_version_1_opens_and_converts(tmp_path):
    result = load(STORED)
    assert (result.verdict, result.axis, result.length_unit) == ("improved", "horizontal", "mm")
    assert result.geometry.shape == (8, 6, 16)
    assert (result.geometry.centre_px, result.geometry.axis_tilt_deg) == (8, 4)
    assert np.flatnonzero(~result.used).tolist() == [2]
    np.testing.assert_array_equal(result.image, tifffile.imread(STORED / "reconstruction.tif"))
    np.testing.assert_allclose(
        result.imod_transforms(), np.loadtxt(STORED / "alignment.xf"), atol=1e-3
    )
    result.save(tmp_path, format="hdf5")
    np.testing.assert_array_equal(
        load(tmp_path).corrected, tifffile.imread(STORED / "corrected.tif")
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("summary.json", '{"format_version": 8}', "version 8.*Upgrade"),
        ("summary.json", '{"verdict": "improved"}', "no format_version"),
        ("summary.json", '{"format_version": 1}', "damaged"),
        ("geometry.json", '{"format_version": 1, "geom', "geometry.json.*damaged"),
        ("summary.json", None, "holds no result"),
        ("reconstruction.tif", None, "reconstruction.tif does not exist"),
    ],
)
def test_a_newer_or_damaged_result_is_refused(tmp_path, name, text, message):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text(text) if text else (tmp_path / name).unlink()
    with pytest.raises(InputError, match=message):
        _ = load(tmp_path).image


def test_a_geometry_applies_to_another_scan(flat):
    other = flat.apply(2 * project(flat.geometry), exclude_views=[3], stripes=False)
    assert other.geometry == flat.geometry and other.verdict is None
    assert np.linalg.norm(other.image - 2 * flat.image) < 0.02 * np.linalg.norm(other.image)
    doubtful = replace(flat, verdict="unreliable").apply(project(flat.geometry))
    assert mentions(doubtful.warnings, "judged unreliable")
    assert mentions(doubtful.warnings, "left out of the saved fit")


def test_a_geometry_is_refused_for_a_scan_taken_another_way(flat):
    with pytest.raises(InputError, match=r"1 × 48 pixels.*1 × 64"):
        flat.apply(project(half_turn(40, 64)))
    with pytest.raises(InputError, match=r"corrects 40 views.*has 30"):
        flat.apply(project(half_turn(30, 48)), angle_range=[0, 174])
    with pytest.raises(InputError, match="corrects a view at"):
        flat.apply(project(flat.geometry), 2 * flat.nominal.angles_deg)


def test_an_axis_found_on_some_rows_carries_over_to_all_rows_and_other_angles():
    whole = half_turn(40, 48, 30, centre_px=26, axis_tilt_deg=4)
    part = replace(whole, rows=10, centre_px=26 - 5 * np.tan(np.deg2rad(4)))
    saved = known_result(part, projections=project(whole), rows=[5, 15])
    other = half_turn(20, 48, 30, centre_px=26, axis_tilt_deg=4)
    geometry = saved.apply(project(other), other.angles_deg).geometry
    assert geometry.shape == other.shape and geometry.centre_px == pytest.approx(26)
