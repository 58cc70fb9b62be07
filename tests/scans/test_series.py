import numpy as np
import pytest
import tifffile
from PIL import Image
from scan_phantoms import DARK, OPEN_BEAM, counts, mentions, noisy, project, values_of

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.scans import open_scan

EVEN = np.arange(30) * 6.0
SIGNED = np.arange(-60.0, 61, 4)
GOLDEN = (np.arange(30) * 111.2461 % 180).round(3)
BEAM = OPEN_BEAM * np.linspace(0.8, 1, 48) * np.ones((4, 1))
FLAT, BLACK = BEAM.astype("u2"), np.full((4, 48), DARK, "u2")


def truth(angles):
    return project(ScanGeometry(angles, 48, 4))


def write_views(folder, name, angles):
    for k, (angle, image) in enumerate(zip(angles, counts(truth(angles), BEAM), strict=True)):
        tifffile.imwrite(folder / f"{name(k, angle)}.tif", image)


def write_fields(folder, flat="flat_{}", dark="dark_{}", copies=2):
    for k in range(copies):
        tifffile.imwrite(folder / f"{flat.format(k)}.tif", FLAT)
        tifffile.imwrite(folder / f"{dark.format(k)}.tif", BLACK)


def assert_is_the_scan(scan, angles, tolerance=2e-3):
    np.testing.assert_allclose(scan.geometry.angles_deg, angles, atol=1e-3)
    np.testing.assert_allclose(values_of(scan), truth(angles), atol=tolerance)


@pytest.mark.parametrize("copies", [1, 3, 40])
@pytest.mark.parametrize(
    ("view", "flat", "dark"),
    [
        ("s_{}", "ob_{}", "dc_{}"),
        ("knob_{}", "knob_OB{}", "knob_DC{}"),
        ("scan_{}", "io{}", "di{}"),
        ("p{}", "I0_{}", "bg_{}"),
        ("p{}", "Background{}", "DarkField{}"),
        ("whitebeam_tomo_{}", "whitebeam_flat_{}", "whitebeam_dark_{}"),
        ("white_oak_{}", "white_{}", "dark_{}"),
        ("dark_chocolate_{}", "dark_chocolate_flat_{}", "dark_chocolate_dark_{}"),
        ("darkroast{}", "darkroastflat{}", "darkroastdark{}"),
        ("flatworm_{}", "open_beam_before_{}", "dark_{}"),
    ],
)
def test_fields_are_known_by_words_that_the_views_lack(tmp_path, view, flat, dark, copies):
    write_views(tmp_path, lambda k, _: view.format(k), EVEN)
    write_fields(tmp_path, flat, dark, copies)
    assert_is_the_scan(open_scan(tmp_path, EVEN), EVEN)


def test_a_second_sample_is_not_taken_for_the_flats(tmp_path):
    for sample in ("pine", "white_oak"):
        write_views(tmp_path, lambda k, _, sample=sample: f"{sample}_{k}", EVEN)
    with pytest.raises(InputError, match="several series"):
        open_scan(tmp_path, EVEN)


def test_a_folder_of_fields_is_no_scan(tmp_path):
    write_fields(tmp_path, copies=5)
    with pytest.raises(InputError, match=r"several series.*dark_\*.tif, flat_\*.tif"):
        open_scan(tmp_path)


def test_previews_in_another_format_are_ignored(tmp_path):
    write_views(tmp_path, lambda k, _: f"p{k}", EVEN)
    write_fields(tmp_path)
    for name in ("p0.png", "dark_preview.png", "setup.jpg"):
        Image.new("RGB", (9, 9), "red").save(tmp_path / name)
    assert_is_the_scan(open_scan(tmp_path, EVEN), EVEN)


NAMES = {
    "signed": (SIGNED, lambda k, a: f"tilt_{a:+03.0f}"),
    "minus only": (SIGNED, lambda k, a: f"s2_{a:.1f}"),
    "letters": (SIGNED, lambda k, a: f"s_{'m' if a < 0 else 'p'}{abs(a):02.0f}"),
    "hyphens": (SIGNED, lambda k, a: f"tilt-{a:.0f}"),
    "brackets": (SIGNED[::-1], lambda k, a: f"s_{k:03d}[{a:.2f}]"),
    "golden": (GOLDEN, lambda k, a: f"g_{a:.3f}_{k:03d}"),
    "counter first": (GOLDEN, lambda k, a: f"g-{k}-{a:.3f}deg"),
    "p for a point": (np.sort(GOLDEN), lambda k, a: f"g_{a:.3f}".replace(".", "p")),
    "comma": (np.sort(GOLDEN), lambda k, a: f"g {a:.3f}°".replace(".", ",")),
    "whole degrees": (2 * EVEN, lambda k, a: f"p_{a:03.0f}"),
    "radians": (EVEN, lambda k, a: f"p_{np.radians(a):.6f}rad"),
    "beside a time": (EVEN, lambda k, a: f"p_{2.5 * k:.1f}s_angle{a:.0f}"),
}


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("kind", NAMES)
def test_angles_in_the_names_are_used_or_matched_to_the_list(tmp_path, kind, listed):
    angles, name = NAMES[kind]
    write_views(tmp_path, name, angles)
    write_fields(tmp_path)
    assert_is_the_scan(open_scan(tmp_path, angles if listed else None), angles)


