"""How often work is sent to a device, and how often the host waits for one."""

from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
import torch
from closed_forms import relative
from on_devices import counts, with_pretend_devices
from tilt_series import small
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tomocal
from tomocal.calibration.plate import solver
from tomocal.geometry import ConeBeam, ImageGrid, ScanGeometry, half_turn_scan
from tomocal.operators import NativeOperator, VolumeOperator, transfers
from tomocal.operators.speed import timed_operators


@with_pretend_devices
def test_the_pretend_devices_refuse_and_count_as_cuda_would():
    values = torch.tensor([1.0, 2.0], device="pretend")
    for other in (torch.ones(2), torch.ones(2, device="pretend:1")):
        with pytest.raises(RuntimeError, match="one device"):
            values + other
    for waiting in (
        lambda: values.sum().item(),
        lambda: values.cpu(),
        lambda: values[values > 1],
        lambda: values[[0]],
        lambda: values.new_tensor([1.0]),
        lambda: torch.linalg.inv(values.diag()),
    ):
        counts().clear()
        waiting()
        assert counts()["waits"] == 1


@with_pretend_devices
def test_a_cones_views_are_projected_together():
    cone = ScanGeometry(np.arange(60) * 6.0, 32, 32, pixel_size=2, fan=ConeBeam(100, 200))
    A, x = VolumeOperator(cone, ImageGrid(32)), torch.rand(32, 32, 32)
    placed = x.to("pretend")
    counts().clear()
    found = A.T(A(placed))
    assert 0 < counts()["launches"] <= 600 and counts()["waits"] == 0
    assert relative(found.cpu(), A.T(A(x))) < 1e-5


@with_pretend_devices
def test_an_operator_uploads_its_rays_once():
    A, image = NativeOperator(*half_turn_scan(16, 10)), torch.ones(16, 16, device="pretend")
    for _ in range(3):
        A.T(A(image) + A.derivatives(image)[1])
    assert (counts()["uploads"], counts()["waits"]) == (1, 0)


@with_pretend_devices
def test_a_step_of_a_plates_fit_waits_at_most_three_times():
    """But for those that measure the texture, which is a small fit on the host."""
    steps, descend = [], solver.PlateFit.descend

    def watched(fit, *arguments, **keywords):
        def watch(_):
            steps.append((counts()["waits"], fit.texture))

        steps.append((None, None))
        with mock.patch.object(fit, "watch", watch):
            return descend(fit, *arguments, **keywords)

    series = small.plate(1, (64, 64))
    with mock.patch.object(solver.PlateFit, "descend", watched):
        tomocal.calibrate(series.counts, series.labels, signal="counts", device="pretend")
    pairs = pairwise(steps)
    waits = [after[0] - before[0] for before, after in pairs if before[1] is after[1] is not None]
    assert waits and max(waits) <= 3


@with_pretend_devices
def test_arrays_travel_together_and_keep_their_shapes():
    generator, like = np.random.default_rng(0), torch.ones(1, dtype=torch.float64, device="pretend")
    arrays = [generator.random(shape) for shape in [(3, 2), (), (4, 0, 2), (5,)]]
    back = transfers.download(*transfers.upload(like, *arrays))
    assert (counts()["uploads"], counts()["waits"]) == (1, 1)
    for array, same in zip(arrays, back, strict=True):
        np.testing.assert_array_equal(same, array, strict=True)


class Sizes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.made = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        found = op(*args, **(kwargs or {}))
        if not op.is_view:
            self.made += [one.numel() for one in tree_leaves(found) if torch.is_tensor(one)]
        return found


def test_the_torch_path_does_cubic_work_a_view_in_bounded_memory():
    def made(size):
        A = timed_operators(size, views=12)["Cone"]
        with Sizes() as sizes:
            y = A(torch.empty(A.image_shape, device="meta")).requires_grad_()
            (A.T(y) + A.fbp(y)).sum().backward()
        return sizes.made

    fewer, large = made(128), made(256)
    assert sum(large) < 9 * sum(fewer)
    # Two coordinates for each sample, of which there are 12 × 256³ or more in all.
    assert max(large) <= 2 * 2**24
