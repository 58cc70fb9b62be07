"""Images for a page, as data URIs. Matplotlib is not needed, and takes long to import."""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tomocal.scans import units

Values = NDArray[np.float32]
Window = tuple[float, float]
"""The values that are shown as black and as white."""

# With fewer rows, a picture is a sliver that shows nothing.
THINNEST = 8
_LONGEST_SIDE, _THUMBNAIL_SIDE = 1400, 192
_SYMBOLS = {"um": "µm", "angstrom": "Å"}


def grey_window(like: Sequence[Values], is_centred: bool = False) -> Window:
    """One that suits these images, which may be known to show contrast about a mean of 0."""
    values = np.nan_to_num(np.concatenate([image.ravel() for image in like]))
    low, lower, middle, high = np.percentile(values, [0.5, 16, 50, 99.8]).tolist()
    # Negative streaks would otherwise turn the vacuum grey. Contrast about a mean is no streak.
    is_centred |= abs(values.mean()) < 0.1 * (middle - lower)
    low = max(low, -0.05 * high) if high > -low and not is_centred else low
    return low, high if high > low else low + 1


def picture(image: Values, window: Window, palette: bytes | None = None) -> str:
    return png_uri(_png(shrunk(image), window, palette))


def thumbnail_png(image: Values) -> bytes:
    factor = max(1, max(image.shape) / _THUMBNAIL_SIDE)
    small = _resized(image, [max(1, round(side / factor)) for side in image.shape])
    return _png(small, grey_window([image]), None)


def shrunk(image: Values) -> Values:
    """To the size at which a page holds it."""
    return _resized(image, [min(side, _LONGEST_SIDE) for side in image.shape])


def readable_length(length: float, unit: str | None) -> tuple[float, str]:
    length, unit = units.readable(length, unit) if unit else (length, "px")
    return length, _SYMBOLS.get(unit, unit)


def scale_bar(pixels: int, pixel_size: float, unit: str | None) -> tuple[float, str]:
    """A round length of at most a third of `pixels`: its share of them, and its label.

    >>> scale_bar(400, 0.002, "mm")
    (0.25, '200 µm')
    """
    width, unit = readable_length(pixels * (pixel_size if unit else 1) / 30, unit)
    decade = 10 ** math.floor(math.log10(10 * width))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= 10.001 * width)
    return round(length / (30 * width), 5), f"{length:g} {unit}"


def png_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode("ascii")


def _resized(image: Values, shape: Sequence[int]) -> Values:
    whole = Image.fromarray(np.nan_to_num(image).astype("f4"))
    return np.asarray(whole.resize((shape[1], shape[0]), Image.Resampling.BOX))


def _png(values: Values, window: Window, palette: bytes | None) -> bytes:
    image = Image.fromarray(np.interp(values, window, (0, 255)).round().astype("u1"))
    if palette:
        image.putpalette(palette)
    png = io.BytesIO()
    image.save(png, format="png", compress_level=3)
    return png.getvalue()
