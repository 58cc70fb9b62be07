from types import SimpleNamespace

import pytest
import torch

from tomocal.geometry import half_turn_scan
from tomocal.operators import NativeOperator, cores
from tomocal.operators.cores import using_threads


@pytest.fixture
def threads_beside(monkeypatch):
    """On a made-up machine of four cores: the threads after others used so many for a second."""
    machine, before = SimpleNamespace(clock=0.0, own=0.0, used=0.0), torch.get_num_threads()
    clock = SimpleNamespace(monotonic=lambda: machine.clock, process_time=lambda: machine.own)
    monkeypatch.setattr(cores, "time", clock)
    monkeypatch.setattr(cores, "_own_cores", lambda: [0, 1, 2, 3])
    monkeypatch.setattr(
        cores.psutil,
        "cpu_times",
        lambda percpu: [SimpleNamespace(user=machine.used / 4, system=0)] * 8,
    )
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def after_a_second(busy):
        own = min(torch.get_num_threads(), 4 - busy)
        machine.clock, machine.own = machine.clock + 1, machine.own + own
        machine.used += own + busy
        NativeOperator(*half_turn_scan(8, 4))(torch.ones(8, 8, dtype=torch.float64))
        return torch.get_num_threads()

    torch.set_num_threads(3)
    yield after_a_second
    torch.set_num_threads(before)


def test_cores_are_left_to_other_jobs_and_taken_back(threads_beside):
    with using_threads(None):
        assert [threads_beside(busy) for busy in (0, 1, 2, 3.9, 0.3, 3)] == [3, 3, 2, 1, 3, 1]
    assert torch.get_num_threads() == threads_beside(3) == 3


def test_a_number_that_was_set_holds(threads_beside, monkeypatch):
    with using_threads(2), using_threads(None):
        assert threads_beside(3) == 2
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    with using_threads(None):
        assert threads_beside(3) == 3
