"""The pictures in a scan's report, as data URIs."""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image

from tomocal.reporting.scan.words import Correction
from tomocal.scans import units

Values = NDArray[np.float32]

_LONGEST_SIDE, _THUMBNAIL_SIDE = 1400, 192
_SYMBOLS = {"um": "µm", "angstrom": "Å"}
_INK, _FAINT, _WARNING = "#1f5fa8", "#a9c4e4", "#c2410c"


def slice_pictures(*images: Values, like: Sequence[Values]) -> list[str]:
    """All on the grey scale that suits the images `like`."""
    low, span = _grey_scale(like)
    return [png_uri(_png((image - low) / span, None)) for image in images]


def thumbnail_png(image: Values) -> bytes:
    low, span = _grey_scale([image])
    shrunk = max(1, max(image.shape) / _THUMBNAIL_SIDE)
    return _png((image - low) / span, None, [max(1, round(n / shrunk)) for n in image.shape[::-1]])


def _grey_scale(like: Sequence[Values]) -> tuple[float, float]:
    values = np.nan_to_num(np.concatenate([image.ravel() for image in like]))
    low, lower, middle, high = np.percentile(values, [0.5, 16, 50, 99.8]).tolist()
    # Negative streaks would otherwise turn the vacuum grey. Contrast about a mean is no streak.
    is_centred = abs(values.mean()) < 0.1 * (middle - lower)
    low = max(low, -0.05 * high) if high > -low and not is_centred else low
    return low, (high - low) or 1


def scale_bar(pixels: int, pixel_size: float, unit: str | None) -> tuple[float, str]:
    """A round length of at most a third of `pixels`: its share of them, and its label.

    >>> scale_bar(400, 0.002, "mm")
    (0.25, '200 µm')
    """
    width, unit = units.readable(pixels * pixel_size / 30, unit) if unit else (pixels / 30, "px")
    decade = 10 ** math.floor(math.log10(10 * width))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= 10.001 * width)
    return round(length / (30 * width), 5), f"{length:g} {_SYMBOLS.get(unit, unit)}"


def residual_pictures(before: Values, after: Values) -> tuple[str, str, float]:
    """Both residuals on one symmetric scale, and that scale's limit."""
    limit = max(float(np.percentile(np.abs(np.nan_to_num(r)), 99)) for r in (before, after)) or 1.0
    first, second = (png_uri(_png(0.5 + 0.5 * r / limit, "RdBu_r")) for r in (before, after))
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
    axes.vlines(index[bars], changes[bars] - reach, changes[bars] + reach, _FAINT, linewidth=width)
    axes.plot(index[kept], changes[kept], ".", color=_INK, markersize=2.5 * width)
    if not kept.all():
        axes.plot(index[~kept], np.zeros((~kept).sum()), "x", color=_WARNING, label="left out")
        figure.legend(loc="outside upper right", frameon=False)
    axes.set_xlabel("Detector column" if label.startswith("Detector") else "View, in input order")
    axes.set_ylabel({"°": "degrees", "%": "percent"}.get(unit, "pixels"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    return png_uri(png.getvalue())


def _png(
    levels: NDArray[np.floating], colours: str | None, sides: list[int] | None = None
) -> bytes:
    image = Image.fromarray((np.nan_to_num(levels, nan=0.5).clip(0, 1) * 255).round().astype("u1"))
    sides = sides or [min(side, _LONGEST_SIDE) for side in image.size]
    image = image.resize((sides[0], sides[1]), Image.Resampling.BOX)
    if colours:
        image.putpalette(colormaps[colours](np.arange(256), bytes=True)[:, :3].tobytes())
    png = io.BytesIO()
    image.save(png, format="png", compress_level=3)
    return png.getvalue()


def png_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode("ascii")
