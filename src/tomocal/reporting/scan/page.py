"""report.html: one self-contained page on what calibration did to a scan."""

from importlib.resources import files
from typing import TYPE_CHECKING

import jinja2
import numpy as np

from tomocal import __version__
from tomocal.record import Record
from tomocal.reporting.scan import figures
from tomocal.reporting.scan.words import corrections, decisions, findings, rounded, verdict_words

if TYPE_CHECKING:
    from tomocal.workflow import ScanFit


def scan_report(record: Record, fit: "ScanFit") -> str:
    source = files("tomocal.reporting.scan").joinpath("page.html.jinja").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    residuals = (fit.residual_before, fit.residual_after)
    *residual_pictures, residual_limit = figures.residual_pictures(*residuals)
    title, meaning = verdict_words(record)
    return template.render(
        record=record,
        version=__version__,
        verdict_title=title,
        verdict_meaning=meaning,
        findings=findings(record),
        decisions=decisions(record),
        row=None if record.geometry.rows is None else record.first_row + fit.row,
        slices=figures.slice_pictures(fit.before, fit.calibration.image),
        residuals=residual_pictures,
        residual_rms=[rounded(np.sqrt(np.nanmean(np.square(r, dtype=float)))) for r in residuals],
        residual_limit=rounded(residual_limit),
        plots={
            label: figures.correction_plot(label, correction)
            for label, correction in corrections(record).items()
            if correction[0].any()
        },
    )
