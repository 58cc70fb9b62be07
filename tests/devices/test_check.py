"""`tomocal check`."""

import re

import astra
import numpy as np
import pytest
import torch
from commands import run
from on_triton import DEVICE, needs_triton
from scipy.ndimage import map_coordinates

from tomocal.operators import kernels, speed
from tomocal.operators.comparison import CASES


def test_it_prints_the_device_the_comparison_and_the_speed(capsys):
    assert run("check", "device=cpu", "size=16", "views=8") == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Device: cpu") and "Kernels: numba" in printed
    assert all(case.label in printed for case in CASES.values())
    assert len(re.findall(r"(?m)^(Slices|Cone): [a-z ]+ [\d.e-]+ +-$", printed)) == 6
    assert "ASTRA is not timed" in printed and "All kernels are right" in printed


@needs_triton
def test_kernels_that_cannot_run_fail_the_check(monkeypatch, capsys):
    def launch(*arguments, **flags):
        raise RuntimeError("Failed to find C compiler.")

    monkeypatch.setenv("TOMOCAL_KERNELS", "triton")
    monkeypatch.setattr(kernels, "triton_fault", kernels.triton_fault.__wrapped__)
    for part in ("slices", "volume"):
        monkeypatch.setattr(kernels.kernels_of("triton", part), "launch", launch)
    assert run("check", f"device={DEVICE}", "size=0") == 1
    printed = capsys.readouterr()
    assert printed.out.count("failed") == len(CASES) and "Seconds" not in printed.out
    assert printed.err.count("Failed to find C compiler") == 1


def test_a_device_whose_torch_is_wrong_fails_the_check(monkeypatch, capsys):
    portable = kernels.kernels_of("torch", "slices")
    monkeypatch.setenv("TOMOCAL_KERNELS", "torch")
    monkeypatch.setattr(portable, "smear", lambda *given, f=portable.smear: f(*given).half() * 1.01)
    assert run("check", "device=cpu", "size=0") == 1
    assert "FBP is wrong on cpu" in capsys.readouterr().err


@pytest.mark.parametrize("setting", ["size=3", "size=big", "views=1", "device=abacus"])
def test_bad_settings_are_named(setting, capsys):
    assert run("check", setting) == 1
    assert setting.split("=")[0] in capsys.readouterr().err


def traced(config):
    """What ASTRA's FP3D_CUDA is documented to do, with the data that ASTRA was given."""
    volume = astra.data3d.get_shared(config["VolumeDataId"])
    views = astra.data3d.get_shared(config["ProjectionDataId"])
    scanner = astra.data3d.get_geometry(config["ProjectionDataId"])
    first, middle, u, v = scanner["Vectors"].reshape(-1, 4, 3).transpose(1, 0, 2)[:, :, None]
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in views.shape[::2])
    pixels = middle + rows[:, None, None, None] * v + columns[:, None] * u
    ways = pixels - first if scanner["type"] == "cone_vec" else first + 0 * pixels
    ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
    nearest = pixels - (pixels * ways).sum(-1, keepdims=True) * ways
    points = nearest + np.arange(-len(volume), len(volume))[:, None, None, None, None] * ways
    indices = np.moveaxis(points[..., ::-1], -1, 0) + (len(volume) - 1) / 2
    views[:] = map_coordinates(volume, indices, order=1).sum(0)


def test_astra_is_given_the_same_job(monkeypatch, capsys):
    """Its 3D kernels need CUDA, so rays are traced in their place. The rest is ASTRA's own."""
    configs = []
    monkeypatch.setattr(speed, "_has_astra_kernels", lambda device: True)
    monkeypatch.setattr(astra.algorithm, "create", lambda one: configs.append(one) or len(configs))
    monkeypatch.setattr(astra.algorithm, "delete", lambda number: None)

    def run_algorithm(number):
        if configs[number - 1]["type"] == "FP3D_CUDA":
            traced(configs[number - 1])

    monkeypatch.setattr(astra.algorithm, "run", run_algorithm)
    assert run("check", "device=cpu", "size=24", "views=5") == 0
    printed = capsys.readouterr().out
    assert "not timed" not in printed and len(re.findall(r"(?m) -$", printed)) == 1

    monkeypatch.setattr(astra.algorithm, "run", lambda number: None)
    with pytest.raises(speed.TomocalError, match="differ from ours by 100%"):
        speed.astra_seconds(speed.timed_operators(8, 4)["Cone"], torch.device("cpu"))
