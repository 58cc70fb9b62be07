"""How many cores the work may use."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from tomocal.geometry import checks


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """For torch, and so for the kernels that follow it. None keeps the present number."""
    if count is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(checks.count("threads", count))
    try:
        yield
    finally:
        torch.set_num_threads(before)
