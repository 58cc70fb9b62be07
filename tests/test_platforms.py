"""Machines without ASTRA, without a writable cache, or with a GPU that torch cannot use."""

import sys
import tomllib
from pathlib import Path

import closed_forms
import numpy as np
import pytest
import torch
from numba.core.caching import CacheImpl
from packaging.requirements import Requirement

import tomocal
from tomocal.cli import devices
from tomocal.geometry import ScanGeometry, half_turn_scan
from tomocal.operators import OdlOperator
from tomocal.operators.cpu.compiling import compiled


@pytest.mark.parametrize(
    ("system", "machine", "wanted"),
    [
        ("linux", "x86_64", True),
        ("win32", "AMD64", True),
        ("linux", "aarch64", False),
        ("darwin", "arm64", False),
        ("darwin", "x86_64", False),
    ],
)
@pytest.mark.parametrize("name", ["astra-toolbox", "finufft"])
def test_compiled_libraries_are_required_only_where_they_work(name, system, machine, wanted):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    requirements = map(Requirement, project["project"]["dependencies"])
    (found,) = (one for one in requirements if one.name == name)
    assert found.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == wanted


def test_without_astra_only_what_needs_it_refuses(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "astra", None)
    true = ScanGeometry(np.arange(30) * 6.0, 40, centre_px=21.2)
    result = tomocal.calibrate(closed_forms.project(true, 12), true.angles_deg, estimate=["centre"])
    assert tomocal.load(result.save(tmp_path)).geometry.centre_px == pytest.approx(21.2, abs=0.1)
    for refused in (
        result.astra_geometry,
        lambda: OdlOperator(*half_turn_scan(8, 4))(torch.ones(8, 8)),
    ):
        with pytest.raises(tomocal.InputError, match="needs ASTRA"):
            refused()


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    assert compiled()(lambda value: 2 * value)(21) == 42


def test_a_gpu_that_goes_unused_is_pointed_out(tmp_path, monkeypatch, capsys, recwarn):
    monkeypatch.setattr(devices, "_DEVICE_FILES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    devices.announce(torch.device("cpu"), "auto")
    (tmp_path / "nvidia0").touch()
    devices.announce(torch.device("cpu"), "cpu")
    assert not recwarn and capsys.readouterr().out == "Device: cpu\n" * 2
    with pytest.warns(tomocal.TomocalWarning, match="cannot use it"):
        devices.announce(torch.device("cpu"), "auto")
