"""The order of acquisition, which for a tilt series is seldom the stack's."""

import numpy as np
import pytest
from tilt_series import microscope

from tomocal.errors import InputError
from tomocal.scans import open_scan, scan_from_arrays
from tomocal.scans.angles.mdoc import acquired_tilts

TILTS = np.arange(-40.0, 41, 10)
ORDER = microscope.dose_order(TILTS, "symmetric")
TIMES = np.argsort(ORDER) / 8
COLUMNS = np.arange(32) - 16 - 8 * np.sin(np.deg2rad(TILTS))[:, None, None]
VIEWS = np.exp(-(COLUMNS**2) / 18 - (np.arange(16)[:, None] - 8) ** 2 / 30)


def times_of(path, **settings):
    return open_scan(
        path, signal="line_integrals", axis="vertical", angle_order="ascending", **settings
    ).times


def test_a_sorted_stack_takes_the_order_of_its_mdoc(tmp_path):
    path = microscope.write_mrc(tmp_path / "scan.mrc", VIEWS, TILTS[ORDER])
    assert times_of(path) == pytest.approx(TIMES)
    np.savetxt(tmp_path / "scan.rawtlt", TILTS + 0.3)
    assert times_of(path) == pytest.approx(TIMES)
    assert times_of(path, view_times="stack") == pytest.approx(np.arange(9) / 8)


def test_a_sorted_mdoc_tells_the_order_by_its_dates(tmp_path):
    path = microscope.write_mrc(tmp_path / "scan.mrc", VIEWS, TILTS)
    # Past midnight, and into a month that comes earlier in the alphabet.
    dates = [f"31-Jul-21  23:5{k}:00" if k < 4 else f"01-Aug-21  00:0{k}:00" for k in range(9)]
    sections = (
        f"[ZValue = {z}]\nTiltAngle = {TILTS[z]}\nDateTime = {dates[k]}\n"
        for z, k in enumerate(np.argsort(ORDER))
    )
    (tmp_path / "scan.mrc.mdoc").write_text("\n".join(sections))
    assert times_of(path) == pytest.approx(TIMES)


def test_serialems_own_file_is_dose_symmetric(real_data):
    tilts = acquired_tilts(real_data / "tilt_metadata/serialem/tilt_series.mdoc")
    assert tilts[:3] == pytest.approx([0, 3, -3], abs=0.01)


def test_the_order_can_be_set():
    assert scan_from_arrays(VIEWS, TILTS, view_times="dose_symmetric").times == pytest.approx(TIMES)
    assert scan_from_arrays(VIEWS, TILTS, view_times=5 + 60 * TIMES).times == pytest.approx(TIMES)


def test_a_files_name_is_no_array():
    with pytest.raises(InputError, match="not a file's name"):
        scan_from_arrays("scan.mrc", TILTS)
