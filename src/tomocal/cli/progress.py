"""Progress bars, and how long the rest will take."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tqdm import tqdm

if TYPE_CHECKING:
    from tomocal.calibration.method import Observer, Progress

_QUIET_SECONDS, _TRIAL_SECONDS, _LONG_SECONDS = 1, 10, 60


@contextmanager
def progress_bar(description: str, enabled: bool = True) -> Iterator["Observer"]:
    """An observer that draws a bar on a terminal, and nothing in a log file."""
    with tqdm(desc=description, leave=False, unit="step", disable=None if enabled else True) as bar:

        def observe(progress: "Progress") -> None:
            bar.total = progress.max_steps
            bar.update(progress.step - bar.n)

        yield observe


@contextmanager
def decoding_bar(enabled: bool = True) -> Iterator[None]:
    """On a terminal, once decoding compressed images has taken a second."""
    from tomocal.scans.decoded import ON_DECODING  # Other commands need none of the readers.

    options = {"desc": "Decoding", "bar_format": "{l_bar}{bar}| {remaining} left", "leave": False}
    with tqdm(total=1, delay=_QUIET_SECONDS, disable=None if enabled else True, **options) as bar:

        def advance(share: float) -> None:
            bar.update(min(share, 1 - bar.n))

        token = ON_DECODING.set(advance)
        try:
            yield
        finally:
            ON_DECODING.reset(token)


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
