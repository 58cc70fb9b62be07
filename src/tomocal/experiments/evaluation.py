"""A trial over a collection of images, which continues where an earlier start stopped."""

import warnings
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tomocal.calibration.method import Observer
from tomocal.datasets.images import ResizedImages
from tomocal.errors import InputError, TomocalWarning
from tomocal.experiments import records
from tomocal.experiments.trace import Point
from tomocal.experiments.trial import Trial
from tomocal.geometry import checks
from tomocal.runs import read_record, write_record
from tomocal.tracking.tracker import Tracker

Watch = Callable[[str], AbstractContextManager[Observer | None]]


def evaluate(
    trial: Trial,
    dataset: ResizedImages,
    out: Path,
    *,
    shared: int = 1,
    device: torch.device | str = "cpu",
    tracker: Tracker | None = None,
    watch: Watch = lambda description: nullcontext(),
) -> dict[str, Any]:
    """Score `dataset` in groups of `shared` scans with one geometry; returns the mean scores.

    Fits already recorded in `out` are not repeated, unless their images have changed.
    `watch` gives each fit an observer.
    """
    tracker = tracker or Tracker(mode="disabled")
    (out / "scans").mkdir(parents=True, exist_ok=True)
    rows: list[records.Row] = []
    # Only one fit's curve is logged, since W&B would join them all into one line.
    on_point: Callable[[Point], None] | None = partial(tracker.log, section="fit")
    for first in range(0, len(dataset), checks.count("shared", shared)):
        path = records.fit_path(out, first)
        indices = range(first, min(first + shared, len(dataset)))
        images = {i: x for i in indices if not _is_blank(x := dataset[i], dataset, i)}
        if not images:
            continue
        sums = [zlib.crc32(image.numpy().tobytes()) for image in images.values()]
        if not path.exists() or read_record(path).get("checksums", sums) != sums:
            with watch(f"Scan {first + 1} of {len(dataset)}") as observer:
                outcome = trial.run(
                    {index: image.to(device) for index, image in images.items()},
                    observer,
                    on_point=on_point,
                    trace_snr=tracker.enabled and not rows,
                )
            on_point = None
            if not rows:
                pictures = {kind: batch[0].cpu().numpy() for kind, batch in outcome.images.items()}
                records.save_images(out, pictures)
            named = [{"name": dataset.name(row["index"])} | row for row in outcome.rows]
            write_record(path, {"rows": named, "curve": outcome.curve, "checksums": sums})
        for row in read_record(path)["rows"]:
            rows.append(row)
            tracker.log(row, section="scan")
    if not rows:
        raise InputError("Every image is blank. Raise data.limit, or use other data.")
    metrics = records.write_summary(out, rows)
    tracker.log_images("images", records.load_images(out))
    tracker.log_table("scans", rows)
    # The key `images` is the pictures'.
    tracker.summarise({"image_count" if k == "images" else k: v for k, v in metrics.items()})
    return metrics


def _is_blank(image: Tensor, dataset: ResizedImages, index: int) -> bool:
    if image.any():
        return False
    message = f"{dataset.name(index)} is blank and has no SNR; it is left out."
    warnings.warn(message, TomocalWarning, stacklevel=2)
    return True
