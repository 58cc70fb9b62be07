import h5py
import hdf5plugin
import numpy as np
import pytest
from scan_phantoms import DARK, OPEN_BEAM, counts, half_turn, mentions, project, values_of

from tomocal.errors import InputError
from tomocal.scans import open_scan

GEOMETRY = half_turn(30, 48, 3)
TRUTH, DEGREES = project(GEOMETRY), GEOMETRY.angles_deg
COUNTS = counts(TRUTH)
FLATS, DARKS = (np.full((2, 3, 48), level, np.uint16) for level in (OPEN_BEAM, DARK))


def write(path, contents):
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            name, _, attribute = name.partition("@")
            if attribute:
                file[name].attrs[attribute] = value
            else:
                file[name] = value
    return path


def exchange(path, **changes):
    contents = {"data": COUNTS, "data_white": FLATS, "data_dark": DARKS, "theta": DEGREES} | changes
    return write(path, {f"exchange/{k}": v for k, v in contents.items() if v is not None})


def assert_is_the_scan(scan):
    np.testing.assert_allclose(values_of(scan), TRUTH, atol=1e-3)
    np.testing.assert_allclose(scan.geometry.angles_deg, DEGREES)


def test_data_exchange(tmp_path):
    assert_is_the_scan(open_scan(exchange(tmp_path / "scan.h5")))


def test_data_exchange_needs_only_its_data(tmp_path):
    path = exchange(
        tmp_path / "scan.h5",
        data=counts(TRUTH, dark=0),
        data_white=None,
        data_dark=None,
        theta=None,
    )
    assert_is_the_scan(open_scan(path))


def test_data_exchange_follows_its_axes_and_units(tmp_path):
    changes = {
        "data": COUNTS.swapaxes(0, 1),
        "data@axes": "y:theta:x",
        "theta": np.deg2rad(DEGREES),
        "theta@units": np.bytes_("rad"),
    }
    scan = open_scan(exchange(tmp_path / "scan.h5", **changes))
    assert_is_the_scan(scan)
    assert scan.warnings == ()


def test_fields_can_come_from_another_file(tmp_path):
    path = exchange(tmp_path / "scan.h5", data_white=None, data_dark=0 * DARKS)
    fields = exchange(tmp_path / "fields.h5")
    with pytest.raises(InputError, match=r"fields.h5 has several arrays.*flat_key"):
        open_scan(path, flat=fields)
    keys = {"flat_key": "exchange/data_white", "dark_key": "exchange/data_dark"}
    assert_is_the_scan(open_scan(path, flat=fields, dark=fields, **keys))


def test_detector_compression_is_read(tmp_path):
    path = exchange(tmp_path / "scan.h5", data=None)
    with h5py.File(path, "a") as file:
        file.create_dataset("exchange/data", data=COUNTS, **hdf5plugin.Bitshuffle())
    assert_is_the_scan(open_scan(path))


FRAMES = np.concatenate([DARKS, FLATS, COUNTS[:9], 0 * FLATS[:1], COUNTS[9:], COUNTS[:2]])


def nxtomo(path, data=FRAMES, entry="odd name"):
    key = np.array([2, 2, 1, 1] + [0] * 9 + [3] + [0] * 23)
    contents = {
        "definition": "NXtomo",
        "instrument/detector/image_key": key,
        "instrument/detector/image_key_control": np.r_[key[:-2], -1, -1],
        "instrument/detector/x_pixel_size": 6.5e-6,
        "instrument/detector/x_pixel_size@units": "m",
        "sample/rotation_angle": np.r_[[np.nan] * 4, DEGREES[:9], 0, DEGREES[9:], 90, 0],
        "sample/rotation_angle@units": "degree",
    } | ({} if data is None else {"instrument/detector/data": data})
    return write(
        path, {"entry/other": np.ones((9, 9))} | {f"{entry}/{k}": v for k, v in contents.items()}
    )


