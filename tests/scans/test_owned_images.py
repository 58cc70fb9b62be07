"""Which images a settings file owns, and which view each is."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scan_phantoms import mentions
from scanner_folders import (
    FOLDERS,
    NIKON,
    WAYGATE,
    nikon,
    views_shown,
    write_folder,
    write_images,
)

from tomocal.errors import InputError
from tomocal.scans import open_scan
from tomocal.scans.collection import scans_in

ALL_VIEWS = [0, 1, 2, 3, 4, 5, 6, 5, 4, 3, 2, 1]
NAMES = st.text("01", max_size=2).map("bone{}".format)


def images_of(scan):
    return [path.name for path in scan.inputs if path.suffix == ".tif"]


@given(st.lists(NAMES, min_size=2, max_size=3, unique=True), st.booleans(), st.booleans())
def test_a_scan_never_takes_the_images_of_a_like_name(tmp_path_factory, names, has_own, is_alone):
    folder, (own, *others) = tmp_path_factory.mktemp("scans"), names
    for name in names[:1] if is_alone else names:
        (folder / f"{name}.pca").write_text(WAYGATE)
    for name in names if has_own else others:
        write_images(folder, name + "{:05}.tif", 1)
    try:
        read = images_of(open_scan(folder / f"{own}.pca"))
    except InputError as error:
        assert not has_own and "another scan's" in str(error)
    else:
        assert has_own and read == [f"{own}{number:05}.tif" for number in range(1, 13)]


def test_bone1_beside_bone10_has_its_own_views(tmp_path):
    (tmp_path / "bone1.pca").write_text(WAYGATE)
    write_images(tmp_path, "bone1{:05}.tif", 1)
    write_images(tmp_path, "bone10{:05}.tif", -2, range(3, 16))
    assert views_shown(open_scan(tmp_path)) == ALL_VIEWS


@pytest.mark.parametrize("other", ["Würfel 3_{:04}.tif", "part7{:05}.tif"])
def test_absent_images_are_not_made_up_for_by_another_scans(tmp_path, other):
    (tmp_path / "cube.xtekct").write_text(NIKON)
    if "part" in other:
        (tmp_path / "part7.pca").write_text(WAYGATE)
    write_images(tmp_path, other, 1)
    with pytest.raises(InputError, match=r"no images named like Würfel 2_0001.tif.*another scan's"):
        open_scan(tmp_path / "cube.xtekct")


def test_a_renamed_series_is_taken_with_a_warning_and_a_renamed_scan_without(tmp_path):
    (tmp_path / "cube.xtekct").write_text(NIKON)
    write_images(tmp_path, "view{}.tif", 0)
    assert mentions(open_scan(tmp_path).warnings, "view0.tif was taken as view 0")
    write_images(tmp_path, "cube_{:04}.tif", 1)
    scan = open_scan(tmp_path)
    assert images_of(scan)[0] == "cube_0001.tif" and not scan.warnings


@pytest.mark.parametrize("twin", ["Würfel 2_0003.tiff", "Würfel 2_0003.TIF"])
def test_a_number_that_stands_twice_is_refused(tmp_path, twin):
    first = nikon(tmp_path) / "Würfel 2_0003.tif"
    if (tmp_path / twin).exists():
        pytest.skip("this file system ignores case")
    (tmp_path / twin).write_bytes(first.read_bytes())
    with pytest.raises(InputError, match="cannot both be images"):
        open_scan(tmp_path)


@pytest.mark.parametrize("name", FOLDERS)
@pytest.mark.parametrize("views", [range(1, 12), range(2, 13)])
def test_views_keep_their_angles_when_the_first_image_is_missing(tmp_path, name, views):
    whole = open_scan(write_folder(tmp_path / "whole", name)).geometry.angles_deg
    scan = open_scan(write_folder(tmp_path / "cut", name, views=views))
    np.testing.assert_array_equal(scan.geometry.angles_deg, whole[views[0] :])
    assert views_shown(scan) == ALL_VIEWS[views[0] :] and mentions(scan.warnings, "missing: view")


def test_a_renamed_series_must_show_that_its_first_image_is_there(tmp_path):
    (tmp_path / "cube.xtekct").write_text(NIKON)
    write_images(tmp_path, "view{}.tif", 0, range(1, 12))
    with pytest.raises(InputError, match=r"start with view1.tif, so earlier ones may be"):
        open_scan(tmp_path)


def test_a_files_own_name_does_not_claim_what_another_file_names(tmp_path):
    write_folder(tmp_path, "cube.xtekct")
    (tmp_path / "Würfel 2.xtekct").write_text(NIKON.replace("Würfel 2", "ball"))
    assert views_shown(open_scan(tmp_path / "cube.xtekct")) == ALL_VIEWS
    with pytest.raises(InputError, match="another scan's"):
        open_scan(tmp_path / "Würfel 2.xtekct")


def test_images_outside_the_folder_that_a_scanner_uses_get_a_warning(tmp_path):
    write_images(write_folder(tmp_path, "unireconstruction.xml", views=[]).parent, "a{:05}.tif", 0)
    assert mentions(open_scan(tmp_path).warnings, "a00000.tif was taken as view 0")


@pytest.mark.parametrize(
    "stated", [r"raw\proj", "RAW/Proj/", r"D:\scans\cube\raw\proj", r".\raw\proj"]
)
def test_nikons_images_may_lie_several_folders_down(tmp_path, stated):
    (tmp_path / "cube.xtekct").write_text(f"{NIKON}InputFolderName={stated}\n")
    write_images(tmp_path, "raw/proj/Würfel 2_{:04}.tif", 1)
    assert views_shown(open_scan(tmp_path)) == ALL_VIEWS


def test_a_parent_folder_or_a_pattern_gives_a_job_for_each_scan(tmp_path):
    jobs = [write_folder(tmp_path / f"{k}", name, views=[0]) for k, name in enumerate(FOLDERS)]
    (tmp_path / "0/cube_again.xtekct").write_text(NIKON)
    (tmp_path / "5").mkdir()
    jobs += [tmp_path / "5/broken.xtekct", tmp_path / "5/chip.txrm"]
    for path in (*jobs[-2:], tmp_path / "photo.jpg"):
        path.write_text("cut short")
    assert scans_in(tmp_path) == scans_in(tmp_path / "*") == jobs
    assert scans_in(tmp_path / "*/*.xtekct") == [jobs[0], jobs[5]]
    assert not scans_in(tmp_path / "0") and not scans_in(tmp_path / "0/*.tif")
