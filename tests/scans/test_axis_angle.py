import mrcfile
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tilt_series import imod, microscope, small

from tomocal.geometry.imod_frame import ImodFrame
from tomocal.scans import ScanSettings, open_scan
from tomocal.scans.angles.axis_angle import axis_angle_in
from tomocal.scans.readers import read_scan


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Tilt axis angle = -11,5, binning = 1", -11.5),
        ("Tilt axis angle = 85, binning = 1 RotationAngle = 175.3", 85),
        ("TiltAxisAngle = -176.20  Binning = 1] RotationAngle = 86.20", 86.2),
        ("TiltAxisAngle = -3.80  Binning = 1] RotationAngle = 86.20", -3.8),
        ("TiltAxisAngle = 3.80  Binning = 1] RotationAngle = 86.20", -3.8),
        ("TiltAxisAngle = 40  Binning = 1] RotationAngle = 86.20", None),
        ("TiltAxisAngle = -176.20  Binning = 1", None),
    ],
)
def test_each_way_of_stating_the_axis(text, expected):
    assert axis_angle_in(text) == expected


def test_the_mdoc_gives_the_axis_even_if_a_list_gives_the_angles(tmp_path):
    views, stage = small.chiral(175.5)
    path = microscope.write_mrc(
        tmp_path / "a.mrc", views, stage.tilts_deg, microscope.serialem_title(175.5)
    )
    np.savetxt(tmp_path / "a.rawtlt", stage.tilts_deg)
    scan = open_scan(path)
    assert scan.frame.axis_angle_deg(scan.geometry.axis_tilt_deg) == 175.5
    (tmp_path / "a.mrc.mdoc").write_bytes(b"Tilt\0\0\0\1\2 axis")
    assert any("not a text file" in warning for warning in open_scan(path).warnings)


@pytest.mark.parametrize(("version", "inverted"), [(20140, True), (20141, False)])
def test_an_fei_header_counts_the_other_way(tmp_path, version, inverted):
    extended = np.zeros(3, mrcfile.dtypes.get_ext_header_dtype(b"FEI1", "<"))
    extended["Metadata size"], extended["Bitmask 1"] = extended.itemsize, 1 << 12
    extended["Tilt axis angle"] = 84.5
    with mrcfile.new(tmp_path / "a.mrc", np.ones((3, 8, 8), "f4")) as file:
        file.set_extended_header(extended)
        file.header.exttyp, file.header.nversion = b"FEI1", version
    raw = read_scan(tmp_path / "a.mrc", ScanSettings())
    assert (raw.axis_angle.degrees, raw.y_inverted) == (-84.5, inverted)


@given(st.booleans(), st.booleans(), st.booleans(), st.floats(-180, 180))
def test_no_frame_mirrors_imods_images(transposed, inverted, known, angle):
    frame = ImodFrame(transposed, inverted, known)
    assert np.prod(frame.aligned_signs) * np.linalg.det(frame.from_raw) == 1
    assert imod.apart_deg(frame.axis_angle_deg(frame.tilt_deg(angle)), angle) < 1e-6
