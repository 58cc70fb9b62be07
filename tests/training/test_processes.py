import subprocess
import sys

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


def test_a_process_group_ends_while_its_threads_still_hold_tensors():
    command = [sys.executable, "-c", ENDS_WITH_WORK_PENDING]
    assert subprocess.check_output(command, text=True, timeout=300).split()[-1] == "False"