def test_nxtomo_is_found_by_definition_and_split_by_image_key(tmp_path):
    scan = open_scan(nxtomo(tmp_path / "scan.nx"))
    assert_is_the_scan(scan)
    assert (scan.geometry.pixel_size, scan.length_unit) == (6.5, "um")
    assert mentions(scan.notes, "Dropped 3")


def test_an_external_link_is_followed_or_named(tmp_path):
    source = write(tmp_path / "frames.h5", {"frames": FRAMES})
    path = nxtomo(tmp_path / "scan.nx", h5py.ExternalLink("frames.h5", "frames"))
    scan = open_scan(path)
    assert_is_the_scan(scan)
    assert source in scan.inputs
    source.unlink()
    with pytest.raises(InputError, match=r"links to frames.h5, which is missing"):
        open_scan(path)


def test_a_virtual_data_set_never_reads_as_silent_zeros(tmp_path):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for name, part in (("first.h5", slice(0, 30)), ("second.h5", slice(30, None))):
        write(tmp_path / name, {"frames": FRAMES[part]})
        layout[part] = h5py.VirtualSource(name, "frames", FRAMES[part].shape)
    path = nxtomo(tmp_path / "scan.nx", None)
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("odd name/instrument/detector/data", layout)
    assert_is_the_scan(open_scan(path))
    write(tmp_path / "second.h5", {"renamed": FRAMES[30:]})
    with pytest.raises(InputError, match=r"frames in .*second.h5"):
        open_scan(path)
    (tmp_path / "second.h5").unlink()
    with pytest.raises(InputError, match=r"source second.h5 is missing"):
        open_scan(path)


def test_lost_angles_are_not_replaced_by_a_default(tmp_path):
    path = exchange(tmp_path / "scan.h5", theta=h5py.ExternalLink("motor.h5", "theta"))
    with pytest.raises(InputError, match=r"motor.h5.*angles=FILE"):
        open_scan(path)
    assert_is_the_scan(open_scan(path, DEGREES))


def test_other_layouts_take_the_only_fit(tmp_path):
    contents = {"a/images": COUNTS, "a/loop": h5py.SoftLink("/a"), "flats": FLATS, "dark": DARKS[0]}
    path = write(
        tmp_path / "scan.hdf5", contents | {"motors/theta": DEGREES, "current": DEGREES + 9}
    )
    assert_is_the_scan(open_scan(path))


def test_other_layouts_list_the_candidates(tmp_path):
    path = write(
        tmp_path / "scan.h5",
        {"a": COUNTS, "b": TRUTH, "i0": FLATS[0, :, :], "p": DEGREES, "q": -DEGREES},
    )
    with pytest.raises(InputError, match=r"a \(30 × 3 × 48\), b \(30 × 3 × 48\).*data_key"):
        open_scan(path)
    with pytest.raises(InputError, match=r"p \(30\), q \(30\).*angles_key"):
        open_scan(path, data_key="b")
    with pytest.raises(InputError, match=r"no data set 'c'. It has: a "):
        open_scan(path, data_key="c")
    assert_is_the_scan(open_scan(path, data_key="/a", angles_key="p", flat_key="i0", dark=DARK))


def test_matlab_7_3_has_its_axes_reversed(tmp_path):
    path = tmp_path / "scan.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["scan/projections"], file["scan/angles"] = TRUTH.T, DEGREES[:, None]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_is_the_scan(open_scan(path, data_key="scan.projections"))


@pytest.mark.parametrize(
    ("shape", "message"),
    [((10**6, 10**5, 10**5), "scan.h5.*limit of 100,000 views"), ((30, 3, 48), "never written")],
)
def test_a_data_set_with_only_a_header_is_refused(tmp_path, shape, message):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", shape, "u2", chunks=(1, 3, 48))
    with pytest.raises(InputError, match=message):
        open_scan(tmp_path / "scan.h5")
