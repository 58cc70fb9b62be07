import bz2
import gzip

import mrcfile
import numpy as np
import pytest
from scan_phantoms import half_turn, project, values_of

from tomocal.errors import InputError
from tomocal.scans import ScanSettings, limits, open_scan
from tomocal.scans.readers import read_scan

GEOMETRY = half_turn(24, 48, 6)
TRUTH, DEGREES = project(GEOMETRY), GEOMETRY.angles_deg
IMOD = 1146047817


def write(path, stack, patches=(), extended=None):
    with mrcfile.new(path, stack) as mrc:
        if extended is not None:
            mrc.set_extended_header(np.frombuffer(extended.tobytes(), "u1"))
    with path.open("r+b") as file:
        for offset, values, kind in patches:
            file.seek(offset)
            file.write(np.array(values, kind).tobytes())
    return path


NO_VERSION, NO_RANGE = (108, 0, "<i4"), (76, [0, 0], "<f4")


@pytest.mark.parametrize(
    ("absorption", "signed", "patches"),
    [
        (0.3, True, [(152, [IMOD, 1], "<i4")]),
        (2.0, True, [(152, [IMOD, 1], "<i4")]),
        (2.0, False, [(152, [IMOD, 0], "<i4")]),
        (2.0, True, [NO_VERSION]),
        (2.0, True, [NO_VERSION, NO_RANGE]),
        (2.0, False, [NO_RANGE]),
        (2.0, False, [(76, [20, 240], "<f4")]),
    ],
)
def test_bytes_give_the_counts_that_were_stored(tmp_path, absorption, signed, patches):
    counts = np.round(240 * np.exp(-absorption * TRUTH)).astype(int)
    path = write(tmp_path / "a.mrc", (counts - 128 * signed).astype("i1"), patches)
    np.testing.assert_array_equal(read_scan(path, ScanSettings()).frames.read(), counts)


def test_unstamped_line_integrals_keep_their_zero(tmp_path):
    values = np.round(100 * TRUTH - 3).astype("i1")
    raw = read_scan(write(tmp_path / "a.mrc", values), ScanSettings(signal="line_integrals"))
    np.testing.assert_array_equal(raw.frames.read(), values)


@pytest.mark.parametrize(
    ("counts", "kind", "width", "column", "factor"),
    [([2, 1], "<i2", 1, 0, 100), ([14, 1 + 2 + 4 + 8], "<i2", 7, 0, 100), ([2, 3], "<f4", 5, 2, 1)],
)
def test_an_unlabelled_extended_header_is_known_by_its_counts(
    tmp_path, counts, kind, width, column, factor
):
    table = np.ones((24, width), kind)
    table[:, column] = (DEGREES - 90) * factor
    path = write(tmp_path / "a.st", TRUTH, [(128, counts, "<i2")], table)
    np.testing.assert_allclose(open_scan(path).geometry.angles_deg, DEGREES - 90)


def test_an_extended_header_without_tilts_gives_none(tmp_path):
    pieces = np.arange(72, dtype="<i2")
    with pytest.raises(InputError, match="no tilt angles"):
        open_scan(write(tmp_path / "a.st", TRUTH, [(128, [6, 2], "<i2")], pieces))


@pytest.mark.parametrize(("suffix", "packer"), [(".gz", gzip), (".bz2", bz2)])
def test_a_compressed_stack_is_read_with_its_companion(tmp_path, monkeypatch, suffix, packer):
    content = packer.compress(write(tmp_path / "plain.mrc", TRUTH).read_bytes())
    (path := tmp_path / f"a.mrc{suffix}").write_bytes(content)
    np.savetxt(tmp_path / "a.rawtlt", DEGREES)
    np.testing.assert_array_equal(values_of(open_scan(path)), TRUTH)
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"limit.*Unpack it"):
        patch.setattr(limits, "MAX_LOADED_BYTES", 2000)
        open_scan(path)
    path.write_bytes(content[:-200])
    with pytest.raises(InputError, match="truncated or damaged"):
        open_scan(path)


def test_other_compressed_files_are_refused_with_the_remedy(tmp_path):
    (tmp_path / "a.tif.gz").write_bytes(gzip.compress(b"II*\0"))
    with pytest.raises(InputError, match="Unpack it"):
        open_scan(tmp_path / "a.tif.gz")
