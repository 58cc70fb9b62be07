import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomocal.errors import InputError
from tomocal.scans.angles.files import read_angles

ANGLES = [-1.5, 0.0, 20.25, 1080.5]


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, name="angles.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_angles(path, column)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "  -1.50\n   0.00\n  20.25\n1080.50\n",
        "\r\n-1.5\r\n\r\n0\r\n20.25\r\n1080.5\r\n\r\n",
        "-1.5\r0\r20.25\r1080.5",
        "-1,5\n0\n20,25\n1080,5\n",
        "Angle, degrees\n-1,5\n0,0\n20,25\n1080,5\n",
        "−1.5°\n+0°\n20.25 °\n1.0805E+03 deg\n",
        "-1.5, 0, 20.25, 1080.5",
        "-1.5,0,20.25,1080.5,\n",
        "[-1.5 0. 20.25 1080.5]",
        "[\n  -1.5,\n  0,\n  20.25,\n  1080.5\n]\n",
        "theta -1,5 0 20,25 1080,5",
        "# scan 7, 4 views\n-1.5\n0  # top\n20.25\n1080.5\n",
        "Scan 7, sample A\nviews 4\n\n-1.5\n0\n20.25\n1080.5\n",
        "1 -1.5\n2 0\n3 20.25\n4 1080.5\n",
        "0\t-1,5\n1\t0\n2\t20,25\n3\t1080,5\n",
        "sep=;\nNr;Winkel\n1;-1,5\n2;0\n3;20,25\n4;1.080,5\n;\n",
        ",0\n0,-1.5\n1,0.0\n2,20.25\n3,1080.5\n",
        '"0","-1,5"\n"1","0"\n"2","20,25"\n"3","1080,5"\n',
        'angle\n-1.5\n0\n20.25\n"1,080.5"\n',
        "file,dose,tilt\np1.tif,3,-1.5\np2.tif,4,0\np3.tif,2,20.25\np4.tif,1,1080.5\n",
        "p1.tif -1.5\np2.tif 0\np3.tif 20.25\np4.tif 1080.5\n",
        "angle_index,angle\n0,-1.5\n1,0\nangle_index,angle\n2,20.25\n3,1080.5\n",
        "view,nominal_deg,angle_deg,angle_sd_deg\n0,1,-1.5,1\n1,2,0,2\n2,4,20.25,1\n3,8,1080.5,1\n",
    ],
)
def test_reads_angles_as_people_save_them(read, text):
    assert read(text).values.tolist() == ANGLES


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_reads_every_encoding(read, encoding):
    angles = read("Angle (°)\r\n-1.5\r\n0\r\n20.25\r\n1080.5\r\n".encode(encoding))
    assert (angles.values.tolist(), angles.unit) == (ANGLES, "degrees")


@given(
    st.lists(st.integers(-36000, 36000), min_size=3, max_size=12),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", ","), (" ", ".")]),
    st.booleans(),
)
def test_any_indexed_table_comes_back(tmp_path_factory, hundredths, marks, heading):
    delimiter, decimal = marks
    lines = [
        f"{k}{delimiter}{f'{n / 100:.2f}'.replace('.', decimal)}" for k, n in enumerate(hundredths)
    ]
    path = tmp_path_factory.mktemp("table") / "angles.csv"
    path.write_text("\n".join([f"view{delimiter}angle"] * heading + lines))
    assert read_angles(path).values.tolist() == [n / 100 for n in hundredths]


@given(st.text('0123456789.,;- \n\t"#e°a[]', min_size=1, max_size=30))
def test_any_text_gives_angles_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("text") / "angles.txt"
    path.write_text(text, "utf-8")
    try:
        assert read_angles(path).values.ndim == 1
    except InputError as error:
        assert "angles.txt" in str(error)


