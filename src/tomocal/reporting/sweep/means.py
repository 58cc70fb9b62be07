"""Means over scans and seeds, with their standard errors."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from tomocal.reporting.sweep.runs import Run, is_number


class Mean(NamedTuple):
    """NaN is unknown."""

    value: float
    error: float


def mean_of(runs: Sequence[Run], metric: str, less: str | None = None) -> Mean:
    """Of `metric`, `less` another.

    The scans of one image are not independent, so each image counts once, with its mean over the
    seeds. The error of a single image is that over its seeds.
    """
    by_image: dict[object, dict[object, list[float]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        for row in run.rows:
            value, base = row.get(metric, ""), row.get(less, "") if less else 0
            if is_number(value) and is_number(base) and not math.isnan(value - base):
                # What does not depend on the method is in the runs of each, and counts once.
                by_image[row.get("index")][run.values(["seed"])].append(value - base)
    images = [list(map(fmean, one.values())) for one in by_image.values()]
    values = images[0] if len(images) == 1 else list(map(fmean, images))
    if len(values) < 2 or not all(map(math.isfinite, values)):
        return Mean(fmean(values) if values else math.nan, math.nan)
    return Mean(fmean(values), stdev(values) / math.sqrt(len(values)))
