import h5py
import numpy as np
import pytest
from scan_phantoms import mentions

from tomocal.geometry import FanBeam
from tomocal.scans import open_scan


def test_tooth(real_data):
    scan = open_scan(real_data / "tooth/tooth.h5")
    assert scan.geometry.shape == (181, 2, 640) and scan.used.all()
    air = scan.read()[0][:, 0, :100]
    raw_air = open_scan(real_data / "tooth/tooth.h5", stripes=False).read()[0][:, 0, :100]
    assert abs(air.mean()) < 0.003
    assert np.diff(air.mean(axis=0)).std() < 0.3 * np.diff(raw_air.mean(axis=0)).std()


def test_neutron(real_data):
    scan = open_scan(real_data / "neutron/sinogram_360_neutron_image.tif")
    values, valid = scan.read()
    np.testing.assert_allclose(scan.geometry.angles_deg, np.linspace(0, 360, 459))
    assert np.flatnonzero(~valid.all(axis=(0, 1))).tolist() == [314, 346]
    assert abs(values[..., :30].mean()) < 0.003 and values.max() < 3.5


def test_htc2022(real_data):
    scan = open_scan(real_data / "htc2022/htc2022_ta_full.mat")
    assert scan.geometry.shape == (721, 560) and scan.warnings == ()
    assert (scan.geometry.fan, scan.geometry.pixel_size) == (FanBeam(410.66, 553.74), 0.2)
    assert mentions(scan.notes, "Signal: line integrals")


def test_needle(real_data):
    scan = open_scan(real_data / "needle/HAADF.mrc")
    assert (scan.axis, scan.geometry.pixel_size, scan.length_unit) == ("horizontal", 3.36, "nm")
    np.testing.assert_allclose(scan.geometry.angles_deg, np.arange(-76, 77, 2))
    values = scan.read(slice(100, 101))[0]
    assert abs(np.median(values[..., :20])) < 20 and values.max() > 60_000
    assert scan.used.all() and scan.warnings == ()


def test_nexus_diad(real_data):
    scan = open_scan(real_data / "nexus_diad/k11-18014.nxs", stripes=False)
    with h5py.File(real_data / "nexus_diad/k11-18014.nxs") as file:
        frames, key = file["entry/imaging/data"][()], file["entry/instrument/imaging/image_key"][()]
    flat, dark = frames[key == 1].mean(axis=0), frames[key == 2].mean(axis=0)
    expected = -np.log((frames[key == 0] - dark) / (flat - dark))
    np.testing.assert_allclose(scan.read()[0][scan.used], expected[scan.used], atol=0.01)
    assert np.ptp(scan.geometry.angles_deg) == pytest.approx(180, abs=0.01)