def test_one_comma_may_be_a_decimal_mark_or_a_delimiter(read):
    assert read("0,0\n1,0\n2,0\n3,0\n").values.tolist() == [0, 1, 2, 3]
    assert read("0,00\n1,01\n2,02\n").values.tolist() == [0, 1.01, 2.02]
    assert read("0,0\n1,45\n2,90\n3,135\n").values.tolist() == [0, 45, 90, 135]
    with pytest.raises(InputError, match=r"decimal number, or an index.*angle_column=1"):
        read("0,1\n1,90\n2,45\n")
    assert read("0,1\n1,90\n2,45\n", column=1).values.tolist() == [1, 90, 45]


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ('0.5\n1.125\n"1,300"', 1300),
        ("0\n900\n1.300", 1300),
        ("0\n0,650\n1,300", 1.3),
        ("0\n1\n1.300", 1.3),
    ],
)
def test_three_digits_after_a_mark_follow_the_rest_of_the_column(read, text, last):
    assert read(text).values[-1] == last


def test_reads_an_array_as_numpy_prints_it(read):
    angles = np.arange(50) * 3.5
    assert read(str(angles)).values.tolist() == angles.tolist()


def test_takes_the_unit_from_the_heading(read):
    assert read("n,theta [rad]\n0,0.1\n1,0.2\n2,0.5\n").unit == "radians"
    assert read("radius,theta\n3,0.1\n1,0.2\n2,0.5\n").unit is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n1\nten\n3\n", "line 3: 'ten'"),
        ("NaN\n1\n2\n3\n", "line 1: 'NaN'"),
        ("n,angle\n0,(60.5)\n1,3.0\n2,4.0\n", "line 2: '.60.5.'"),
        ("n,angle,dose\n0,,1.5\n1,,2.5\n2,,2\n", "line 2: an empty cell"),
        ("0,\n1,\n2,\n3,\n", "which column"),
        ("1.5 7.1\n2.5 3.2\n3.5 9.9\n", "angle_column to one of: 0, 1"),
        ("angle\n", "no numbers"),
        ("", "is empty"),
        ("1°\n2 rad\n3°\n", "mixes degrees and radians"),
        (b"PK\x03\x04\x00\x00\x08 spreadsheet", "not a text file"),
    ],
)
def test_names_what_is_wrong(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_reads_npy_but_never_a_pickle(tmp_path):
    np.save(tmp_path / "angles.npy", np.array(ANGLES)[:, None])
    assert read_angles(tmp_path / "angles.npy").values.tolist() == ANGLES
    np.save(tmp_path / "objects.npy", np.array([{}, 1.0], dtype=object))
    with pytest.raises(InputError, match=r"objects.npy"):
        read_angles(tmp_path / "objects.npy")


def test_mdoc_is_ordered_by_z_value_and_survives_odd_fields(read):
    text = (
        "PixelSpacing = 2,5\r\nNote = a=b\r\n[T = Tilt axis angle = 85.3]\r\n"
        "[ZValue = 1]\r\nTiltAngle = 3,5\r\nStagePosition = 1\r\n[ZValue=0]\r\nTiltAngle=-3\r\n"
    )
    angles = read(text.encode("utf-16"), name="series.mrc.mdoc")
    assert (angles.values.tolist(), angles.pixel_size_angstrom) == ([-3, 3.5], 2.5)
    with pytest.raises(InputError, match=r"ZValue = 2\] has no TiltAngle"):
        read(text + "[ZValue = 2]\r\n", name="cut.mdoc")


def test_reads_the_files_of_imod_and_serialem(real_data):
    for name in ("TS_001.tlt", "TS_001.rawtlt"):
        path = real_data / "tilt_metadata/imod" / name
        np.testing.assert_array_equal(read_angles(path).values, np.loadtxt(path))
    mdoc = read_angles(real_data / "tilt_metadata/serialem/tilt_series.mdoc")
    np.testing.assert_allclose(np.sort(mdoc.values), np.arange(-60, 61, 3), atol=0.01)
    assert (mdoc.values[:4].round().tolist(), mdoc.pixel_size_angstrom) == ([0, 3, -3, -6], 5.4)
