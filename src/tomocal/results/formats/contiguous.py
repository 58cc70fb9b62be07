"""What the formats with one block of values after a header share."""

import os
from pathlib import Path

from tomocal.results.stacks import StackLayout
from tomocal.scans.mapped import MappedArray


def mapped(path: Path, offset: int, layout: StackLayout) -> MappedArray:
    return MappedArray(path, offset, layout.stored_shape, layout.dtype)


def reserve(path: Path) -> None:
    """Claim the disk space now: running out under a memory map kills the process."""
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
