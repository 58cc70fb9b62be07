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
from toy_data import blobs

import tomocal
from tomocal.calibration.consistency import ConsistencyMethod, Preset
from tomocal.calibration.plate import solver
from tomocal.geometry import ConeBeam, ImageGrid, ScanGeometry, half_turn_scan
from tomocal.operators import NativeOperator, VolumeOperator, align_projections, transfers
from tomocal.operators.resampling import on_detector
from tomocal.operators.speed import timed_operators
from tomocal.reconstructors import Fbp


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


@pytest.mark.parametrize(
    "pose",
    [
        {},
        {"shift_v_px": 0.4},
        {"axis_tilt_deg": 3},
        {"axis_tilt_deg": 40},
        {"roll_deg": [1, -2, 0]},
    ],
    ids=str,
)
@with_pretend_devices
def test_views_are_levelled_on_the_device_as_on_the_host(pose):
    geometry, views = ScanGeometry([0, 50, 100], 20, 12, **pose), torch.rand(3, 12, 20)
    placed = views.to("pretend")
    counts().clear()
    found = align_projections(placed, geometry)[0], on_detector(geometry, slice(None), placed)
    assert counts()["waits"] == 0
    torch.testing.assert_close(found[0].cpu(), align_projections(views, geometry)[0])
    assert torch.equal(found[1].cpu(), on_detector(geometry, slice(None), views))


@pytest.mark.parametrize("preset", ["spline", "field", "spline_paper"])
@with_pretend_devices
def test_a_step_of_the_papers_fit_waits_at_most_three_times(preset):
    """But for every sixth one of L-BFGS, which also searches for views that are stuck."""
    A, waits = NativeOperator(*half_turn_scan(16, 12)), {}
    scan = A(torch.from_numpy(blobs((16, 16)))).to("pretend")

    def observer(progress):
        waits[progress.step] = counts()["waits"]

    method = ConsistencyMethod(Preset(preset), max_steps=17, tolerance=0.0)
    method.calibrate(scan, A.geometry, Fbp(A), observer=observer)
    each = np.diff([waits[step] for step in range(1, 17)])
    assert (each > 3).sum() <= 3 * (preset != "spline_paper")
