import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
from scan_phantoms import DARK, OPEN_BEAM, counts, half_turn, mentions, project, values_of

from tomocal.errors import InputError
from tomocal.geometry import FanBeam
from tomocal.scans import open_scan

GEOMETRY = half_turn(30, 48, 3)
TRUTH, DEGREES = project(GEOMETRY), GEOMETRY.angles_deg
COUNTS = counts(TRUTH)
FLATS, DARKS = (np.full((2, 3, 48), level, np.uint16) for level in (OPEN_BEAM, DARK))


def fill(group, contents):
    for name, value in contents.items():
        name, _, attribute = name.partition("@")
        if attribute:
            group[name].attrs[attribute] = value
        else:
            group[name] = value


def write(path, contents):
    with h5py.File(path, "w") as file:
        fill(file, contents)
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


DETECTOR = "instrument/detector"


def nxtomo_with(path, more, frames=FRAMES):
    with h5py.File(nxtomo(path, frames, "scan"), "a") as file:
        fill(file["scan"], more)
    return path


def half_turn_about(axis, angle=180, unit="deg"):
    name = f"{DETECTOR}/transformations/r{axis}"
    return {
        name: angle,
        f"{name}@transformation_type": "rotation",
        f"{name}@units": unit,
        f"{name}@vector": [int(axis == other) for other in "xyz"],
    }


MCSTAS, ESRF = {".@NeXus_Coordinate_System": "McStas"}, {".@version": 1.4}


@pytest.mark.parametrize(
    ("more", "axes"),
    [
        ({f"{DETECTOR}/x_flipped": True, f"{DETECTOR}/y_flipped": False}, (2,)),
        ({f"{DETECTOR}/y_flipped": "True"}, (1,)),
        (MCSTAS | half_turn_about("y"), (2,)),
        (MCSTAS | half_turn_about("x", np.pi, "rad") | half_turn_about("y", 0), (1,)),
        (MCSTAS | half_turn_about("x") | half_turn_about("y"), (1, 2)),
        (MCSTAS | half_turn_about("z"), (1, 2)),
        (ESRF | half_turn_about("z"), (2,)),
        (ESRF | half_turn_about("y"), (1,)),
    ],
)
def test_nxtomo_flips_are_undone(tmp_path, more, axes):
    path = nxtomo_with(tmp_path / "scan.nx", more, np.flip(FRAMES, axes))
    assert_is_the_scan(open_scan(path))
    np.testing.assert_allclose(open_scan(path).read(slice(0, 2))[0], TRUTH[:, :2], atol=1e-3)
    mask = np.zeros((3, 48))
    mask[0, 5] = 1
    valid = open_scan(path, mask=np.flip(mask, np.subtract(axes, 1))).read()[1]
    assert np.argwhere(~valid[0]).tolist() == [[0, 5]]


def test_nxtomo_warns_of_a_turn_that_is_no_flip(tmp_path):
    scan = open_scan(nxtomo_with(tmp_path / "scan.nx", half_turn_about("z", 90)))
    assert mentions(scan.warnings, "90°", "not applied")


def test_nxtomo_prefers_the_pixel_size_at_the_sample(tmp_path):
    more = {"sample/x_pixel_size": 0.1, "sample/x_pixel_size@units": np.bytes_(b"\xb5m")}
    scan = open_scan(path := nxtomo_with(tmp_path / "scan.nx", more))
    assert (scan.geometry.pixel_size, scan.length_unit) == (0.1, "um")
    fan = open_scan(path, source_origin=10, source_detector=30).geometry
    assert fan.pixel_size == pytest.approx(3e-4)


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("origin", [0, 23.5], ids=["from the edge", "from the middle"])
@pytest.mark.parametrize("centre", [9.0, 20.0, 23.5, 28.0, 39.0])
def test_nxtomo_starts_from_its_axis_however_it_is_counted(tmp_path, centre, origin, flipped):
    views = counts(project(half_turn(30, 48, 3, centre_px=centre), 0.6))
    frames = np.concatenate([FRAMES[:4], views[:9], FRAMES[:1], views[9:], views[:2]])
    more = {
        f"{DETECTOR}/x_rotation_axis_pixel_position": centre - origin,
        f"{DETECTOR}/x_flipped": flipped,
    }
    path = nxtomo_with(tmp_path / "scan.nx", more, frames[..., :: -1 if flipped else 1])
    assert open_scan(path).geometry.centre_px == centre
    assert open_scan(path, centre=25).geometry.centre_px == 25


def test_nxtomo_warns_of_a_sample_that_moves_between_projections(tmp_path):
    more = {
        "sample/x_translation": np.r_[[5.0] * 4, np.zeros(33)],
        "sample/y_translation": np.arange(37) * 0.0065,
        "sample/y_translation@units": "mm",
    }
    (warning,) = open_scan(nxtomo_with(tmp_path / "scan.nx", more)).warnings
    assert "y_translation" in warning and "30.0 pixels" in warning


def test_data_exchange_gives_the_resolution_of_its_objective(tmp_path):
    name = "measurement/instrument/detection_system/objective/resolution"
    contents = {"exchange/data": TRUTH, name: [0.69], f"{name}@units": "μm"}
    scan = open_scan(write(tmp_path / "scan.h5", contents))
    assert (scan.geometry.pixel_size, scan.length_unit) == (0.69, "um")


@pytest.mark.parametrize("hdf5", [False, True])
@pytest.mark.parametrize("columns", [48, 30])
def test_heltomo_stores_a_cone_beam_as_column_view_row(tmp_path, hdf5, columns):
    stack = project(half_turn(30, columns, 3))
    sinogram = stack.transpose(2, 0, 1)
    parameters = {
        "angles": DEGREES,
        "distanceSourceOrigin": 400.0,
        "distanceSourceDetector": 550.0,
        "pixelSizePost": 0.2,
    }
    path = tmp_path / "scan.mat"
    if hdf5:
        with h5py.File(path, "w", userblock_size=512) as file:
            file["CtData/sinogram"] = sinogram.T
            fill(file.create_group("CtData/parameters"), parameters)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    else:
        scipy.io.savemat(path, {"CtData": {"sinogram": sinogram, "parameters": parameters}})
    scan = open_scan(path)
    np.testing.assert_allclose(values_of(scan), stack, atol=1e-6)
    assert (scan.geometry.fan, scan.geometry.pixel_size) == (FanBeam(400, 550), 0.2)
