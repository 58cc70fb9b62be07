"""Triton's kernels beside Numba's. The contract that all operators keep is in test_operators.py."""

import json
import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from closed_forms import relative
from hypothesis import given, settings
from hypothesis import strategies as st
from on_triton import DEVICE, OnTriton, needs_triton, triton_serving

from tomocal.errors import InputError, TomocalWarning
from tomocal.geometry import ConeBeam, FanBeam, ImageGrid, ScanGeometry, half_turn_scan
from tomocal.operators import NativeOperator, VolumeOperator, kernels
from tomocal.operators.comparison import CASES, difference

pytestmark = needs_triton
TURN, CONE = np.arange(12) * 30.0 + 15, {"pixel_size": 2, "fan": ConeBeam(70, 140)}
WOBBLE = np.random.default_rng(0).normal(size=(3, 12))
POSE = {"shift_u_px": WOBBLE[0], "roll_deg": 2 * WOBBLE[1], "nod_deg": 2 * WOBBLE[2]}
SCANS = {
    "slices": ScanGeometry(TURN, 40, 3, shift_u_px=WOBBLE[0] + 0.013),
    "fine columns": ScanGeometry(TURN, 50, 3, pixel_size=0.6, centre_px=23.71),
    "uneven fan": ScanGeometry(
        TURN, 40, pixel_size=2, fan=FanBeam(70, 140), column_offsets_px=np.sin(np.arange(40) / 9)
    ),
    "cone": ScanGeometry(TURN, 30, 26, centre_px=15.3, **CONE),
    "wobbling": ScanGeometry(TURN, 30, 26, **POSE),
    "steep cone": ScanGeometry(TURN, 30, 26, lean_deg=-55, **POSE, **CONE),
    "source in a corner": ScanGeometry(TURN, 20, 10, pixel_size=2, fan=ConeBeam(15, 30)),
}


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def assert_like_numba(kind, *arguments, whole_tiles, seed=0):
    ours, numba = OnTriton(kind, *arguments, whole_tiles=whole_tiles), kind(*arguments)
    x, y = random(*numba.image_shape, seed=seed), random(*numba.geometry.shape, seed=seed)
    there, back = ours(x), ours.T(y)
    for found, expected in ((there, numba(x)), (back, numba.T(y)), (ours.fbp(y), numba.fbp(y))):
        assert (found - expected).norm() <= 1e-4 * expected.norm() + 1e-5
    gap = (there.double() * y).sum() - (x.double() * back).sum()
    # In units of the product's usual size, which is what random signs leave of it.
    assert abs(gap) <= 1e-5 * there.norm() + 1e-6
    return ours, numba, x


@pytest.mark.parametrize("geometry", SCANS.values(), ids=SCANS)
def test_the_kernels_agree_with_numba_and_transpose_exactly(geometry):
    kind = VolumeOperator if geometry.crosses_slices else NativeOperator
    ours, numba, x = assert_like_numba(kind, geometry, ImageGrid(24), whole_tiles=True)
    for found, expected in zip(ours.derivatives(x), numba.derivatives(x), strict=True):
        assert relative(found, expected) < 1e-3


@settings(max_examples=10)
@given(st.tuples(*[st.integers(1, 34)] * 2), st.sampled_from([0.2, 0.55, 1.7]), st.integers(0, 999))
def test_slices_of_any_size_stay_in_bounds_and_do_not_race(sizes, pitch, seed):
    (size, columns), generator = sizes, np.random.default_rng(seed)
    angles, shifts = [0, 45, generator.uniform(-400, 400)], generator.normal(0, 9, 3)
    geometry = ScanGeometry(angles, columns, 1 + seed % 2, pixel_size=pitch, shift_u_px=shifts)
    assert_like_numba(NativeOperator, geometry, ImageGrid(size), whole_tiles=False, seed=seed)


@settings(max_examples=8)
@given(
    st.tuples(*[st.integers(1, 11)] * 4),
    st.sampled_from([0.4, 2.5]),
    st.sampled_from([20, -70]),
    st.sampled_from([1.7, None]),
    st.integers(0, 999),
)
def test_volumes_of_any_size_stay_in_bounds_and_do_not_race(sizes, pitch, lean, distance, seed):
    (size, slices, columns, rows), generator = sizes, np.random.default_rng(seed)
    reach = max(size, slices, pitch * columns, pitch * rows) + 8
    cone = distance and ConeBeam(distance * reach, distance * reach)
    geometry = ScanGeometry([45, generator.uniform(0, 360)], columns, rows, pixel_size=pitch)
    geometry = replace(geometry, fan=cone, lean_deg=lean, shift_v_px=generator.normal(0, 3, 2))
    assert_like_numba(
        VolumeOperator, geometry, ImageGrid(size), slices, whole_tiles=False, seed=seed
    )


