"""docs/extending.md, followed to the letter, and its worked example."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from commands import run
from toy_data import write_lodopab

DOCS = Path(__file__).parents[1] / "docs"


def test_a_package_adds_each_kind_of_part(tmp_path, monkeypatch):
    text = (DOCS / "extending.md").read_text(encoding="utf-8")
    for name, content in re.findall(r"```\w+\n# (\S+)\n(.*?)```", text, re.S):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content, encoding="utf-8")
    write_lodopab(tmp_path / "DIR")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    commands = re.findall(r"^tomocal (.*)", text.replace("\\\n", ""), re.M)
    for number, words in enumerate(map(shlex.split, commands)):
        # The default is named by the second.
        out = [f"out=outputs/{number}"] * (words[0] == "evaluate" and "out=" not in words[-1])
        assert run(*words, *out) == 0, words
    kinds = {"operator", "reconstructor", "network", "representation", "method"}
    assert {f"mine.{kind}" for kind in kinds} <= set(sys.modules)
    metrics = json.loads((tmp_path / "outputs/centre/metrics.json").read_text())
    assert metrics["shift_error_px"] < 0.2 * metrics["shift_error_initial_px"]


@pytest.fixture(scope="module")
def mri():
    pytest.importorskip("finufft")
    return SimpleNamespace(**runpy.run_path(str(DOCS / "radial_mri.py")))


def test_the_mri_operator_is_the_fourier_sum_and_has_its_gradients(mri):
    generator = torch.Generator().manual_seed(0)
    image = torch.randn(1, 6, 6, dtype=torch.cdouble, generator=generator, requires_grad=True)
    k = torch.randn(2, 5, dtype=torch.double, generator=generator, requires_grad=True)
    x, y = (torch.exp(-1j * one[:, None] * (torch.arange(6) - 3)) for one in k)
    found, summed = mri.Sample.apply(image, k), torch.einsum("cij,pi,pj->cp", image, x, y)
    gradients = (torch.autograd.grad(one.abs().sum(), (image, k)) for one in (found, summed))
    torch.testing.assert_close(found, summed, atol=1e-4, rtol=0)
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("method", "delays"),
    [
        pytest.param("spline", (0.5, -0.5, 0.1), marks=pytest.mark.slow),
        ("spline", (-0.6, -0.6, 0.0)),
        ("image", (0.5, -0.5, 0.1)),
        ("image", (1.0, -0.8, 0.2)),
    ],
)
def test_spokes_and_delays_are_recovered(mri, method, delays):
    kspace, true = mri.simulate(delays=delays)
    before = mri.errors(mri.Spokes(*mri.nominal(128, 128)).requires_grad_(False), true)
    after = mri.errors(mri.calibrate(kspace, 64, method), true)
    assert (np.array(after) < 0.2 * np.array(before)).all()


def test_fitted_delays_explain_measured_kspace_better_than_nominal_ones(mri, real_data):
    kspace = torch.from_numpy(np.load(real_data / "radial_mri/kspace.npy")).transpose(0, 1)
    spokes = mri.calibrate_measured(kspace, "image")

    def residual():
        solver = mri.LeastSquares(*spokes(), 256)
        return (solver.operator(solver(kspace)) - kspace).norm()

    fitted = residual()
    spokes.delays.copy_(torch.tensor([-0.5, -0.5, 0]))
    assert fitted < 0.5 * residual()
