import tracemalloc

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scan_phantoms import DARK, OPEN_BEAM, counts, half_turn, mentions, project, values_of

from tomocal.errors import InputError
from tomocal.scans import mapped, open_scan
from tomocal.scans.preparation import prepare

GEOMETRY = half_turn(24, 48, 6)
TRUTH, DEGREES = project(GEOMETRY), GEOMETRY.angles_deg


def write_hdf5(path, stack):
    with h5py.File(path, "w") as file:
        file["stack"] = stack


WRITERS = {
    "plain.npy": np.save,
    "fortran.npy": lambda path, stack: np.save(path, np.asfortranarray(stack, ">f8")),
    "scan.npz": lambda path, stack: np.savez_compressed(path, stack),
    "scan.mat": lambda path, stack: scipy.io.savemat(path, {"scan": {"stack": stack}}),
    "scan.h5": write_hdf5,
    "scan.mrc": mrcfile.write,
    "plain.tif": lambda path, stack: tifffile.imwrite(path, stack, metadata=None),
    "packed.tiff": lambda path, stack: tifffile.imwrite(
        path, stack, compression="lzw", byteorder=">"
    ),
    "imagej.tif": lambda path, stack: tifffile.imwrite(path, stack, imagej=True, truncate=True),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("rows", [slice(None), 2], ids=["stack", "sinogram"])
def test_every_format_keeps_values_and_handedness(tmp_path, name, rows):
    path = tmp_path / f"é, a=b {name}"
    WRITERS[name](path, TRUTH[:, rows])
    before = path.read_bytes()
    np.testing.assert_allclose(values_of(open_scan(path, DEGREES)), TRUTH[:, rows], atol=1e-6)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0.001, 0.5, 0.9])
def test_a_truncated_file_is_refused_by_name(tmp_path, name, kept):
    WRITERS[name](path := tmp_path / name, TRUTH)
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match=name):
        open_scan(path, DEGREES)


