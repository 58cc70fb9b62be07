"""report.html: one self-contained page on what calibration did to a scan."""

from collections.abc import Sequence
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from tomocal import __version__
from tomocal.record import Record
from tomocal.reporting.scan import figures
from tomocal.reporting.scan.figures import Values
from tomocal.reporting.scan.words import corrections, decisions, findings, rounded, verdict_words

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit


def scan_report(record: Record, fit: "ScanFit", cuts: Sequence[Values] | None = None) -> str:
    """`cuts` are the volume at the y and at the x of `fit.middle`."""
    source = files("tomocal.reporting.scan").joinpath("page.html.jinja").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    title, meaning = verdict_words(record)
    before, after = fit.sections if record.plate else (fit.before, fit.calibration.image)
    width = record.grid.size if record.plate else after.shape[1]
    return template.render(
        record=record,
        version=__version__,
        verdict_title=title,
        verdict_meaning=meaning,
        findings=findings(record),
        decisions=decisions(record),
        row=None if record.geometry.rows is None else _slice_number(record, fit),
        slices=figures.slice_pictures(before, after, like=[after]),
        shape=after.shape,
        bar=figures.scale_bar(width, record.grid.pixel_size, record.length_unit),
        volume=None if cuts is None else _volume(record, fit, cuts),
        residuals=None if record.plate else _residuals(fit),
        plots={
            label: figures.correction_plot(label, correction)
            for label, correction in corrections(record).items()
            if correction[0].any()
        },
    )


def _residuals(fit: "ScanFit") -> dict[str, Any]:
    residuals = (fit.residual_before, fit.residual_after)
    *pictures, limit = figures.residual_pictures(*residuals)
    sizes = [rounded(np.sqrt(np.nanmean(np.square(r, dtype=float)))) for r in residuals]
    return {"pictures": pictures, "rms": sizes, "limit": rounded(limit)}


def _slice_number(record: Record, fit: "ScanFit") -> int:
    return record.first_row // record.binning + fit.row


def _volume(record: Record, fit: "ScanFit", cuts: Sequence[Values]) -> dict[str, Any]:
    """Three slices at one scale, at which the longest side fills a panel."""
    images, (y, x) = [fit.calibration.image, *cuts], fit.middle
    longest = max(cuts[0].shape)
    shares = [image.shape[1] / longest for image in images]
    captions = (
        f"Slice {_slice_number(record, fit)}: x across, y down",
        f"At y = {y}: x across, slices down",
        f"At x = {x}: y across, slices down",
    )
    return {
        "bar": figures.scale_bar(longest, record.grid.pixel_size, record.length_unit),
        "panels": zip(
            figures.slice_pictures(*images, like=images),
            (image.shape for image in images),
            shares,
            captions,
            strict=True,
        ),
    }
