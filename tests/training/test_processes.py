import subprocess
import sys
from unittest import mock

import pytest

from tomocal.errors import InputError
from tomocal.training import processes

ENDS_WITH_WORK_PENDING = """
import torch
from torch import distributed
from tomocal.training.processes import end_process_group

for _ in range(5):
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    distributed.all_gather([torch.empty(10**7)], torch.ones(10**7), async_op=True)
    end_process_group()
print(distributed.is_initialized())
"""


def test_other_processes_wait_until_the_first_has_deleted_the_checkpoints(tmp_path, monkeypatch):
    (checkpoint := tmp_path / "hpc_ckpt_1.ckpt").touch()
    clock = mock.Mock(monotonic=mock.Mock(side_effect=[0, 1, 10**6, 0, 1]))
    monkeypatch.setattr(processes, "time", clock)
    with pytest.raises(InputError, match="has not deleted"):
        processes.wait_until_gone(tmp_path, ["*.ckpt"])
    clock.sleep.side_effect = lambda _: checkpoint.unlink()
    processes.wait_until_gone(tmp_path, ["*.ckpt"])
    assert not checkpoint.exists()


def test_a_process_group_ends_while_its_threads_still_hold_tensors():
    command = [sys.executable, "-c", ENDS_WITH_WORK_PENDING]
    assert subprocess.check_output(command, text=True, timeout=300).split()[-1] == "False"
