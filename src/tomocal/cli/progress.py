"""Progress bars, and how long the rest will take."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tqdm import tqdm

if TYPE_CHECKING:
    from tomocal.calibration.method import Observer, Progress

_TRIAL_SECONDS, _LONG_SECONDS = 10, 60


@contextmanager
def progress_bar(description: str, enabled: bool = True) -> Iterator["Observer"]:
    """An observer that draws a bar on a terminal, and nothing in a log file."""
    with tqdm(desc=description, leave=False, unit="step", disable=None if enabled else True) as bar:

        def observe(progress: "Progress") -> None:
            bar.total = progress.max_steps
            bar.update(progress.step - bar.n)

        yield observe


@contextmanager
def saving_bar(enabled: bool = True) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal. Long work is announced once, in a log file too."""
    first: tuple[float, float] | None = None
    announced, hidden = False, None if enabled else True
    with tqdm(desc="Saving", total=100, leave=False, unit="%", disable=hidden) as bar:

        def advance(fraction: float) -> None:
            nonlocal first, announced
            bar.update(int(100 * fraction) - bar.n)
            # Counted from the first slab, which bears the cost of starting.
            first = first or (time.monotonic(), fraction)
            seconds, done = time.monotonic() - first[0], fraction - first[1]
            if not announced and seconds >= _TRIAL_SECONDS and done > 0:
                announced, left = True, seconds / done * (1 - fraction)
                if left >= _LONG_SECONDS:
                    bar.write(f"Saving will take about {left / 60:,.0f} min more.")
                    sys.stdout.flush()

        yield advance
