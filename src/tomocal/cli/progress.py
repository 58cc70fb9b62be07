"""A progress bar for a running calibration."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tqdm import tqdm

if TYPE_CHECKING:
    from tomocal.calibration.method import Observer, Progress


@contextmanager
def progress_bar(description: str, enabled: bool = True) -> Iterator["Observer"]:
    """An observer that draws a bar on a terminal, and nothing in a log file."""
    with tqdm(desc=description, leave=False, unit="step", disable=None if enabled else True) as bar:

        def observe(progress: "Progress") -> None:
            bar.total = progress.max_steps
            bar.update(progress.step - bar.n)

        yield observe
