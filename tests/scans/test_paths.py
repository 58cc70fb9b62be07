"""Reading vectors, helices and parts."""

from dataclasses import replace

import numpy as np
import pytest
from scanner_folders import NIKON, write_images
from troubled_paths.gantry import Gantry

from tomocal import InputError
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.travel import rise_of
from tomocal.scans import open_scan, scan_from_arrays

ANGLES = np.arange(12) * 30.0
GANTRY = Gantry.of((10, 24), 100, ANGLES, 2 * np.cos(np.deg2rad(2 * ANGLES)), across=1)
ROWS = GANTRY.vectors.reshape(-1, 12)
VIEWS = np.tile(np.hanning(24), (12, 10, 1)) * np.linspace(1, 2, 10)[:, None]
POINTS = np.random.default_rng(0).uniform(-2, 2, (5, 3))
# As RTK writes it, with what the views share in front.
RTK = """<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>100</SourceToIsocenterDistance>
    <SourceToDetectorDistance>200</SourceToDetectorDistance>
    <ProjectionOffsetX>-2</ProjectionOffsetX>
{}
</RTKThreeDCircularGeometry>
""".format("\n".join(f"<Projection><GantryAngle>{a}</GantryAngle></Projection>" for a in ANGLES))


def shown(scan, points=POINTS):
    return pixels_of(scan.geometry, (points * [1, -1, 1]).T).mT


@pytest.mark.parametrize(
    "how", [{}, {"delimiter": ",", "header": "srcX,srcY"}, {"delimiter": ";", "newline": "\r\n"}]
)
def test_astras_vectors_are_read_from_text(how, tmp_path):
    np.savetxt(path := tmp_path / "vectors.csv", ROWS, "%.6f", **how)
    if how.get("delimiter") == ";":
        path.write_bytes(path.read_bytes().replace(b".", b","))
    scan = scan_from_arrays(VIEWS, None, vectors=path, rows=[1, 10])
    np.testing.assert_allclose(np.add(shown(scan), (0, 1)), GANTRY.landmarks(POINTS), atol=0.01)


def test_rtks_file_is_read_with_the_pixels_size(tmp_path):
    (path := tmp_path / "geometry.xml").write_text(RTK, "utf-16")
    geometry = scan_from_arrays(VIEWS, None, vectors=path, pixel_size=2).geometry
    assert geometry.angles_deg == pytest.approx(ANGLES) and geometry.centre_px == pytest.approx(
        12.5
    )
    assert geometry.pixel_size_at_axis == pytest.approx(1) and not geometry.is_warped
    with pytest.raises(InputError, match="Give pixel_size"):
        scan_from_arrays(VIEWS, None, vectors=path)


def test_vectors_tell_a_lying_axis_and_parallel_rays():
    scan = scan_from_arrays(VIEWS.swapaxes(1, 2), None, vectors=ROWS[:, np.r_[:6, 9:12, 6:9]])
    assert scan.axis == "horizontal"
    np.testing.assert_allclose(shown(scan), GANTRY.landmarks(POINTS), atol=1e-6)
    far = Gantry.of((10, 24), 1e7, ANGLES, 0, 30, across=1)
    rows = far.vectors / [[1e7], [2], [2], [2]]
    rows[:, 1] += rows[:, 0] * 5e6
    scan = scan_from_arrays(VIEWS, None, vectors=rows.reshape(-1, 12))
    assert scan.geometry.fan is None and abs(scan.geometry.lean_deg) == pytest.approx(30)
    np.testing.assert_allclose(shown(scan), far.landmarks(POINTS), atol=1e-3)


@pytest.mark.parametrize(
    ("moved", "words"),
    [
        (replace(GANTRY, vectors=GANTRY.vectors[..., [0, 2, 1]] * [1, 1, -1]), "turned"),
        (GANTRY.moved(np.tile([50, 0, 0], (12, 1))), "moved there"),
    ],
)
def test_a_path_about_another_axis_is_brought_to_ours(moved, words):
    scan = scan_from_arrays(VIEWS, None, vectors=moved.vectors.reshape(-1, 12))
    assert any(words in warning for warning in scan.warnings)
    np.testing.assert_allclose(shown(scan), GANTRY.landmarks(POINTS), atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"vectors": ROWS[:, :6]}, r"shape \(view, 12\)"),
        ({"vectors": ROWS[:11]}, "11 angles"),
        ({"vectors": ROWS * np.r_[np.ones(9), 0, 0, 0]}, "view 0 has a detector without area"),
        ({"vectors": ROWS * np.nan}, "finite"),
        ({"vectors": ROWS, "angles": ANGLES}, "Leave angles out"),
        ({"vectors": ROWS, "source_origin": 5}, "Leave source_origin out"),
        ({"angles": ANGLES, "slant_deg": [0, 30]}, "operator=cone"),
        ({"angles": ANGLES, "rise": 3, "rows": 4}, "A helix needs"),
        ({"angles": ANGLES, "parts": [VIEWS[:, 1:]]}, "one size"),
    ],
)
def test_what_cannot_be_a_geometry_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        scan_from_arrays(VIEWS, **{"angles": None} | given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n4 5 6\n", "line 1 has 3 numbers"),
        (RTK[:-40], "not whole XML"),
        (RTK.replace("ProjectionOffsetX>", "RadiusCylindricalDetector>"), "cylindrical"),
    ],
)
def test_a_damaged_file_is_named(text, message, tmp_path):
    (path := tmp_path / "path.txt").write_text(text)
    with pytest.raises(InputError, match=f"path.txt.*{message}"):
        scan_from_arrays(VIEWS, None, vectors=path, pixel_size=2)


def test_nikons_helix_states_its_rise(tmp_path):
    (tmp_path / "cube.xtekhelixct").write_text(NIKON.replace("CT]", "HelixCT]") + "Pitch=0.3\n")
    write_images(tmp_path, "Würfel 2_{:04}.tif", 1)
    assert rise_of(open_scan(tmp_path).geometry) == pytest.approx(0.3)
    assert rise_of(open_scan(tmp_path, rise=-0.2).geometry) == pytest.approx(-0.2)


def test_parts_are_read_one_after_the_other():
    scan = scan_from_arrays(VIEWS, ANGLES, parts=[2 * VIEWS], exclude_views=[3, 14])
    assert np.flatnonzero(~scan.used).tolist() == [3, 14]
    expected = np.concatenate([VIEWS, 2 * VIEWS]) * scan.used[:, None, None]
    for views in (slice(None), slice(9, 20, 4), slice(15, 5, -3)):
        np.testing.assert_allclose(
            scan.read(slice(2, 5), views)[0], expected[views, 2:5], atol=1e-6
        )


def test_a_view_on_a_path_is_blocked_only_if_it_differs_from_its_neighbours_in_time():
    """A line leaves the object behind, at an angle that the circle has too."""
    angles, heights = np.r_[np.arange(24) * 15.0, 180, 180, 180], np.r_[np.zeros(24), 3, 6, 9]
    totals = np.r_[np.ones(24), 0.8, 0.6, 0.4]
    totals[5] = 1.6
    vectors = Gantry.of((10, 24), 100, angles, heights).vectors.reshape(-1, 12)
    scan = scan_from_arrays(VIEWS[0] * totals[:, None, None], None, vectors=vectors)
    assert np.flatnonzero(~scan.used).tolist() == [5]
