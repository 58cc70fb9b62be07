"""Slabs are sized by the device's memory, and shared among several devices."""

import threading
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import closed_forms
import numpy as np
import pytest
import torch
from closed_forms import relative
from commands import run
from on_devices import counts, with_pretend_devices

import tomocal
from tomocal.errors import InputError
from tomocal.geometry import ConeBeam, ImageGrid, ScanGeometry
from tomocal.operators import devices
from tomocal.results import Result
from tomocal.results.computing import Computing
from tomocal.scans import PreparedScan, scan_from_arrays
from tomocal.workflow import apply_geometry, fbp_slabs, noise2inverse, regularised
from tomocal.workflow.regularised_volume import VolumeWindows

TURN, BOTH = np.arange(16) * 22.5, ["pretend:0", "pretend:1"]
CONE = ScanGeometry(TURN, 16, 64, pixel_size=2, fan=ConeBeam(400, 800))
STACK = ScanGeometry(TURN / 2, 16, 24)
TALL = [(value, at, (a, b, 6 * c), turn) for value, at, (a, b, c), turn in closed_forms.BODY]
ARTEFACTS = {"rings": 3, "hardening": 0.01, "phase": 1.0, "metal": 1.2}


def views_of(geometry):
    return closed_forms.noisy(closed_forms.project(geometry, 6, TALL), 0.03, 0)


def imaged(geometry, device, reconstruction, **settings):
    beam = {"beam": "cone", "pixel_size": 2, **vars(geometry.fan)} if geometry.fan else {}
    views, labels = views_of(geometry), geometry.angles_deg
    scan = scan_from_arrays(views, labels, axis="vertical", **beam, **settings)
    scan = Computing(device=device).placed(scan)
    return Result.from_fit(scan, apply_geometry(scan, geometry, reconstruction))


def with_memory(gigabytes):
    properties = SimpleNamespace(total_memory=gigabytes * 1e9)
    return mock.patch.object(torch.pretend, "get_device_properties", return_value=properties)


def assert_shared_like(expected, result, out, **options):
    """Both devices have a slab at the same time, and only one thread reads."""
    meeting, reading = threading.Barrier(2, timeout=60), threading.RLock()
    kind = regularised.Windows if result.imaging.regularisation else fbp_slabs.FeldkampSlabs
    read, make, busy = PreparedScan.read, kind.__call__, []

    def alone(*arguments):
        assert reading.acquire(blocking=False), "two threads read at once"
        try:
            return read(*arguments)
        finally:
            reading.release()

    def together(maker, rows):
        if threading.current_thread() is not threading.main_thread() and len(busy) < 2:
            busy.append(maker.scan.device)
            meeting.wait()
        return make(maker, rows)

    counts().clear()
    with (
        mock.patch.object(PreparedScan, "read", alone),
        mock.patch.object(kind, "__call__", together),
    ):
        saved = tomocal.load(result.save(out, **options))
    assert sorted(busy) == BOTH and all(counts()[torch.device(one)] > 20 for one in BOTH)
    assert relative(saved.image, expected.image) < 1e-3
    assert relative(saved.corrected, expected.corrected) < 1e-4


@pytest.mark.parametrize(("reconstruction", "settings"), [("fbp", ARTEFACTS), ("regularised", {})])
@with_pretend_devices
def test_two_devices_share_a_cones_slabs(reconstruction, settings, tmp_path):
    expected, found = (imaged(CONE, one, reconstruction, **settings) for one in ("cpu", BOTH))
    with mock.patch.object(VolumeWindows, "step", 32):  # A slab's edges show in the finest noise.
        assert expected.image.shape == (64, 16, 16)
    assert_shared_like(expected, found, tmp_path, format="hdf5")


@with_pretend_devices
def test_each_device_has_a_network_of_its_own(tmp_path):
    with (
        mock.patch.object(noise2inverse, "_FEWEST_STEPS", 3),
        mock.patch.object(regularised.Windows, "step", 12),
    ):
        expected, found = (imaged(STACK, one, "learnt") for one in ("cpu", BOTH))
        assert found.imaging.method == "learnt"
        assert_shared_like(expected, found, tmp_path, format="zarr", cluster="local")


@with_pretend_devices
def test_the_command_takes_a_list_of_devices(tmp_path):
    source = {"beam": "cone", "pixel_size": 2, **vars(CONE.fan)}
    first = tomocal.calibrate(
        views_of(CONE), TURN, estimate=["centre"], reconstruction="fbp", **source
    )
    np.save(tmp_path / "scan.npy", views_of(CONE))
    files = f"scan={tmp_path}/scan.npy", f"geometry={first.save(tmp_path / 'first')}"
    settings = "reconstruction=fbp", "device=pretend:0,pretend:1", f"out={tmp_path}/second"
    assert run("apply", *files, *settings) == 0
    assert tomocal.load(tmp_path / "second").settings["device"] == BOTH
    second = first.apply(views_of(CONE), reconstruction="fbp", device=BOTH)
    for image in (tomocal.load(tmp_path / "second").image, second.image):
        assert relative(image, first.image) < 1e-4
    for wrong in (["pretend", "pretend:0"], ["cpu", "pretend"], ["pretend:2"], []):
        with pytest.raises(InputError, match="device"):
            imaged(CONE, wrong, "fbp")


@with_pretend_devices
def test_slabs_follow_the_devices_memory():
    fit = imaged(CONE, "cpu", "regularised")._contents.fit
    large = ScanGeometry(np.arange(360.0), 512, 512, pixel_size=2, fan=ConeBeam(8000, 16000))
    found = replace(fit.calibration, geometry=large, grid=ImageGrid(512), used=np.ones(360, bool))
    chosen = replace(found.imaging.regularisation, size=512, lowest=-256, highest=256)
    wider, steps = replace(found, grid=ImageGrid(2048)), []
    for gigabytes in (12, 48):
        scan = replace(fit.scan, device="pretend:0")
        with with_memory(gigabytes), mock.patch.object(devices, "_host_bytes", return_value=1e12):
            windows = VolumeWindows(scan, found, chosen)
            assert windows.bytes_needed(windows.step) < gigabytes * 1e9 / 2
            steps.append([windows.step, fbp_slabs.FeldkampSlabs(scan, wider).step])
    assert (np.array(steps[1]) >= 3 * np.array(steps[0])).all()


@with_pretend_devices
def test_what_does_not_fit_the_device_is_not_regularised():
    with with_memory(1e-4):
        result = imaged(CONE, "pretend", "regularised")
    assert result.imaging.method == "fbp" and "on the device" in result.imaging.reason


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_jobs_limit_counts_as_the_hosts_memory(line, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"{line}\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(devices, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(devices, "_GROUPS", tmp_path)
    assert devices.memory_bytes("cpu") == devices.psutil.virtual_memory().total
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    assert devices.memory_bytes("cpu") == 1_000_000