def test_absurd_headers_are_refused_with_the_limit(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (900, 10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    mrcfile.write(tmp_path / "huge.mrc", TRUTH)
    with (tmp_path / "huge.mrc").open("r+b") as file:
        file.write(np.array([2**30, 2**30, 41], "<i4").tobytes())
    tifffile.imwrite(tmp_path / "huge.tif", TRUTH[:, 0])
    with tifffile.TiffFile(tmp_path / "huge.tif", mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(2**30)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{path.name} claims.*limit of 32,768"):
            open_scan(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros(9), "shape"),
        (np.zeros((4, 4, 4, 9)), "shape"),
        (np.zeros((9, 9), complex), "real numbers"),
        (np.full((9, 9), {}), "real numbers"),
        (np.ones((2, 64)), "at least 3"),
        (np.ones((9, 64)), "same value everywhere"),
        (np.full((9, 64), np.nan), "only NaN"),
    ],
)
def test_arrays_that_are_no_scan_are_refused(tmp_path, array, message):
    np.save(tmp_path / "scan.npy", array)
    with pytest.raises(InputError, match=message):
        open_scan(tmp_path / "scan.npy")


def test_missing_and_foreign_files_are_refused(tmp_path):
    (tmp_path / "photo.jpg").write_bytes(b"\xff\xd8 not a scan")
    tifffile.imwrite(tmp_path / "colour.tif", np.arange(243, dtype="u1").reshape(9, 9, 3))
    (tmp_path / "empty").mkdir()
    messages = {
        "no.h5": "not exist",
        "photo.jpg": "format",
        "colour.tif": "colour",
        "empty": "no TIFF",
    }
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            open_scan(tmp_path / name)


@pytest.fixture
def folder(tmp_path):
    for view, image in enumerate(counts(TRUTH)):
        tifffile.imwrite(tmp_path / f"p{view}.tif", image)
    tifffile.imwrite(tmp_path / "flat_1.tif", np.full((6, 48), OPEN_BEAM, "u2"))
    tifffile.imwrite(tmp_path / "dark_1.tif", np.full((6, 48), DARK, "u2"))
    (tmp_path / "._p0.tif").write_bytes(b"resource fork")
    return tmp_path


def test_a_file_for_each_view_is_read_in_natural_order(folder):
    fields = {"flat": folder / "flat_*.tif", "dark": folder / "dark_1.tif"}
    for scan in (open_scan(folder, DEGREES), open_scan(folder / "p*.tif", DEGREES, **fields)):
        np.testing.assert_allclose(values_of(scan), TRUTH, atol=1e-3)
        assert scan.warnings == ()


def test_a_gap_or_a_stranger_in_a_series_is_reported(folder):
    (folder / "p7.tif").rename(folder / "slice_7.tif")
    with pytest.raises(InputError, match=r"several series of files: p\*.tif, slice_\*.tif"):
        open_scan(folder)
    assert mentions(open_scan(folder / "p*.tif").warnings, "between p6.tif and p8.tif")


def test_unsigned_counts_below_dark_do_not_wrap_around(folder):
    image = counts(TRUTH)[5]
    image[2, 20] = DARK - 1
    tifffile.imwrite(folder / "p5.tif", image)
    assert np.argwhere(~open_scan(folder, DEGREES).read()[1]).tolist() == [[5, 2, 20]]


def test_a_flat_of_another_shape_is_refused(folder):
    with pytest.raises(InputError, match="6 × 47, but the scan's detector is 6 × 48"):
        open_scan(folder, DEGREES, flat=np.ones((6, 47)))


def test_a_sinogram_takes_flats_from_files_of_lines(tmp_path):
    flat = OPEN_BEAM * np.linspace(0.7, 1, 48)
    tifffile.imwrite(tmp_path / "scan.tif", counts(TRUTH[:, 2], flat))
    tifffile.imwrite(tmp_path / "flat.tif", np.tile(flat, (5, 1)))
    np.save(tmp_path / "dark.npy", np.full(48, DARK))
    scan = open_scan(
        tmp_path / "scan.tif", DEGREES, flat=tmp_path / "flat.tif", dark=tmp_path / "dark.npy"
    )
    np.testing.assert_allclose(values_of(scan), TRUTH[:, 2], atol=1e-3)


@pytest.mark.parametrize("vendor", ["FEI", "SerialEM"])
def test_old_mrc_headers_give_their_angles(tmp_path, vendor):
    table = np.zeros((1024, 32), "<f4") if vendor == "FEI" else np.zeros((24, 4), "<i2")
    table[:24, 0] = DEGREES if vendor == "FEI" else DEGREES * 100
    with mrcfile.new(path := tmp_path / "series.st", TRUTH) as mrc:
        mrc.set_extended_header(table.ravel())
        mrc.header.exttyp = b"" if vendor == "FEI" else b"SERI"
        mrc.voxel_size = 12.5
    with path.open("r+b") as file:
        file.seek(128)
        file.write(np.array([0, 32] if vendor == "FEI" else [8, 1], "<i2").tobytes())
        file.seek(208)
        file.write(bytes(8))
    scan = open_scan(path)
    np.testing.assert_allclose(scan.geometry.angles_deg, DEGREES)
    np.testing.assert_array_equal(values_of(scan), TRUTH)
    assert (scan.geometry.pixel_size, scan.length_unit) == (1.25, "nm")


def test_a_tilt_series_needs_its_angles(tmp_path):
    mrcfile.write(tmp_path / "series.mrc", TRUTH)
    with pytest.raises(InputError, match=r"no tilt angles.*angles=FILE"):
        open_scan(tmp_path / "series.mrc")
    np.savetxt(tmp_path / "series.rawtlt", DEGREES)
    np.testing.assert_allclose(open_scan(tmp_path / "series.mrc").geometry.angles_deg, DEGREES)


@pytest.mark.parametrize("name", ["plain.npy", "scan.h5", "scan.mrc", "plain.tif"])
def test_a_large_scan_is_never_loaded_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(prepare, "_SAMPLE_VALUES", 1000)
    geometry = half_turn(400, 64)
    stack = np.repeat(project(geometry)[:, None], 256, axis=1)
    WRITERS[name](tmp_path / name, stack)
    tracemalloc.start()
    try:
        values, _ = open_scan(tmp_path / name, geometry.angles_deg).read(slice(100, 102))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(values, stack[:, :2], atol=1e-6)
    assert peak < stack.nbytes / 2


@given(st.tuples(st.slices(7), st.slices(5), st.slices(3)))
def test_a_mapped_array_slices_like_numpy(tmp_path_factory, key):
    key = tuple(slice(part.start, part.stop, abs(part.step or 1)) for part in key)
    array = np.arange(105, dtype="i2").reshape(7, 5, 3)
    path = tmp_path_factory.mktemp("mapped") / "raw"
    path.write_bytes(b"head" + array.tobytes())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mapped, "_WINDOW_BYTES", 130)
        np.testing.assert_array_equal(
            mapped.MappedArray(path, 4, array.shape, array.dtype)[key], array[key]
        )
