import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

# Importing PyTorch and composing configs make many objects, and Python would search them too often.
gc.set_threshold(20_000, 10, 100)

# Triton reads this as it loads, which torch's compiler may make it do in any test.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    root = Path(os.environ.get("TOMOCAL_TEST_DATA", default)).resolve()
    if not root.is_dir():
        pytest.skip(f"no real data at {root}; set TOMOCAL_TEST_DATA")
    return root