@pytest.mark.parametrize(
    "name",
    [
        lambda k, _: f"tilt_{k + 1:03d}",
        lambda k, _: f"img-{k}",
        lambda k, _: f"s1.{k}",
        lambda k, _: f"p_{k}_{7.5 * k}s",
        lambda k, _: f"p_12-{k * 7 // 60:02d}-{k * 7 % 60:02d}",
        lambda k, _: f"p_{k * 7919 % 10007}_{k}",
    ],
)
def test_other_numbers_are_not_angles(tmp_path, name):
    write_views(tmp_path, name, EVEN)
    write_fields(tmp_path)
    scan = open_scan(tmp_path)
    assert_is_the_scan(scan, EVEN)
    assert mentions(scan.warnings, "No angles were given")


@pytest.mark.parametrize(("kind", "step"), [("golden", 1), ("golden", -1), ("signed", -1)])
def test_the_files_follow_a_list_in_another_order(tmp_path, kind, step):
    angles, name = NAMES[kind]
    write_views(tmp_path, name, angles)
    write_fields(tmp_path)
    listed = np.sort(angles)[::step]
    assert_is_the_scan(open_scan(tmp_path, listed), listed)


@pytest.mark.parametrize("listed", [GOLDEN, np.sort(GOLDEN)])
def test_likeness_decides_if_the_list_differs_from_the_names(tmp_path, listed):
    write_views(tmp_path, lambda k, a: f"g_{a + 30:.2f}_{k}", GOLDEN)
    write_fields(tmp_path)
    scan = open_scan(tmp_path, listed)
    assert_is_the_scan(scan, listed)
    assert mentions(scan.warnings, "not those given")


def test_an_order_that_the_images_do_not_show_is_refused(tmp_path):
    for k, image in enumerate(noisy(np.tile(truth([0.0]), (30, 1, 1)), 0.05)):
        tifffile.imwrite(tmp_path / f"p_{k}_{k * 7 % 30}.tif", image)
    with pytest.raises(InputError, match=r"do not show which.*angle_order=file"):
        open_scan(tmp_path, EVEN)
    assert open_scan(tmp_path, EVEN, angle_order="file").geometry.views == 30


def sequence(plan):
    """F is a flat, D a dark, and each V an equal share of the views."""
    shares = iter(np.array_split(counts(truth(EVEN), BEAM), plan.count("V")))
    frames = [next(shares) if c == "V" else [FLAT if c == "F" else BLACK] for c in plan]
    return noisy(np.concatenate(frames), 5).astype("u2")


def write_sequence(folder, frames):
    for k, image in enumerate(frames):
        tifffile.imwrite(folder / f"img_{k:04d}.tif", image)
    return folder


@pytest.mark.parametrize("angles", [None, EVEN], ids=["no angles", "listed"])
@pytest.mark.parametrize("plan", ["DDFFFVFF", "VFD", "DFVFVFVF", "FFVFFDDV", "F" * 25 + "VD"])
def test_unnamed_fields_are_recognised(tmp_path, plan, angles):
    tifffile.imwrite(tmp_path / "stack.tiff", sequence(plan))
    for path in (tmp_path / "stack.tiff", write_sequence(tmp_path, sequence(plan)) / "img*"):
        scan = open_scan(path, angles)
        assert_is_the_scan(scan, EVEN, 0.01)
        assert mentions(scan.warnings, "flat fields", "dark fields", "blank_views=false")


def test_fields_that_the_list_counts_keep_their_index(tmp_path):
    scan = open_scan(write_sequence(tmp_path, sequence("DFVF")), np.r_[0, 0, EVEN, 0])
    assert np.flatnonzero(~scan.used).tolist() == [0, 1, 32]
    np.testing.assert_allclose(values_of(scan)[scan.used], truth(EVEN), atol=0.01)


def test_a_lost_view_is_not_a_field(tmp_path):
    frames = sequence("DFV")
    frames[12] = BLACK
    scan = open_scan(write_sequence(tmp_path, frames))
    np.testing.assert_allclose(scan.geometry.angles_deg, EVEN)
    assert np.flatnonzero(~scan.used).tolist() == [10]


def test_views_in_a_brighter_beam_are_not_flats(tmp_path):
    frames = sequence("V")
    frames[:4] *= 2
    assert open_scan(write_sequence(tmp_path, frames)).geometry.views == 30
