"""Every command, for every kind of scan, on another device and on the CPU."""

import json
from dataclasses import replace
from unittest import mock

import closed_forms
import numpy as np
import pytest
from closed_forms import relative
from commands import run
from on_devices import counts, devices, with_pretend_devices
from safetensors.torch import load_file
from tilt_series import small
from toy_data import write_brats, write_lodopab, write_weights

import tomocal
from tomocal.calibration.direct.solve.newton import NewtonSystem
from tomocal.calibration.direct.solve.solver import Solver
from tomocal.datasets.scanner import Scanner
from tomocal.geometry import ConeBeam, FanBeam, Lens, ScanGeometry
from tomocal.geometry.landmarks import pixels_of
from tomocal.geometry.travel import rising
from tomocal.scans import scan_from_arrays
from tomocal.workflow import apply_geometry

HALF_TURN, TURN = np.arange(20) * 9.0, np.arange(20) * 18.0
JITTER = np.random.default_rng(0).normal(size=(3, 20))
SOURCE = "operator.pixel_size=2", "operator.source_origin=100", "operator.source_detector=200"
STACK = ScanGeometry(HALF_TURN, 22, 16, centre_px=11.6)
SOLVE = NewtonSystem.solve
SCANS = {
    "slice": (ScanGeometry(HALF_TURN + JITTER[0], 32, centre_px=16.6), ()),
    "fan": (
        ScanGeometry(TURN, 32, centre_px=16.6, pixel_size=2, fan=FanBeam(100, 200)),
        ("operator=fan", *SOURCE),
    ),
    "stack": (replace(STACK, rows=12, shift_u_px=JITTER[1], shift_v_px=JITTER[2] / 2), ()),
    "cone": (
        replace(STACK, angles_deg=TURN, pixel_size=2, fan=ConeBeam(100, 200)),
        ("operator=cone", *SOURCE),
    ),
    "laminography": (
        replace(STACK, angles_deg=TURN, lean_deg=25),
        ("operator=laminography", "operator.lean_deg=25"),
    ),
}


def scan_in(folder, kind):
    """The settings that name a small scan of that kind."""
    if kind == "plate":
        series = small.plate(1, (64, 64), axis_deg=4.0)
        views, labels, settings = (
            series.counts,
            series.labels,
            ("signal=counts", "axis_angle_deg=0"),
        )
    else:
        true, settings = SCANS[kind]
        views = closed_forms.noisy(closed_forms.project(true, 6.5 if true.rows else 11), 0.005, 0)
        labels = np.round(true.angles_deg / 9) * 9
    np.save(folder / "scan.npy", views)
    np.savetxt(folder / "angles.txt", labels)
    return f"scan={folder}/scan.npy", f"angles={folder}/angles.txt", "progress=false", *settings


def briefly(system, residual, force, step, iterations):
    """Further iterations run the same code again, and would take minutes on a pretend device."""
    return SOLVE(system, residual, force, step, min(iterations, 5))


def on_both(device, folder, command, *settings):
    """The output folders on the CPU and on the `device`."""
    folders = [folder / f"{command} on {one}" for one in ("cpu", device)]
    with mock.patch.object(NewtonSystem, "solve", briefly if device == "pretend" else SOLVE):
        for one, out in zip(("cpu", device), folders, strict=True):
            assert run(command, *settings, f"device={one}", f"out='{out}'") == 0
    assert device != "pretend" or command == "preview" or counts()["launches"] > 100
    return folders


def apart_px(first, second):
    corners = np.stack(np.meshgrid(*[[-5.0, 5.0]] * 3)).reshape(3, -1)
    cone = first.fan and ConeBeam(**vars(first.fan))
    places = (
        pixels_of(replace(one, rows=one.rows or 1, fan=one.fan if one.rows else cone), corners)
        for one in (first, second)
    )
    return np.abs(np.subtract(*places)).mean()


@devices
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(one, marks=[pytest.mark.slow] * (one == "laminography"))
        for one in [*SCANS, "plate"]
    ],
)
@with_pretend_devices
def test_a_users_scan_ends_as_on_the_cpu(kind, device, tmp_path):
    scan, waits, step = scan_in(tmp_path, kind), [], Solver.step

    def counted(solver, iterations):
        before = counts()["waits"]
        misfit = step(solver, iterations)
        waits.append(counts()["waits"] - before)
        return misfit

    on_both(device, tmp_path, "preview", *scan)
    with mock.patch.object(Solver, "step", counted if device == "pretend" else step):
        # The cone already takes the 3D fit through all of its unknowns.
        brief = "method.effort=0.3", *["estimate=[centre]"] * (kind == "laminography")
        folders = on_both(device, tmp_path, "calibrate", *scan, *brief)
    expected, found = map(tomocal.load, folders)
    assert (found.verdict, found.kept) == ("improved", expected.kept)
    assert (found.plate is not None) == (kind == "plate")
    assert apart_px(found.geometry, expected.geometry) < 0.02
    assert found.imaging.method == ("fbp" if kind == "plate" else "regularised")
    assert relative(found.image, expected.image) < (0.04 if kind == "plate" else 0.02)
    assert device != "pretend" or kind == "plate" or max(waits) == 3

    applied = f"geometry='{folders[0]}'", "reconstruction=fbp"
    expected, found = map(tomocal.load, on_both(device, tmp_path, "apply", *scan, *applied))
    assert relative(found.image, expected.image) < 1e-4
    assert relative(found.corrected, expected.corrected) < 1e-4


