"""Timing shared by the speed benchmarks."""

import statistics
import time


def timed(work):
    """(result, seconds) of one call."""
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def median_seconds(works, rounds):
    """The median time of each of `works`, taken in turn so that a busy moment hits them all."""
    times = [[timed(work)[1] for work in works] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]
