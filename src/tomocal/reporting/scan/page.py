"""report.html: one self-contained page on what calibration did to a scan."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from tomocal import __version__
from tomocal.record import Record
from tomocal.reporting.pictures import (
    THINNEST,
    Values,
    grey_window,
    picture,
    readable_length,
    scale_bar,
)
from tomocal.reporting.scan import figures
from tomocal.reporting.scan.excerpts import excerpts_for
from tomocal.reporting.scan.motion import motion_plot
from tomocal.reporting.scan.viewers import viewer
from tomocal.reporting.scan.words import corrections, decisions, findings, rounded, verdict_words

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit


def scan_report(record: Record, fit: "ScanFit", cuts: Sequence[Values] | None = None) -> str:
    """`cuts` are what `excerpts_for` takes of the whole volume."""
    title, meaning = verdict_words(record)
    before, after = fit.sections if record.plate else (fit.before, fit.calibration.image)
    images, window = {"before": before, "after": after}, grey_window([after])
    if not record.plate and fit.plain is not None:
        images["plain"] = fit.plain
    width = record.grid.size if record.plate else after.shape[1]
    return _template().render(
        record=record,
        version=__version__,
        verdict_title=title,
        verdict_meaning=meaning,
        findings=findings(record) | _resolution(record, fit),
        decisions=decisions(record),
        row=None if record.geometry.rows is None else _slice_number(record, fit.row),
        pictures={name: picture(image, window) for name, image in images.items()},
        viewer=viewer({name: image[None] for name, image in images.items()}, window),
        shape=after.shape,
        bar=scale_bar(width, record.grid.pixel_size, record.length_unit),
        volume=None if cuts is None else _volume(record, fit, cuts),
        rings=fit.ring_correlation,
        residuals=None if record.plate else _residuals(fit),
        motion=record.geometry.motion and motion_plot(record, after, window, fit.row),
        plots={
            label: figures.correction_plot(label, correction)
            for label, correction in corrections(record).items()
            if correction[0].any()
        },
    )


@cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return pages.get_template("page.html.jinja")


def _resolution(record: Record, fit: "ScanFit") -> dict[str, str]:
    if fit.ring_correlation is None:
        return {}
    if fit.resolution is None:
        return {"Resolution": "None: two halves of the views agree on nothing"}
    pixels = fit.resolution / record.grid.pixel_size
    text = f"{pixels:.1f} of the image's pixels"
    if record.length_unit:
        text = "{:.3g} {}, or ".format(*readable_length(fit.resolution, record.length_unit)) + text
    if pixels <= 2:
        text += ", the finest that they hold"
    elif pixels < fit.ring_correlation.crowther_px:
        text += ". It may be finer, as half of the views are too few to tell"
    return {"Resolution": text}


def _residuals(fit: "ScanFit") -> dict[str, Any]:
    residuals = (fit.residual_before, fit.residual_after)
    *pictures, limit = figures.residual_pictures(*residuals)
    sizes = [rounded(np.sqrt(np.nanmean(np.square(r, dtype=float)))) for r in residuals]
    return {"pictures": pictures, "rms": sizes, "limit": rounded(limit)}


def _slice_number(record: Record, row: int) -> int:
    return record.first_row // record.binning + row


def _volume(record: Record, fit: "ScanFit", cuts: Sequence[Values]) -> dict[str, Any]:
    """The planes to step through, and three cuts at a scale at which the longest fills a panel."""
    *lengthwise, small = cuts
    taken, images = excerpts_for(record, fit), [fit.calibration.image, *lengthwise]
    planes, every = small.swapaxes(0, taken.axis), taken.factors[taken.axis]
    starts = every * np.arange(len(planes))
    if record.plate:
        first, sampling = len(planes) // 2, "Step through planes parallel to the plate."
        labels = [f"y = {y}" + f" to {y + every - 1}" * (every > 1) for y in starts]
    else:
        starts += record.voxels.z.start
        first = int(np.abs(starts - fit.row).argmin())
        sampling = (
            f"Step through one slice in {every}." if every > 1 else "Step through the slices."
        )
        labels = [f"Slice {_slice_number(record, row)}" for row in starts.tolist()]
    window, longest = grey_window(images, record.plate is not None), max(record.voxels.shape)
    captions = (
        f"Slice {_slice_number(record, fit.row)}: x across, y down",
        f"At y = {taken.y}: x across, slices down",
        f"At x = {taken.x}: y across, slices down",
    )
    panels = list(zip(images, captions, strict=True)) if record.voxels.shape[0] >= THINNEST else []
    stacks = {"planes": planes} | {f"cut{k}": image[None] for k, (image, _) in enumerate(panels)}
    return {
        "sampling": sampling + f" They are binned by {taken.factors[2]}." * (taken.factors[2] > 1),
        "first": first,
        "picture": picture(planes[first], window),
        "shape": planes.shape[1:],
        "viewer": viewer(stacks, window) | {"labels": labels},
        "bar": scale_bar(longest, record.grid.pixel_size, record.length_unit),
        "panels": [
            (picture(image, window), image.shape, image.shape[1] / longest, caption)
            for image, caption in panels
        ],
    }
