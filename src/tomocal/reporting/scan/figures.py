"""The residuals and plots in a scan's report, as data URIs."""

import io

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tomocal.reporting.pictures import Values, picture, png_uri
from tomocal.reporting.scan.words import Correction

INK, FAINT, _WARNING = "#1f5fa8", "#a9c4e4", "#c2410c"


def residual_pictures(before: Values, after: Values) -> tuple[str, str, float]:
    """Both residuals on one symmetric scale, and that scale's limit."""
    limit = max(float(np.percentile(np.abs(np.nan_to_num(r)), 99)) for r in (before, after)) or 1.0
    palette = colormaps["RdBu_r"](np.arange(256), bytes=True)[:, :3].tobytes()
    first, second = (picture(one, (-limit, limit), palette) for one in (before, after))
    return first, second, limit


def correction_plot(label: str, correction: Correction) -> str:
    """Every correction with its 95% interval; entries left out are crosses on the zero line."""
    changes, errors, unit, kept = correction
    index = np.arange(changes.size)
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color="0.6", linewidth=0.8)
    bars = kept & np.isfinite(errors)
    reach = 1.96 * errors[bars]
    width = 1.6 if changes.size <= 200 else 0.7
    axes.vlines(index[bars], changes[bars] - reach, changes[bars] + reach, FAINT, linewidth=width)
    axes.plot(index[kept], changes[kept], ".", color=INK, markersize=2.5 * width)
    if not kept.all():
        axes.plot(index[~kept], np.zeros((~kept).sum()), "x", color=_WARNING, label="left out")
        figure.legend(loc="outside upper right", frameon=False)
    axes.set_xlabel("Detector column" if label.startswith("Detector") else "View, in input order")
    axes.set_ylabel({"°": "degrees", "%": "percent"}.get(unit, "pixels"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    return figure_uri(figure)


def figure_uri(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    return png_uri(png.getvalue())
