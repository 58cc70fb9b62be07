"""Images of whole numbers, and a TIFF for each slice."""

import json
from dataclasses import replace

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from commands import run
from known_results import known_result, misaligned
from scan_phantoms import half_turn, project
from stored_stacks import read_with_its_library

from tomocal import InputError, load
from tomocal.errors import TomocalWarning
from tomocal.results import formats


@pytest.fixture(scope="module")
def results():
    geometries = {"stack": misaligned(40, 48, 12), "slice": misaligned(40, 48)}
    return {kind: known_result(replace(one, pixel_size=0.5)) for kind, one in geometries.items()}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("tomocal.reporting.scan.page.scan_report", lambda *_: "<p>report</p>")


def values_in(path):
    """From the file alone, as its format's own library reads it."""
    if path.is_dir() and not path.suffix:
        return np.squeeze([values_in(file) for file in sorted(path.iterdir())])
    numbers = read_with_its_library(path)[0].astype(float)
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            return file.imagej_metadata["c0"] + file.imagej_metadata["c1"] * numbers
    if path.suffix == ".mrc":
        with mrcfile.open(path) as file:
            _, _, offset, _, scale, _, stored = file.get_labels()[-1].split(maxsplit=6)
        return float(offset) + float(scale) * (numbers + 128 * ("128" in stored))
    if path.suffix == ".zarr":
        attributes = zarr.open_group(path, mode="r").attrs
    else:
        with h5py.File(path) as file:
            attributes = dict(file["data"].attrs)
    return attributes["add_offset"] + attributes["scale_factor"] * numbers


@pytest.mark.parametrize("format", [*formats.SUFFIXES, "slices"])
@pytest.mark.parametrize(("kind", "dtype"), [("stack", "uint8"), ("slice", "uint16")])
def test_whole_numbers_carry_their_scale_and_clip_nothing(results, tmp_path, format, kind, dtype):
    result = results[kind]
    result.save(tmp_path, format=format, dtype=dtype)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    step = np.ptp(result.image) / np.iinfo(dtype).max
    assert summary["levels"]["scale"] == pytest.approx(step) and summary["format_version"] == 5
    for values in (values_in(tmp_path / summary["files"]["reconstruction"]), load(tmp_path).image):
        np.testing.assert_allclose(values, result.image, rtol=0, atol=0.52 * step)
    np.testing.assert_array_equal(load(tmp_path).corrected, result.corrected)
    assert not list(tmp_path.glob("*unrounded*")) and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("format", ["tiff", "mrc"])
def test_a_window_spans_the_numbers(results, tmp_path, format):
    results["stack"].save(tmp_path, format=format, dtype="uint8", window=(-0.2, 0.055))
    clipped = results["stack"].image.clip(max=0.055)
    np.testing.assert_allclose(load(tmp_path).image, clipped, rtol=0, atol=0.00051)


@pytest.mark.parametrize("window", [(0, 255), (5, 6), (-6, -5)])
def test_a_window_that_misses_the_values_gets_a_warning(results, tmp_path, window):
    with pytest.warns(TomocalWarning, match="all but blank"):
        results["slice"].save(tmp_path, dtype="uint8", window=window)


def test_coarser_levels_of_whole_numbers_are_means(results, tmp_path, monkeypatch):
    monkeypatch.setattr("tomocal.results.formats.zarr._COARSEST_SIDE", 24)
    results["stack"].save(tmp_path, format="zarr", dtype="uint8")
    fine, coarse = (zarr.open_array(tmp_path / "reconstruction.zarr" / k)[...] for k in "01")
    np.testing.assert_allclose(coarse, fine.reshape(12, 24, 2, 24, 2).mean((2, 4)), atol=0.5)


def test_slices_are_replaced_and_other_files_among_them_stay(results, tmp_path):
    folder = results["stack"].save(tmp_path, format="slices") / "reconstruction"
    planes = [tifffile.imread(folder / f"slice_{index:05d}.tif") for index in range(12)]
    np.testing.assert_array_equal(planes, results["stack"].image)
    (folder / "slice_00099.tif").write_text("mine")
    results["slice"].save(tmp_path, format="slices", overwrite=True)
    assert sorted(file.name for file in folder.iterdir()) == ["slice_00000.tif", "slice_00099.tif"]
    np.testing.assert_array_equal(load(tmp_path).image, results["slice"].image)


def test_a_missing_or_replaced_slice_is_named(results, tmp_path):
    file = results["stack"].save(tmp_path, format="slices") / "reconstruction/slice_00003.tif"
    file.unlink()
    with pytest.raises(InputError, match=r"slice_00003\.tif is missing"):
        load(tmp_path).image.sum()
    tifffile.imwrite(file, np.zeros((5, 5), "f4"))
    with pytest.raises(InputError, match=r"slice_00003\.tif .* was replaced"):
        load(tmp_path).image.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dtype": "int32"}, "uint16"),
        ({"window": [0, 1]}, "dtype=uint8"),
        ({"dtype": "uint8", "window": [1, 1]}, "must ascend"),
        ({"dtype": "uint8", "window": 3}, "2 numbers"),
        ({"dtype": "uint8", "window": [0, np.inf]}, "finite"),
    ],
)
def test_a_wrong_value_is_named(results, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        results["slice"].save(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_command_takes_all_of_the_images_settings(tmp_path):
    np.save(tmp_path / "scan.npy", project(half_turn(40, 56, 12, centre_px=29.0)))
    settings = "estimate=centre angle_range=0,175.5 columns=4,52 box=2,9,0,48,10,40 filter=hann"
    saving = "format=slices dtype=uint16 window=-0.1,0.2"
    files = f"scan={tmp_path}/scan.npy", f"out={tmp_path}/out"
    assert run("calibrate", *files, *settings.split(), *saving.split()) == 0
    result = load(tmp_path / "out")
    assert result.image.shape == (7, 48, 30) and result.imaging.filter == "hann"
    assert result.geometry.centre_px == pytest.approx(29, abs=0.1)
    stored = tifffile.imread(tmp_path / "out/reconstruction/slice_00006.tif")
    np.testing.assert_allclose(stored * (0.3 / 65535) - 0.1, result.image[6], atol=1e-6)
