"""What a fit would copy to a GPU, and how often it would wait for one, counted on the CPU."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from tomocal.calibration.direct import DirectMethod
from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator, transfers
from tomocal.reconstructors import Fbp

COPIES = {"tensor", "as_tensor", "new_tensor", "from_numpy"}
WAITS = {"item", "cpu", "tolist", "nonzero", "__float__", "__bool__", "__int__", "__index__"}


class Traffic(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        self.counts["copies"] += name in COPIES
        self.counts["waits"] += name in WAITS
        if name in ("__getitem__", "__setitem__"):
            for index in args[1] if isinstance(args[1], tuple) else args[1:2]:
                self.counts["copies"] += isinstance(index, list | np.ndarray)
                # The size of the result depends on the mask's values.
                self.counts["waits"] += torch.is_tensor(index) and index.dtype == torch.bool
        return function(*args, **(kwargs or {}))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    return lambda: monkeypatch.setattr(transfers, "is_on_host", lambda tensor: False)


def small_fit():
    nominal, grid = half_turn_scan(24, 30)
    generator, image = np.random.default_rng(0), torch.zeros(24, 24)
    image[5:12, 6:18], image[14:19, 4:9], image[13:20, 13:17] = 1, 2, 0.5
    true = replace(nominal, angles_deg=nominal.angles_deg + generator.normal(0, 2, 30))
    scan = NativeOperator(true, grid)(image)
    scan += scan.new_tensor(generator.normal(0, 0.002 * float(scan.max()), scan.shape))
    return lambda: DirectMethod().calibrate(scan, nominal, Fbp(NativeOperator(nominal, grid)))


def test_the_counter_sees_copies_and_waits():
    with Traffic() as traffic:
        values = torch.tensor([1.0, 2.0])[[0, 1]]
        float(values[values > 1].sum())
    assert traffic.counts == {"copies": 2, "waits": 2}


def test_an_operator_copies_its_rays_once(as_on_a_gpu):
    as_on_a_gpu()
    operator, image = NativeOperator(*half_turn_scan(16, 10)), torch.ones(16, 16)
    with Traffic() as traffic:
        for _ in range(3):
            operator.T(operator(image) + operator.derivatives(image)[1])
    assert traffic.counts == {"copies": 1, "waits": 0}


def test_a_direct_fit_needs_few_transfers_and_ends_as_on_the_cpu(as_on_a_gpu):
    fit = small_fit()
    expected = fit()
    as_on_a_gpu()
    with Traffic() as traffic:
        found = fit()
    assert found.verdict == expected.verdict == "improved"
    np.testing.assert_allclose(found.geometry.angles_deg, expected.geometry.angles_deg, atol=0.02)
    assert traffic.counts["copies"] <= 360
    assert traffic.counts["waits"] <= 220


def test_arrays_travel_together_and_keep_their_shapes():
    generator = np.random.default_rng(0)
    arrays = [generator.random(shape) for shape in [(3, 2), (), (4, 0, 2), (5,)]]
    with Traffic() as traffic:
        back = transfers.download(*transfers.upload(torch.device("cpu"), *arrays))
    assert traffic.counts == {"copies": 1, "waits": 1}
    for array, same in zip(arrays, back, strict=True):
        np.testing.assert_array_equal(same, array, strict=True)
