"""PNG, JPEG and BMP."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tomocal.errors import reading
from tomocal.scans import limits
from tomocal.scans.readers.images import ImageFile, Page, check_channel

_FORMATS = ("PNG", "JPEG", "BMP")
_GREY_MODES = ("1", "L", "LA", "I", "I;16")
_PNG_DEPTH_AT = 24


def list_picture(path: Path, channel: int | None) -> ImageFile:
    with reading(path), Image.open(path, formats=_FORMATS) as image, path.open("rb") as file:
        format, shape, is_grey = str(image.format), image.size[::-1], image.mode in _GREY_MODES
        is_deep = format == "PNG" and file.read(_PNG_DEPTH_AT + 1)[-1] == 16
    limits.check_shape(str(path), (shape[0], 1, shape[1]))
    if not is_grey:
        check_channel(path, channel, 3)
    page = Page(
        path,
        0,
        shape,
        np.dtype("u2" if is_deep else "u1"),
        _decode_deep if is_deep else _decode,
        colour=channel,
        lossy=format not in ("PNG", "BMP"),
    )
    return ImageFile(format, [page], 1 if is_grey else 3)


def _decode(path: Path, _: list[int]) -> Iterator[NDArray[Any]]:
    with Image.open(path, formats=_FORMATS) as image:
        if image.mode in _GREY_MODES:
            yield np.asarray(image.convert("L"))
        else:
            yield np.asarray(image.convert("RGBA"))[..., :3]


def _decode_deep(path: Path, _: list[int]) -> Iterator[NDArray[Any]]:
    """Pillow would cut 16-bit colours to 8 bits."""
    image = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    yield image[..., :3] if image.shape[-1] >= 3 else image[..., 0]