SCANNERS = {
    "parallel": ("operator.size=16", "operator.views=12"),
    "fan": ("operator=fan", "operator.size=16", "operator.views=16"),
    "tilt": ("operator=tilt", "operator.size=12", "operator.views=8"),
    "cone": ("operator=cone", "operator.size=12", "operator.views=12"),
    "laminography": ("operator=laminography", "operator.size=12", "operator.views=12"),
}


def data_in(folder, scanner):
    if scanner in ("parallel", "fan"):
        return f"data.root={write_lodopab(folder / 'data')}", "logger=none"
    return "data=brats", f"data.root={write_brats(folder / 'data')}", "logger=none"


def assert_same_scores(*folders):
    expected, found = (json.loads((one / "metrics.json").read_text()) for one in folders)
    for name in ("snr_db", "snr_baseline_db"):
        assert found[name] == pytest.approx(expected[name], abs=0.1)


@devices
@pytest.mark.parametrize("scanner", SCANNERS)
@with_pretend_devices
def test_training_and_evaluating_end_as_on_the_cpu(scanner, device, tmp_path):
    common = *data_in(tmp_path, scanner), *SCANNERS[scanner], "progress=false", "data.workers=0"
    weights = []
    for one in ("cpu", device):
        trainer = f"trainer.accelerator={one}", *["+trainer.strategy=pretend"] * (one == "pretend")
        assert run("train", *common, *trainer, "recipe.epochs=1", f"out={tmp_path / one}") == 0
        weights += (tmp_path / one).glob("*.safetensors")
    expected, found = map(load_file, weights)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=0.05, atol=0.01, err_msg=name)

    trial = "data.limit=1", "noise.angle_snr=30", f"reconstructor.weights={weights[0]}"
    # Each view's unknowns take most of the time, and one scanner is enough for them here.
    quick = "method=direct", "method.effort=0.3", *["estimate=[centre]"] * (scanner != "parallel")
    assert_same_scores(*on_both(device, tmp_path, "evaluate", *common, *trial, *quick))


@devices
@pytest.mark.parametrize("scanner", ["parallel", "tilt"])
@pytest.mark.parametrize(
    "approach",
    [
        ("approach=spline", "method.max_steps=3"),
        ("approach=field", "method.max_steps=3"),
        ("approach=alternating_tv", "method.rounds=1"),
        ("approach=adaptation", "method.rounds=2"),
    ],
    ids=lambda settings: settings[0],
)
@with_pretend_devices
def test_the_other_methods_end_as_on_the_cpu(approach, scanner, device, tmp_path):
    operator = (Scanner(16, 12) if scanner == "parallel" else Scanner(12, 8, 60)).operator()
    weights = write_weights(tmp_path / "unet.safetensors", operator)
    common = *data_in(tmp_path, scanner), *SCANNERS[scanner], "progress=false", "data.limit=1"
    trial = "noise.angle_snr=30", f"reconstructor.weights={weights}", *approach
    assert_same_scores(*on_both(device, tmp_path, "evaluate", *common, *trial))


@devices
@with_pretend_devices
def test_the_demo_ends_as_on_the_cpu(device, tmp_path):
    brief = "operator.size=24", "operator.views=16", "methods.consistency.max_steps=2"
    folders = on_both(device, tmp_path, "demo", *brief, "reconstructor=fbp", "progress=false")
    for method in ("direct", "consistency"):
        assert_same_scores(*(folder / method for folder in folders))


@devices
@with_pretend_devices
def test_the_device_passes_its_check(device):
    assert run("check", f"device={device}", "size=16", "views=8") == 0


@devices
@with_pretend_devices
def test_a_helix_through_a_lens_is_imaged_as_on_the_cpu(device):
    geometry = replace(SCANS["cone"][0], lens=Lens(12, 7, 4e-4, 11), pixel_aspect=1.2)
    geometry = rising(geometry, 6)
    views = closed_forms.noisy(closed_forms.project(SCANS["cone"][0], 6.5), 0.005, 0)
    scan, images = scan_from_arrays(views, TURN, beam="cone"), []
    for one in ("cpu", device):
        fit = apply_geometry(placed := replace(scan, device=one), geometry, "regularised")
        result = tomocal.Result.from_fit(placed, fit)
        images.append(np.r_[result.image.ravel(), result.corrected.ravel()])
    assert relative(*images) < 0.02