@pytest.mark.skipif(DEVICE.type == "cuda", reason="only the interpreter is watched")
def test_the_watch_on_addresses_sees_a_read_out_of_bounds(monkeypatch):
    backend = kernels.kernels_of("triton", "slices")
    # A column is missing, but there is memory behind the tensor, so that the read does no harm.
    lines = torch.zeros(2, 2, 8, 10)[:1]
    monkeypatch.setattr(backend, "pad", lambda *given: lines)
    with pytest.raises(AssertionError, match="out of bounds"):
        OnTriton(NativeOperator, *half_turn_scan(8, 4), whole_tiles=False)(torch.ones(8, 8))


@pytest.mark.parametrize(("part", "name"), CASES)
def test_each_kernel_passes_its_first_use_in_a_gpus_tiles(part, name):
    with triton_serving():
        found = CASES[part, name].run(getattr(kernels.kernels_of("triton", part), name), DEVICE)
    for kind in ("torch", "numba"):
        theirs = getattr(kernels.kernels_of(kind, part), name)
        assert difference(found, CASES[part, name].run(theirs, torch.device("cpu"))) < 5e-5


@pytest.mark.parametrize("name", ["uneven fan", "cone"])
def test_gradients_pass_through_the_kernels(name):
    kind = VolumeOperator if SCANS[name].crosses_slices else NativeOperator
    A = kind(SCANS[name].select_views([0, 4, 5]), ImageGrid(10))

    def gradients(device):
        x = random(*A.image_shape).to(device).requires_grad_()
        angles = torch.tensor(A.geometry.angles_deg, device=device, requires_grad=True)
        loss = A.fbp(A(x, angles_deg=angles)).square().sum()
        return [one.cpu() for one in torch.autograd.grad(loss, [x, angles])]

    expected = gradients("cpu")
    with triton_serving(whole_tiles=True):
        for found, numba in zip(gradients(DEVICE), expected, strict=True):
            assert relative(found, numba) < 1e-3


def test_sheets_in_several_chunks_give_the_same(monkeypatch):
    from tomocal.operators.gpu import volume_backend

    monkeypatch.setattr(volume_backend, "_SHEET_VALUES", 1500)
    assert_like_numba(VolumeOperator, SCANS["cone"], ImageGrid(8), 6, whole_tiles=True)


@pytest.mark.parametrize("capability", [80, 90])
def test_every_kernel_compiles_ahead_of_time(capability, tmp_path):
    from tomocal.operators.gpu.launching import TILES

    script = Path(__file__).parents[1] / "ahead_of_time.py"
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, script, str(capability)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    binaries = [json.loads(line) for line in done.stdout.splitlines()]
    assert {binary["name"] for binary in binaries} == set(TILES)
    for binary in binaries:
        assert binary["bytes"] and f".target sm_{capability}" in binary["ptx"]
        assert binary["is_compared"], "some input gets code that the first use does not compare"
        assert ".f64" not in binary["ptx"], "most GPUs are slow in double precision"


@pytest.fixture
def first_use(monkeypatch):
    def forget():
        kernels.triton_fault.cache_clear()
        kernels._warn_once.cache_clear()

    A, x = NativeOperator(*half_turn_scan(8, 3)), random(8, 8)
    expected = A.T(A(x))

    def said():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TomocalWarning)
            for _ in range(2):
                assert relative(A.T(A(x.to(DEVICE))).cpu(), expected) < 1e-5
        return [str(one.message) for one in caught if one.category is TomocalWarning]

    monkeypatch.setenv("TOMOCAL_KERNELS", "triton")
    forget()
    yield said
    forget()


def test_sound_kernels_serve_in_silence(first_use, monkeypatch):
    backend, calls = kernels.kernels_of("triton", "slices"), []
    sound = backend.spread
    monkeypatch.setattr(backend, "spread", lambda *given: calls.append(1) or sound(*given))
    assert first_use() == []
    assert len(calls) == 2 + 2  # The comparison's, and the operator's.


@pytest.mark.parametrize("factor", [1.01, np.nan])
def test_a_kernel_that_differs_is_replaced_with_one_warning(first_use, monkeypatch, factor):
    backend = kernels.kernels_of("triton", "slices")
    sound = backend.spread
    monkeypatch.setattr(backend, "spread", lambda *given: factor * sound(*given))
    (warning,) = first_use()
    assert "Backprojection of slices: Triton's result is off" in warning


def test_kernels_that_do_not_compile_are_replaced_with_one_warning(first_use, monkeypatch):
    def launch(*arguments, **flags):
        raise RuntimeError("at 3:4\nFailed to find C compiler.")

    monkeypatch.setattr(kernels.kernels_of("triton", "slices"), "launch", launch)
    (warning,) = first_use()
    assert "Triton cannot run it: Failed to find C compiler." in warning


def test_without_triton_torch_serves(first_use, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("tomocal.operators.gpu.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "triton", None)
    (warning,) = first_use()
    assert "Triton cannot run it" in warning


def test_an_unknown_kind_of_kernels_is_refused(monkeypatch):
    monkeypatch.setenv("TOMOCAL_KERNELS", "cuda")
    with pytest.raises(InputError, match="auto, torch or triton"):
        NativeOperator(*half_turn_scan(8, 3))(torch.ones(8, 8))
