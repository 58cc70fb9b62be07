"""How many cores the work uses: as many as were set, or else those that other jobs leave."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil
import torch

from tomocal.geometry import checks

_SECONDS_BETWEEN_LOOKS = 0.2
# A core that others use less than this still counts as free.
_TAKEN = 0.6


class _Share:
    """OpenMP's threads spin while they wait, so two jobs that each take all cores crawl.

    Threads that sleep instead cost half as much again, and only if set before torch loads.
    """

    def __init__(self, most: int) -> None:
        self._most, self._cores = most, _own_cores()
        self._when, self._by_others = time.monotonic(), _seconds_used_by_others(self._cores)

    def adjust(self) -> None:
        if (elapsed := time.monotonic() - self._when) < _SECONDS_BETWEEN_LOOKS:
            return
        by_others = _seconds_used_by_others(self._cores)
        taken = int((by_others - self._by_others) / elapsed + 1 - _TAKEN)
        self._when, self._by_others = self._when + elapsed, by_others
        threads = max(1, min(self._most, len(self._cores) - taken)) if taken > 0 else self._most
        if threads != torch.get_num_threads():
            torch.set_num_threads(threads)


_SHARE: ContextVar[_Share | None] = ContextVar("share")


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """For torch, and so for the kernels that follow it.

    Without a count, an enclosing call or OMP_NUM_THREADS, torch's present number is the most.
    """
    before = torch.get_num_threads()
    if count is not None:
        torch.set_num_threads(checks.count("threads", count))
        token = _SHARE.set(None)
    elif before == 1 or "OMP_NUM_THREADS" in os.environ or _SHARE.get(False) is not False:
        yield
        return
    else:
        token = _SHARE.set(_Share(before))
    try:
        yield
    finally:
        _SHARE.reset(token)
        torch.set_num_threads(before)


def leave_cores_to_others() -> None:
    """Long work calls this often. It acts only within `using_threads`."""
    if share := _SHARE.get(None):
        share.adjust()


def _own_cores() -> list[int]:
    process = psutil.Process()
    if hasattr(process, "cpu_affinity"):
        return process.cpu_affinity()
    return list(range(os.cpu_count() or 1))


def _seconds_used_by_others(cores: list[int]) -> float:
    times = psutil.cpu_times(percpu=True)
    ours = (times[core] for core in cores if core < len(times))
    return sum(t.user + t.system + getattr(t, "nice", 0) for t in ours) - time.process_time()
